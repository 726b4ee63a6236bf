"""How the state, and then bρc, move under a model: as kets or as operators.

Each run goes through the engine's step control. A *flow* sets its `tol` so that the effect on a
correlation stays within a given share, and keeps the account of those effects. All of them are
relative to ‖a‖‖b‖‖c‖ and the size of the state, so those norms are never computed.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from qcm.archive.record import Batch
from qcm.arrays import Array
from qcm.correlations.operands import Operand
from qcm.engine.rates import negative_rate
from qcm.engine.run import Run
from qcm.equations.density import traces_with
from qcm.models.base import Model
from qcm.models.general import Hamiltonian
from qcm.models.lindblad import Liouville
from qcm.stationary.liouvillian import Liouvillian
from qcm.stationary.solver import Watcher, unwatched
from qcm.stepping.options import Options

_NOWHERE = np.zeros(0, np.intp)
# A run that only shows how far an error can grow needs this tolerance, and so many outputs.
_PROBE_TOL, _PROBE_TIMES = 1e-3, 65


class Error(NamedTuple):
    size: float = 0.0
    causes: tuple[str, bool] = ("rounding", False)  # as the stepper gives them


class Outputs(NamedTuple):
    values: Array
    error: Error = Error()
    gain: float = 1.0  # the largest factor by which the run has grown, and so may earlier errors


def _follow(
    model: Model,
    x: Array,
    times: Array,
    read: Callable[[Batch], Array],
    effect: float,
    options: Options,
    watch: Watcher,
) -> Outputs:
    """Make a run whose error counts `effect` times in the correlation, and read each output."""
    assert options.tol is not None
    run = Run(model, x, times, replace(options, tol=options.tol / effect), gauged=False)
    values, largest = [], 0.0
    for batch in run.batches():
        watch(run.fraction)
        if batch is not None:
            values.append(read(batch))
            largest = max(largest, norm(batch.states.reshape(len(batch.times), -1), axis=1).max())
    error = Error(effect * (run.stepper.error_estimate() or 0.0), run.stepper.causes())
    return Outputs(np.concatenate(values), error, largest / (float(norm(x)) or 1.0))


class Flow(ABC):
    """In each method, `options.tol` is the error that it may add to the correlation."""

    model: Model
    is_constant: bool
    effect: float  # of the error that the engine estimates, on a correlation

    def states(self, state: Array, times: Array, options: Options, watch: Watcher) -> Outputs:
        """Return the state at each of the times."""

        def read(batch: Batch) -> Array:
            return self._unpacked(batch.states)

        return _follow(self.model, self._packed(state), times, read, self.effect, options, watch)

    def leverage(self, starts: Array, ends: Array, options: Options) -> float:
        """Return by how much a negative rate may amplify an error between such pairs of times."""
        return 1.0

    def _packed(self, state: Array) -> Array:
        return state

    def _unpacked(self, states: Array) -> Array:
        return states

    @abstractmethod
    def source(self, state: Array, b: sparse.csr_array, c: sparse.csr_array) -> tuple[Array, float]:
        """Return bρc as a normalised state of the engine, and the factor that was taken out."""

    @abstractmethod
    def read(self, a: sparse.csr_array, states: Array) -> Array:
        """Return the trace of a with each of these successors of a source."""

    def row(
        self, source: Array, a: Operand, times: Array, options: Options, watch: Watcher
    ) -> Outputs:
        """Follow a source from the first of the times, and read a at each."""

        def read(batch: Batch) -> Array:
            if not callable(a):
                return self.read(a, batch.states)
            pairs = zip(batch.times.tolist(), batch.states[:, None], strict=True)
            return np.concatenate([self.read(a(t), state) for t, state in pairs])

        return _follow(self.model, source, times, read, self.effect, options, watch)


class KetFlow(Flow):
    """A pure state under a Hamiltonian: bρc is |bψ⟩⟨c†ψ|, so two kets move, and no matrix."""

    effect = 2 * math.sqrt(2)  # Both kets have errors, each relative to the norm of the pair.

    def __init__(self, model: Model, is_constant: bool) -> None:
        self.model, self.is_constant = model, is_constant

    def source(self, state: Array, b: sparse.csr_array, c: sparse.csr_array) -> tuple[Array, float]:
        pair = np.stack([b @ state, (state.conj() @ c).conj()], axis=1) + 0j
        sizes = norm(pair, axis=0)
        # With unit norms, a pair of kets of two levels could be mistaken for a density matrix.
        return 2 * pair / np.where(sizes > 0, sizes, 1), float(sizes.prod()) / 4

    def read(self, a: sparse.csr_array, states: Array) -> Array:
        return np.vecdot(states[..., 1], (a @ states[..., 0].T).T)


class OperatorFlow(Flow):
    """Any operators under a master equation. `model` moves them with their columns stacked."""

    def __init__(self, model: Model, liouvillian: Liouvillian | None) -> None:
        """`liouvillian` is the generator of the model, if that is constant."""
        self.model, self.liouvillian = model, liouvillian
        self.is_constant, self.levels = liouvillian is not None, math.isqrt(model.dim)
        # |tr(aX)| is at most ‖a‖ times the trace norm of X. Under a Lindblad model, step control
        # bounds that norm. Under a bare matrix it bounds the Frobenius norm, which can be smaller.
        self.effect = 1.0 if isinstance(model, Liouville) else math.sqrt(self.levels)

    def leverage(self, starts: Array, ends: Array, options: Options) -> float:
        """Follow a generic operator, which has a part of about 1/levels along every mode."""
        if not isinstance(self.model, Liouville) or not (starts < ends).any():
            return 1.0
        if not negative_rate(self.model.lindblad, float(starts.min()), float(ends.max()), options):
            return 1.0
        probe, gain = np.exp(1j * np.arange(self.model.dim) ** 2 * 2**0.5), 1.0
        rough = replace(options, tol=_PROBE_TOL)
        for start, end in zip(starts[starts < ends], ends[starts < ends], strict=True):
            times = np.linspace(start, end, _PROBE_TIMES)
            run = _follow(self.model, probe, times, lambda b: b.times, 1.0, rough, unwatched)
            gain = max(gain, run.gain)
        return self.levels * gain

    def _packed(self, state: Array) -> Array:
        return state.ravel("F")

    def _unpacked(self, states: Array) -> Array:
        return states.reshape(-1, self.levels, self.levels).mT

    def source(self, state: Array, b: sparse.csr_array, c: sparse.csr_array) -> tuple[Array, float]:
        x = self._packed(b @ state @ c)
        size = float(norm(x))
        return x / (size or 1.0) + 0j, size

    def read(self, a: sparse.csr_array, states: Array) -> Array:
        return traces_with(a.T)(states)  # With its columns stacked, X reads as its transpose.

    def table(
        self, sources: Array, a: sparse.csr_array, delays: Array, options: Options, watch: Watcher
    ) -> Outputs:
        """Return tr(a·exp(ℒτ)X) for a stack of matrices X, by one run of a under the adjoint."""
        assert self.liouvillian is not None
        seeds = np.abs(sources).max(axis=0)
        places = self.liouvillian.reachable(seeds) if seeds.any() else _NOWHERE
        row = a.T.toarray().ravel()[places]
        if not (size := float(norm(row))):
            return Outputs(np.zeros((len(sources), len(delays)), complex))
        adjoint = Hamiltonian(terms=[1j * self.liouvillian.matrix(places).T], hermitian=False)
        # The error is relative to the Frobenius norm of a. No entry of a exceeds its spectral norm.
        effect = float(np.clip(size / np.abs(a.data).max(), 1, math.sqrt(self.levels)))
        entries = size * sources.reshape(len(sources), -1)[:, places].T

        def read(batch: Batch) -> Array:
            return batch.states @ entries

        outputs = _follow(adjoint, row / size + 0j, delays, read, effect, options, watch)
        return outputs._replace(values=outputs.values.T)
