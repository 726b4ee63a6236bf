"""The periodic state of a periodically driven model: the fixed point of its map Φ over one period.

For a few levels Φ is computed whole, and the singular values of 1 − Φ tell whether the fixed point
is unique and how sensitive it is. For more levels GMRES solves the equation, with a run for each
product. Either way, runs of the state alone then refine it and bound its error.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy import linalg

from qcm.arrays import EPS, Array, require_memory
from qcm.engine.rates import negative_rate
from qcm.engine.run import Collector, Run
from qcm.models.base import Model
from qcm.models.lindblad import Lindblad, Liouville
from qcm.stationary import stability
from qcm.stationary.constant import require_one_class
from qcm.stationary.coordinates import Coordinates
from qcm.stationary.gmres import Map, work_bytes
from qcm.stationary.iterative import solve_real, solve_with_probe
from qcm.stationary.liouvillian import allowed_levels, at_weights
from qcm.stationary.patterns import all_pairs
from qcm.stationary.solver import WORST_ERROR, NotUniqueError, Solution, Watcher
from qcm.stepping.options import Options
from qcm.stepping.periodicity import check_first_periods
from qcm.stepping.times import spread_over

_WHOLE_UP_TO = 10  # levels: the n² columns of Φ then take no longer than the runs of GMRES
_SAMPLES = 64  # of the coefficients, for their means over a period
_MAP_TOL = 1e-10  # for the runs that only stand for Φ in a linear solve
_TIGHTEST = 1e-13  # Below this tolerance, rounding sets the error of a run.
_MOST_REFINEMENTS = 6
_DARK_SHIFT = 1e-2  # of the mean decay: it keeps the preconditioner regular for a dark state
_SEVERAL = (
    "there is a dark state or a conserved quantity, or else a mode that relaxes too little in one "
    "period to be told from one"
)


def require_period(model: Lindblad, t0: float, options: Options) -> None:
    """Refuse a period after which the model does not repeat, as far as its tables reach."""
    check_first_periods(model._system, t0, options)


class _Period:
    """Runs over one period."""

    def __init__(self, model: Lindblad, t0: float, options: Options, watch: Watcher) -> None:
        assert options.period is not None
        self.model, self.span, self.runs = model, (t0, t0 + options.period), 0
        self._options, self._watch, self._fraction = options, watch, 0.0
        self._any_operator = Liouville(lindblad=model)
        self.allowed = allowed_levels(model)
        self.weights = model._system.between_kicks.weights(spread_over(*self.span, _SAMPLES))
        self.negative_rate = negative_rate(model, *self.span, options)
        if self.negative_rate:
            stability.require_few_levels(self.negative_rate, len(self.allowed), _WHOLE_UP_TO)
        # Jumps that are never switched off can prove that there is just one periodic state.
        least = at_weights(model, self.weights.min(axis=1))
        self.is_unique = least.family.common_level is not None and not self.negative_rate
        self.is_unique &= not model._system.traits.kicks  # The proof does not allow for those.
        self.coordinates = Coordinates(all_pairs(self.allowed, self.allowed, model.dim), model.dim)
        rows, columns = self.coordinates.rows, self.coordinates.columns
        self._stacked = columns * model.dim + rows  # A `Liouville` model stacks the columns of ρ.

    def watch(self, fraction: float) -> None:
        self._fraction = fraction
        self._watch(fraction)

    def run(self, model: Model, state: Array, tol: float) -> tuple[Array, float]:
        options = replace(self._options, tol=max(tol, _TIGHTEST), period=None)
        run = Run(model, state, self.span, options, None, "final", gauged=False)
        collector = Collector(run)
        # A run that misses its tolerance need not warn: its estimate enters that of the state.
        for batch in run.watched(lambda *alarm: None, progress=False):
            collector.add(batch)
            self._watch(self._fraction or run.fraction)
        self.runs += 1
        record = collector.record()
        return record.final_state, record.summary["error_estimate"]

    def advance(self, entries: Array, tol: float) -> tuple[Array, float]:
        """Apply Φ to the entries of an operator, or columns of them. The error is relative."""
        state = np.zeros((self.model.dim**2, *entries.shape[1:]), complex)
        state[self._stacked] = entries
        final, error = self.run(self._any_operator, state, tol)
        return final[self._stacked], error

    def residual(self, x: Array, tol: float) -> tuple[Array, float]:
        """Return Φx − x in real coordinates, and its error."""
        entries = self.coordinates.matrix(x).ravel()[self.coordinates.places]
        moved, error = self.advance(entries, tol)
        return moved.real + moved.imag - x, (error + EPS) * float(norm(x))


def solve(
    model: Lindblad, state: Array | None, t0: float, options: Options, watch: Watcher
) -> Solution:
    """Return the periodic state at t0. The other arguments are as for `constant.solve`."""
    assert options.tol is not None
    if state is None and not model._system.varying:
        every_term = np.ones(model._system.operators.count)
        require_one_class(at_weights(model, every_term).family, "periodic")
    period = _Period(model, t0, options, watch)
    coordinates = period.coordinates
    start = None if state is None else coordinates.vector(state)
    is_small = len(period.allowed) <= _WHOLE_UP_TO
    x, error = (_by_whole_map if is_small else _by_iteration)(period, start, options.tol)
    name = "dense map" if is_small else "GMRES over runs"
    return Solution.of(coordinates, x / coordinates.trace(x), error, name, period.runs)


def _refined(
    period: _Period, x: Array, sensitivity: float, correct: Callable[[Array], Array], tol: float
) -> tuple[Array, float]:
    """Correct x until its residual, with the error of the run behind it, is small enough."""
    previous = math.inf
    for count in range(_MOST_REFINEMENTS + 1):
        residual, run_error = period.residual(x, tol / (4 * sensitivity))
        error = sensitivity * (float(norm(residual)) + run_error)
        if error <= tol or error > previous / 2 or count == _MOST_REFINEMENTS:
            break
        x, previous = x + correct(residual), error
    return x, error


def _by_whole_map(period: _Period, start: Array | None, tol: float) -> tuple[Array, float]:
    coordinates, one = period.coordinates, np.eye(period.coordinates.size)
    whole, map_error = period.advance(one, min(_MAP_TOL, tol))
    matrix = one - whole.real - whole.imag[:, coordinates.mirror]
    if period.negative_rate:
        stability.require_contraction(period.negative_rate, one - matrix, map_error)
    left, gains, right = np.linalg.svd(matrix)
    moving = min(int(np.count_nonzero(gains > 10 * (map_error + EPS * len(one)))), len(one) - 1)
    if period.is_unique and moving < len(one) - 1:
        return coordinates.mixed, WORST_ERROR
    if start is None and moving < len(one) - 1:
        raise NotUniqueError(_SEVERAL, "periodic")
    # The left null vectors are the conserved quantities, and the right ones the periodic states.
    conserved, states = left[:, moving:].T, right[moving:].T
    projector = states @ np.linalg.solve(conserved @ states, conserved)
    inverse = (one - projector) @ (right[:moving].T / gains[:moving]) @ left[:, :moving].T
    sensitivity = max(float(norm(inverse, 2)), 1.0)
    x = projector @ (coordinates.mixed if start is None else start)
    x, error = _refined(period, x, sensitivity, lambda residual: inverse @ residual, tol)
    if moving < len(one) - 1:  # Only the trace is known exactly among the conserved quantities.
        error += map_error * sensitivity * float(norm(projector, 2))
    return x, error


def _by_iteration(period: _Period, start: Array | None, tol: float) -> tuple[Array, float]:
    coordinates = period.coordinates
    require_memory(
        work_bytes(coordinates.size), "the search for a periodic state", "use fewer levels"
    )
    precondition, decay = _without_jumps(period)

    def deviation(z: Array) -> Array:
        return z - period.advance(z, _MAP_TOL)[0] if z.any() else z

    def apply(z: Array) -> Array:
        return deviation(z) + decay * coordinates.trace(z) * coordinates.mixed

    b = decay * coordinates.mixed
    rough = max(tol, _MAP_TOL / decay)  # The runs allow no more, and refinement does the rest.
    first, _ = solve_with_probe(apply, precondition, coordinates, b, rough, period.watch)
    if first.sensitivity * _MAP_TOL < 1:
        target = tol / (4 * first.sensitivity)

        def correct(residual: Array) -> Array:
            return solve_real(apply, precondition, coordinates, residual, target, period.watch).x

        return _refined(period, first.x, max(first.sensitivity, 1.0), correct, tol)
    if period.is_unique:
        return first.x, WORST_ERROR
    if start is None:
        raise NotUniqueError(_SEVERAL, "periodic")
    return _mean_over_periods(period, start, tol)


def _mean_over_periods(period: _Period, start: Array, tol: float) -> tuple[Array, float]:
    """Return the limit of a state where there are several periodic ones.

    Without a preconditioner, GMRES adds only matrices in the range of 1 − Φ, which changes no
    conserved quantity. It must stop above the error of the runs, which is not in that range.
    """
    residual, run_error = period.residual(start, _TIGHTEST)
    outcome = solve_real(
        lambda z: z - period.advance(z, _TIGHTEST)[0] if z.any() else z,
        lambda z: z,
        period.coordinates,
        residual,
        max(run_error, _TIGHTEST),
        period.watch,
        with_gain=True,
    )
    left = float(norm(outcome.residual)) + run_error * (1 + float(norm(outcome.x)))
    return start + outcome.x, 2 * left / min(outcome.least_gain, 1.0)


def _without_jumps(period: _Period) -> tuple[Map, float]:
    """Return an approximate inverse of 1 − Φ, and the fraction of a state that jumps in a period.

    In this approximation each Floquet mode of H only turns, and decays at its mean rate.
    """
    model, allowed = period.model, period.allowed
    inner, closed = np.ix_(allowed, allowed), model.hamiltonian
    turned = period.run(closed, closed._identity() + 0j, _MAP_TOL)[0]
    triangle, modes = linalg.schur(turned[inner], "complex")
    generator = at_weights(model, period.weights.mean(axis=1)).action().dense_generator(allowed)
    losses = np.abs(np.vecdot(modes.T, (generator @ modes).T).real) * np.ptp(period.span)
    multipliers = triangle.diagonal() * np.exp(-losses - _DARK_SHIFT * losses.mean() - _MAP_TOL)
    gains, adjoint = 1 / (1 - np.outer(multipliers, multipliers.conj())), modes.conj().T

    def precondition(z: Array) -> Array:
        return (modes @ (gains * (adjoint @ z.reshape(gains.shape) @ modes)) @ adjoint).ravel()

    return precondition, -math.expm1(-2 * losses.mean()) or 1.0
