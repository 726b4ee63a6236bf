"""The shortcut for kets that run until their norm falls: a power series in t, in the lanes.

The scan of the coefficients has already cut time into panels on which they are polynomials. All
kets share those, and need no further values of the coefficients. A series starts afresh after a
jump at no cost, and each ket's steps answer to a bound on its own error. But the work goes with
‖H‖, so a stiff H is left to the general drivers.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from qcm.arrays import EPS, Array
from qcm.coefficients.panels import DEGREE, TO_CHEBYSHEV, VALUE_ROUNDING
from qcm.equations.equation import Equation
from qcm.linalg.kernels.lanes import LANES
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.series.in_time import ORDER, Passed, Polynomials, Work, advance
from qcm.stepping import constant
from qcm.stepping.accounting import NO_ERROR, ErrorTerms, account
from qcm.stepping.falling import Bundle
from qcm.stepping.options import Options
from qcm.stepping.sections import Section, Sections

# Of tol. At this order a hundredth of the error costs a quarter more steps. It keeps single
# trajectories close to the true ones too, although each jump can magnify their error.
_AIM = 0.01
_OVERFLOWING = 1e3  # a step·‖H‖ at which the squared terms of the series are still finite
_RADIANS_IN_A_STEP = 4.0  # of the radius of H
_ENTRY_COST, _STEP_COST = 1.0, 1500.0  # nanoseconds, in all lanes: for each term, and once a step
_STIFF = 50  # H is stiff if it asks for so many times the steps that the motion does.
_UNFORESEEN_JUMPS = 1e4  # With 50 times as many steps, the series takes a second for eight kets.
_NEGLIGIBLE = 3e7  # nanoseconds for one ket, which the general drivers spend on a few jumps
_CALL = 2e5, 1e8  # nanoseconds: the least that repays a return to Python, and the wait for Ctrl-C
_BUNDLE, _MOST_TOGETHER = 3e8, 1024  # the nanoseconds of work in a bundle, and its most kets
_OUTPUT_ENTRIES = 2**16  # from one call, which stay in the cache until they are measured
_MOST_WEIGHTS = 2**20  # panels times operators: their polynomials then take about 100 MB


@cache
def _to_powers() -> Array:
    """Return the matrix from the coefficients of a Chebyshev series to those of the powers."""
    rows = [chebyshev.cheb2poly(unit) for unit in np.eye(DEGREE + 1)]
    return np.array([np.pad(row, (0, DEGREE + 1 - len(row))) for row in rows])


def _sections(equation: Equation, times: Array, options: Options) -> list[Section] | None:
    """Scan the whole run. Return None unless the same matrices serve throughout."""
    sections = Sections(equation, times, options, times.item(-1) - times.item(0))
    found, weights = [sections.starting_at(times.item(0))], 0
    while found[-1].equation is found[0].equation and not found[0].equation.varying:
        if found[-1].mesh.last == sections.last:
            return found
        if (weights := weights + found[-1].scan.panels.values[..., 0].size) > _MOST_WEIGHTS:
            break
        found.append(sections.starting_at(found[-1].mesh.last))
    return None


class PowerSeries:
    """A `Mover`. Use `of`, which says whether it can serve."""

    name = "power series"

    @classmethod
    def of(
        cls, equation: Equation, times: Array, options: Options, x: Array
    ) -> "PowerSeries | None":
        """Return the shortcut for kets like x, or None if the general drivers should take them."""
        is_plain = options.method == "auto" and options.quadrature is None
        if not (is_plain and options.tol) or equation.is_spectral:
            return None
        sections = _sections(equation, times, options)
        if not (sections and sections[0].equation.operators.count):
            return None
        series = cls(sections, times, options)
        return None if series._is_stiff(sections[0].equation, x) else series

    def __init__(self, sections: list[Section], times: Array, options: Options) -> None:
        assert options.tol is not None
        operators = sections[0].equation.operators
        self._times, self._span = times, times.item(-1) - times.item(0)
        self._allowed = _AIM * options.tol / self._span
        edges = np.concatenate([*(each.scan.panels.start for each in sections), times[-1:]])
        values = np.concatenate([each.scan.panels.values for each in sections])
        widths, sizes = np.diff(edges), np.abs(values).max(axis=2)  # in units of H

        # Terms that are below the scan's own threshold are left out, which lowers the degree.
        series = (values - values[..., :1]) @ TO_CHEBYSHEV
        series[..., 0] += values[..., 0]
        threshold = max(each.scan.threshold for each in sections)
        tails = np.abs(series[..., ::-1]).cumsum(axis=2)[..., ::-1]
        is_dropped = tails < threshold + VALUE_ROUNDING * sizes[..., None]
        series[is_dropped] = 0
        dropped = (tails * is_dropped).max(axis=2).sum(axis=1)
        misfit = widths @ dropped + threshold * operators.count * self._span
        self._inherited = NO_ERROR._replace(truncation=misfit)
        for each in sections:
            self._inherited = self._inherited.plus(each.errors)
        self._variation = float(np.ptp(values, axis=2).sum())

        members = np.union1d(0, np.flatnonzero(series.any(axis=(0, 2))))
        degrees = (series.any(axis=0) * np.arange(DEGREE + 1)).max(axis=1)[members]
        powers = (series @ _to_powers() / operators.norms[:, None])[:, members]
        self._largest = float(sizes.sum(axis=1).max())
        longest = _OVERFLOWING / np.maximum(sizes.sum(axis=1), EPS / self._span)
        self._h = Polynomials(
            *_side_by_side(operators, members),
            operators.norms[members],
            degrees,
            edges,
            np.ascontiguousarray(powers),
            np.minimum(longest, options.max_step or np.inf),
        )

        self._integrals = widths @ sizes / operators.norms  # of each |gⱼ|, or more
        entries = len(self._h.value) + operators.dim * (4 + (1 + degrees / 2).sum())
        step_cost = _STEP_COST + _ENTRY_COST * ORDER * entries
        self._steps = self._integrals @ operators.bounds.radius / _RADIANS_IN_A_STEP + len(widths)
        self._cost = self._steps * step_cost / LANES  # for one ket
        self._rounds = int(_CALL[0] / step_cost), int(_CALL[1] / step_cost) + 1
        self.together = LANES * int(np.clip(_BUNDLE / self._cost, LANES, _MOST_TOGETHER) / LANES)

    def _is_stiff(self, equation: Equation, x: Array) -> bool:
        """Whether the levels that set the step lie far above those in which the ket moves."""
        if self._cost < _NEGLIGIBLE:
            return False
        operators, bounds = equation.operators, equation.operators.bounds
        moved = np.array([operators.apply(w, 0.0, x[None])[0] for w in np.eye(operators.count)])
        means = moved @ x.conj()
        motion = self._integrals @ np.linalg.norm(moved - np.outer(means, x), axis=1)
        # A fast decay may mean many jumps, but hardly many more than the first ket suggests.
        jumps = min(
            self._integrals @ np.maximum(-bounds.low_gain, bounds.high_gain),
            _UNFORESEEN_JUMPS + motion + self._integrals @ np.abs(means.imag),
        )
        # Under a small, constant H the general drivers take any step at the same cost.
        if equation.is_constant and equation.dim <= constant.LARGEST:
            motion = 0.0
        return bool(self._steps > _STIFF * (jumps + motion + len(self._h.edges)))

    def advance(self, bundle: Bundle, waiting: Array) -> Iterator[Passed]:
        kets, kept, dim = bundle.kets, bundle.workspace, len(self._h.ends)
        if not kept:
            rows = max(_OUTPUT_ENTRIES // dim, 4 * LANES)
            owners, outputs = np.empty((2, rows), np.intp)
            kept["passed"] = Passed(np.empty((rows, dim), complex), owners, outputs, np.empty(rows))
            kept["work"], kept["first"] = Work.of(self._h), kets.t.copy()
            kept["spent"] = np.zeros((len(kets.t), 3))
        limits = self._times, self._allowed, self._rounds
        filled = advance(
            self._h, kets, waiting, *limits, kept["work"], kept["passed"], kept["spent"]
        )
        if filled:
            yield Passed(*(column[:filled] for column in kept["passed"]))

    def settle(self, bundle: Bundle) -> None:
        if not bundle.workspace:
            return
        elapsed = bundle.kets.t - bundle.workspace["first"]
        truncation, steps, falls = bundle.workspace["spent"].T
        errors = account(
            truncation=truncation,
            unresolved=0 * elapsed,
            roundings=ORDER * steps + self._largest * elapsed,
            latest=max(abs(self._times.item(0)), abs(self._times.item(-1))),
            # The time of a jump is rounded, and the ket's clock slips by that much.
            variation=self._variation * elapsed / self._span + self._largest * falls,
            inherited=ErrorTerms(*np.outer(self._inherited, elapsed / self._span)),
            amplification=1.0,
        )
        bundle.errors[:] += np.array(errors).T
        bundle.steps[:] += steps.astype(np.int64)


def _side_by_side(operators: Operators, members: Array) -> tuple[Array, Array, Array]:
    """Return the first three fields of `Polynomials`, for these members."""
    some, dim = operators.some(tuple(members.tolist())), operators.dim
    entries = -1j * some.value, (some.row, some.term * dim + some.col)
    wide = sparse.csr_array(entries, shape=(dim, some.count * dim))
    return wide.indptr[1:].astype(np.intp), wide.indices.astype(np.intp) * 2 * LANES, wide.data
