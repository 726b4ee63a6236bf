"""A Lindblad model as kets see it: the equation between jumps, the jumps, and the first kets."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray, require_memory, rows_of
from qcm.coefficients.base import Coefficient, Conjugate, Constant, Product
from qcm.engine.observables import Observables
from qcm.engine.rates import negative_rate
from qcm.equations.dissipators import Jump
from qcm.equations.equation import Equation
from qcm.equations.kicks import KICKED_JUMP
from qcm.equations.operands import is_qutip
from qcm.equations.spaces import Kets
from qcm.equations.system import System
from qcm.equations.terms import Term
from qcm.jumps.streams import chosen
from qcm.linalg.eigen.levels import eigenpairs
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.transforms.spectral import Spectral
from qcm.models.lindblad import Lindblad
from qcm.stepping.options import Options
from qcm.stepping.times import spread_over, telling_times

LOST = -1  # the channel of a ket that the loss in H has taken
NO_JUMP = -2  # for a ket whose norm has fallen through rounding alone, where nothing can act on it

_ROUNDING = 1e-12  # a weight in ρ, or a rate of gain over ‖H‖, that is taken to be rounding
_LOOKS = 16  # at a function H, or at the eigenvalues of an H that may have gain
_FORMED_BYTES = 200.0  # for each entry of the kinetic energy of a spectral grid, with its copies


class Start(NamedTuple):
    """The first state, as a mixture of kets."""

    given: Array  # the ket or the density matrix
    kets: Array  # (kets, dim), of unit norm
    weights: Array  # Their sum is the trace.


def read_start(model: Lindblad, state: Any) -> Start:
    if is_qutip(state) and not (state.isket or state.isoper):
        raise ValueError(f"state: expected a ket or a density matrix, got type {state.type!r}")
    shape = getattr(state, "shape", None) or np.array(state, object).shape
    if math.prod(shape) == model.dim and tuple(shape) != (1, model.dim):
        given = model.hamiltonian._state(state).ravel()
        weights, kets = np.array([np.vdot(given, given).real]), given[None] + 0j
    else:
        weights, columns = np.linalg.eigh(given := model._state(state))
        is_present = weights > _ROUNDING * weights.sum()
        weights, kets = weights[is_present], np.ascontiguousarray(columns.T[is_present])
    if not 1e-200 < weights.sum() < 1e200:
        raise ValueError(f"state: expected a trace from 1e-200 to 1e200, got {weights.sum():g}")
    return Start(given, kets / np.linalg.norm(kets, axis=1, keepdims=True), weights)


def no_jump_equation(model: Lindblad) -> Equation:
    """Return x' = Gx with G = −iH/ħ − ½Σ γL†L."""
    closed, terms = model.hamiltonian._system, model.hamiltonian._terms()
    losses = [
        term._replace(matrix=term.matrix * (-0.5j / closed.factor))
        for jump in model._jumps()
        for term in _decay_terms(jump)
    ]
    if closed.is_spectral and not all(_is_diagonal(term.matrix) for term in losses):
        require_memory(
            _FORMED_BYTES * model.dim**2,
            "the matrix of this spectral grid, which a jump whose L†L is not diagonal needs,",
            "use finite differences",
        )
        terms = [
            term._replace(matrix=term.matrix.tocsr())
            if isinstance(term, Term) and isinstance(term.matrix, Spectral)
            else term
            for term in terms
        ]
    return System(
        [*terms, *losses], model.dim, factor=closed.factor, conserved=False, contractive=True
    )


def _decay_terms(jump: Jump) -> Iterator[Term]:
    """Yield the terms of γL†L."""
    rate = [jump.rate.coefficient] if jump.rate else []
    for (_, a, g), (_, b, h) in product(jump.simplified().terms, repeat=2):
        factors = [h, g.conj() if isinstance(g, Constant) else Conjugate(g), *rate]
        weight: Coefficient = Product(factors)
        if all(isinstance(factor, Constant) for factor in factors):
            weight = Constant(weight(0.0).real)
        yield Term(jump.label, _product(a, b), weight)


def _product(a: SparseArray, b: SparseArray) -> SparseArray:
    """Return A†B."""
    square = sparse.csr_array(a.conj().T @ b)
    square.sum_duplicates()
    return square


def _is_diagonal(matrix: SparseArray) -> bool:
    return np.array_equal(rows_of(matrix), matrix.indices)


def _check_kicks(model: Lindblad, first: float, last: float) -> None:
    """Refuse kicks that are not unitary."""
    of_jumps = model._terms()[len(model.hamiltonian._terms()) :]
    if any(isinstance(term, Term) and term.coefficient._traits().kicks for term in of_jumps):
        raise ValueError(KICKED_JUMP)
    closed = model.hamiltonian._system
    if closed.hermitian or not closed.traits.kicks:
        return
    for weights in np.unique(closed.kicks.weights(closed.kicks.between(first, last)), axis=0):
        if not len(members := np.flatnonzero(weights)):
            continue
        kick = closed.operators.some(tuple(members.tolist())).matrix(weights[members])
        if abs(kick - kick.conj().T).max() > _ROUNDING * abs(kick).max():
            raise ValueError(
                "hamiltonian: it has Kicks on a term with loss or gain. A trajectory jumps as its "
                "norm falls, and needs that to be continuous; use qcm.propagate"
            )


