"""Expectation values and user functions of the state, for many frames at once."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.equations.conservation import NotHermitianError
from qcm.equations.density import traces_with
from qcm.equations.momentum import SpectralMomentum
from qcm.equations.operands import Dims, as_operator, common_dims, dims_of, is_qutip
from qcm.equations.projector import Projector
from qcm.equations.system import System
from qcm.equations.terms import Term, is_list_of_terms
from qcm.frozen import cause_of
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.transforms.spectral import Spectral
from qcm.models.base import Model, QuantumModel
from qcm.models.general import Hamiltonian
from qcm.models.lindblad import hamiltonian_of

# (times, frames, states) → values. `frames` (n, columns, dim) and `states` (n, …) are the same
# states in two layouts. A density matrix is one column, flat in C order.
Measure = Callable[[Array, Array, Array], Array]

_ROUNDING = 1e-13  # relative to the largest entry: less skew than this is Hermitian
_LARGE = 2**16  # rows: from here on, a kernel's index arrays cost more memory than they are worth


class Observables:
    def __init__(
        self, given: Mapping[str, Any] | None, dim: int, dims: Dims | None, is_mixed: bool = False
    ) -> None:
        self.is_mixed = is_mixed  # whether the states are density matrices
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"observables: expected a dict of name → operator, got {given!r:.80}")
        self.given: dict[str, Any] = {}  # CSR arrays, projectors, models and functions
        self.measures: dict[str, Measure] = {}
        for name, value in (given or {}).items():
            if not isinstance(name, str) or not name:
                raise ValueError(f"observables: expected names that are text, got {name!r:.80}")
            label = f"observable {name!r}"
            self.given[name] = _read(hamiltonian_of(value), label, dim, dims, is_mixed)
            self.measures[name] = (_mixed_measure if is_mixed else _measure)(
                self.given[name], label
            )

    def __call__(self, times: Array, frames: Array, states: Array) -> dict[str, Array]:
        return {name: measure(times, frames, states) for name, measure in self.measures.items()}


def _read(value: Any, label: str, dim: int, dims: Dims | None, is_mixed: bool) -> Any:
    if is_qutip(value, "QobjEvo"):
        return _timed(value, is_mixed)
    if callable(value) and not is_qutip(value):
        return value
    if is_list_of_terms(value):
        # Told its size, a model of functions alone is not tried at t = 0, which the run may avoid.
        size = (
            (dim,) if all(callable(term) and not hasattr(term, "dims") for term in value) else None
        )
        try:
            value = Hamiltonian(terms=value, dims=size, hermitian=False)
        except ValueError as error:
            raise ValueError(f"{label}: {cause_of(error)}") from None
    if isinstance(value, QuantumModel | Projector | SpectralMomentum):
        shape, its_dims = (value.dim, value.dim), getattr(value, "dims", None)
    elif isinstance(value, Model):
        raise ValueError(f"{label}: a {type(value).__name__} has no H(t); give a list of terms")
    else:
        its_dims, value = dims_of(value), as_operator(value, label)
        shape = value.shape
    common_dims(dims, its_dims, label)
    if shape != (dim, dim):
        raise ValueError(f"{label}: expected shape {(dim, dim)}, got {shape}")
    return value


def _timed(operator: Any, is_mixed: bool) -> Any:
    if is_mixed:
        return lambda t, rho: np.trace(as_operator(operator(t), "observable") @ rho)
    return lambda t, state: np.vecdot(state.T, (as_operator(operator(t), "observable") @ state).T)


def _measure(value: Any, label: str) -> Measure:
    if isinstance(value, Projector | SpectralMomentum):
        return lambda times, frames, states: _shaped(value.brackets(frames), states)
    if isinstance(value, QuantumModel):
        return _of_model(value, label)
    return _of_function(value, label) if callable(value) else _of_matrix(value)


def _mixed_measure(value: Any, label: str) -> Measure:
    """tr(Oρ)."""
    if isinstance(value, Projector):
        vectors = value.vectors
        return lambda times, frames, states: (states @ vectors * vectors.conj()).real.sum((1, 2))
    if callable(value):
        return _of_function(value, label)
    if isinstance(value, QuantumModel):
        measure = _of_model(value, label, is_mixed=True)
    else:
        measure = _of_matrix(value.tocsr(), is_mixed=True)
    return lambda times, frames, states: measure(times, frames, frames[:, 0])


def _shaped(values: Array, states: Array) -> Array:
    return values.reshape(len(states), *states.shape[2:])


def _is_large_diagonal(matrix: Any) -> bool:
    return matrix.shape[0] >= _LARGE and np.count_nonzero(matrix.diagonal()) == matrix.nnz


def _weighted(weights: Array, frames: Array) -> Array:
    squares = np.abs(frames)
    squares *= squares
    return squares @ weights


def _brackets(matrix: Any, hermitian: bool) -> Callable[[Array], Array]:
    """Frames → ⟨x|matrix|x⟩, as (n, columns)."""
    if isinstance(matrix, Spectral):
        return lambda frames: _weighted(matrix.eigenvalues, matrix.transform(frames))
    if _is_large_diagonal(matrix):
        return lambda frames: _weighted(matrix.diagonal(), frames)
    operator = Operators.of([matrix], matrix.shape[0], hermitian)
    return lambda x: operator.brackets(x.reshape(-1, x.shape[2])).reshape(x.shape[:2])


def _of_matrix(matrix: Any, is_mixed: bool = False) -> Measure:
    defects = (
        2 * matrix.data.imag if _is_large_diagonal(matrix) else (matrix - matrix.conj().T).data
    )
    skew = np.abs(defects).max(initial=0)
    hermitian = skew <= _ROUNDING * np.abs(matrix.data).max(initial=0)
    brackets = traces_with(matrix) if is_mixed else _brackets(matrix, hermitian)

    def measure(times: Array, frames: Array, states: Array) -> Array:
        values = _shaped(brackets(frames), states)
        all_real = np.isrealobj(states) and np.isrealobj(matrix)
        return values.real if hermitian or all_real else values

    return measure


def _of_model(model: QuantumModel, label: str, is_mixed: bool = False) -> Measure:
    """⟨H(t)⟩: real wherever the sum is Hermitian, and an error if the model wrongly says it is."""
    dim, terms, must_be_hermitian = model.dim, model._terms(), model._system.conserved
    separable = [
        (t, traces_with(t.matrix) if is_mixed else _brackets(t.matrix, False))
        for t in terms
        if isinstance(t, Term)
    ]
    varying = [term for term in terms if not isinstance(term, Term)]
    doubtful = [t for t in terms if not (isinstance(t, Term) and isinstance(t.matrix, Spectral))]
    try:
        as_hermitian = model._system if must_be_hermitian else System(doubtful, dim)
    except NotHermitianError:
        as_hermitian = None

    def is_hermitian(times: Array) -> bool:
        if as_hermitian is None:
            return False
        try:
            as_hermitian.weights(times)
            for k in range(len(times) if varying else 0):  # All at once could fill the memory.
                as_hermitian.check(times[k : k + 1])
        except NotHermitianError:
            if must_be_hermitian:
                raise
            return False
        return True

    def measure(times: Array, frames: Array, states: Array) -> Array:
        values = np.zeros(frames.shape[:2], complex)
        try:
            for term, brackets in separable:
                values += term.values(times)[:, None] * brackets(frames)
            for function in varying:
                for k, (t, frame) in enumerate(zip(times.tolist(), frames, strict=True)):
                    matrix = function.csr(t, dim)
                    values[k] += (
                        traces_with(matrix)(frame)
                        if is_mixed
                        else np.vecdot(frame, (matrix @ frame.T).T)
                    )
            real = is_hermitian(times) or (np.isrealobj(states) and not values.imag.any())
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
        return _shaped(values.real if real else values, states)

    return measure


def _of_function(function: Callable[[float, Array], Any], label: str) -> Measure:
    shape = None

    def call(t: float, state: Array) -> Array:
        nonlocal shape
        value = np.array(function(t, state.copy()))
        shape = value.shape if shape is None else shape
        if value.dtype.kind not in "biufc" or value.shape != shape:
            raise ValueError(
                f"{label}: expected numbers of one shape at all times, "
                f"got {value!r:.80} at t = {t:.9g}"
            )
        return value

    return lambda times, frames, states: np.array(list(map(call, times.tolist(), states)))