def check_hamiltonian(model: Lindblad, first: float, last: float, options: Options) -> None:
    """Refuse an H that is not Hermitian though it claims to be, and one that has gain."""
    hamiltonian, closed = model.hamiltonian, model.hamiltonian._system.between_kicks
    _check_kicks(model, first, last)
    suspects = [spread_over(first, last, _LOOKS)] if closed.varying else []
    for t in suspects:
        closed.check(t)
    for t in telling_times(closed.traits, first, last, options):
        weights = closed.weights(t)
        if not closed.hermitian and len(weights):
            # Gershgorin's discs clear most times, and point to the worst of the others.
            bounds = closed.operators.gain(weights.T)
            doubtful = np.unique(weights, axis=1, return_index=True)[1]
            doubtful = doubtful[bounds[doubtful] > 0]
            ranked = doubtful[np.argsort(-bounds[doubtful])]
            suspects.append(t[ranked[:: len(ranked) // _LOOKS + 1]])
    for time in [] if closed.hermitian or not suspects else np.concatenate(suspects).tolist():
        generator = hamiltonian.generator(time)
        loss = sparse.csr_array(-generator - generator.conj().T)
        least = loss.diagonal().real.min() if _is_diagonal(loss) else eigenpairs(loss, 0, 1)[0][0]
        if least < -_ROUNDING * abs(generator).max():
            raise ValueError(
                f"hamiltonian: it has gain, at the rate {-least:.3g} at t = {time:.9g}. The norm "
                "of a trajectory is a probability and cannot grow; use qcm.propagate"
            )


def check_rates(model: Lindblad, first: float, last: float, options: Options) -> None:
    if finding := negative_rate(model, first, last, options):
        raise ValueError(
            f"rates: {finding}, and the chance of a jump cannot be negative; use qcm.propagate"
        )


class Jumps:
    """The jump operators of a model, and any loss in its H, acting on many kets at once."""

    def __init__(self, model: Lindblad) -> None:
        self._jumps, dim = model._jumps(), model.dim
        matrices = [[term.matrix for term in jump.terms] for jump in self._jumps]
        self._operators = [[Operators.of([m], dim, False) for m in each] for each in matrices]
        self._squares = Operators.of([_product(m, m) for m, *_ in matrices], dim, True)
        self._energy = None
        if not model.hamiltonian._system.hermitian:
            self._energy = Observables({"H": model.hamiltonian}, dim, None, Kets())
            self._factor = model.hamiltonian._system.factor.real

    def _rates(self, t: Array, x: Array) -> Array:
        """Return the rates of unit kets x at the times t, as (jumps and then the loss, kets)."""
        rates, frames = np.zeros((len(self._jumps) + 1, len(t))), x[:, None]
        rates[:-1] = self._squares.between(frames, frames).real.T
        for channel, jump in enumerate(self._jumps):
            if len(jump.terms) == 1:
                rates[channel] *= np.abs(jump.terms[0].values(t)) ** 2
            else:
                moved = self._moved(channel, t, x)
                rates[channel] = np.vecdot(moved, moved).real
            if jump.rate:
                rates[channel] *= jump.rates(t)
        if self._energy:
            rates[-1] = -2 * self._factor * self._energy(t, frames, x)["H"].imag
        return np.maximum(rates, 0)

    def _moved(self, channel: int, t: Array, x: Array) -> Array:
        """Return L(t)x for each ket. A jump of one term leaves out its coefficient."""
        parts = [operator.apply(np.ones(1), 0.0, x) for operator in self._operators[channel]]
        if len(parts) == 1:
            return parts[0]
        pairs = zip(self._jumps[channel].terms, parts, strict=True)
        return np.sum([term.values(t)[:, None] * part for term, part in pairs], axis=0)

    def decay(self, t: float, x: Array) -> float:
        """Return the rate at which a unit ket loses its squared norm."""
        return float(self._rates(np.array([t]), x[None]).sum())

    def apply(self, t: Array, x: Array, numbers: Array) -> Array:
        """Let each ket jump in place, and return the channels that the uniform numbers picked."""
        rates = self._rates(t, x)
        channels = chosen(rates, numbers)
        channels[channels == len(self._jumps)] = LOST
        channels[~rates.any(axis=0)] = NO_JUMP
        for channel in set(channels.tolist()) - {LOST, NO_JUMP}:
            which = np.flatnonzero(channels == channel)
            moved = self._moved(channel, t[which], x[which])
            norms = np.sqrt(np.vecdot(moved, moved).real)
            if not norms.all():  # The rate was nothing but rounding.
                channels[which[norms == 0]] = NO_JUMP
                which, moved, norms = which[norms > 0], moved[norms > 0], norms[norms > 0]
            x[which] = moved * (1 / norms)[:, None]
        x[channels == LOST] = 0
        return channels
