"""Expectation values and user functions of the state, for many frames at once."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray
from qcm.equations.conservation import NotHermitianError
from qcm.equations.expectations import is_large_diagonal
from qcm.equations.momentum import SpectralMomentum
from qcm.equations.operands import (
    DENSE_UP_TO,
    Dims,
    as_operator,
    common_dims,
    dims_of,
    is_operator,
    is_qutip,
)
from qcm.equations.projector import Projector
from qcm.equations.spaces import Kets
from qcm.equations.system import System
from qcm.equations.terms import Term, is_list_of_terms
from qcm.frozen import cause_of
from qcm.linalg.transforms.spectral import Spectral
from qcm.models.base import Model, QuantumModel
from qcm.models.general import Hamiltonian
from qcm.models.lindblad import hamiltonian_of
from qcm.models.particle import Particle
from qcm.printing import brief

# (times, frames, states) → values. `frames` (n, columns, dim) and `states` (n, …) are the same
# states in two layouts. A density matrix is one column, flat in C order.
Measure = Callable[[Array, Array, Array], Array]

_ROUNDING = 1e-13  # relative to the largest entry: less skew than this is Hermitian


class Observables:
    """Observables by name. Text among them is read off the `model`, if that is given."""

    def __init__(
        self,
        given: Mapping[str, object] | None,
        dim: int,
        dims: Dims | None,
        space: Kets,
        model: Model | None = None,
    ) -> None:
        self.space = space
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"observables: expected a dict of name → operator, got {brief(given)}")
        self.given: dict[str, Any] = {}  # CSR arrays, projectors, models and functions
        self.measures: dict[str, Measure] = {}
        for name, value in (given or {}).items():
            if not isinstance(name, str) or not name:
                raise ValueError(f"observables: expected names that are text, got {name!r:.80}")
            label = f"observable {name!r}"
            value = value if model is None else spelled_out(value, model, label)
            self.given[name] = _read(hamiltonian_of(value), label, dim, dims, space.is_mixed)
            self.measures[name] = _measure(self.given[name], label, space)

    def __call__(self, times: Array, frames: Array, states: Array) -> dict[str, Array]:
        return {name: measure(times, frames, states) for name, measure in self.measures.items()}


def spelled_out(value: object, model: Model, label: str) -> Any:
    """Return the operator that text, or a k × k matrix of profiles, stands for in this model.

    Any other observable is returned as it is.
    """
    model = hamiltonian_of(model)
    if not isinstance(value, str):
        if isinstance(model, Particle) and _is_matrix_of_profiles(value, model):
            return model._operator(value, label)
        return value
    if (word := value.strip().lower()) == "norm":
        return sparse.eye_array(model.dim)
    if word == "energy":
        return model
    if not isinstance(model, Particle):
        raise ValueError(
            f'{label}: expected "norm", "energy", a matrix or terms, got {value!r:.60}; other text '
            f"is a function of position, and a {type(model).__name__} has no grid"
        )
    grid, (word, *rest) = model._grid, value.split() or [""]
    if (word := word.lower()) not in ("position", "momentum") or word in grid.names:
        return model._operator(value, label)
    if (name := " ".join(rest or grid.names)) not in grid.names:
        known = " or ".join(f'"{word} {axis}"' for axis in grid.names)
        raise ValueError(f"{label}: expected {known}, got {value!r:.60}")
    a = grid.names.index(name)
    return grid.position(a) if word == "position" else grid.momentum(a, model._walls)


def _is_matrix_of_profiles(value: object, model: Particle) -> bool:
    """Whether it has a row for each surface, and is no list of that many terms."""
    if model.surfaces == 1 or not isinstance(value, list | tuple | np.ndarray):
        return False
    if not np.iterable(value) or len(value) != model.surfaces:
        return False
    rows = [row for row in value if isinstance(row, list | tuple | np.ndarray) and np.iterable(row)]
    parts = [*value, *(row[0] for row in rows if len(row))]
    square = model.dim, model.dim
    has_operator = any(is_operator(part) and np.shape(part) == square for part in parts)
    return len(rows) == len(value) and not has_operator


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


def _measure(value: object, label: str, space: Kets) -> Measure:
    if isinstance(value, QuantumModel):
        values = _of_model(value, label, space)
    elif callable(value):
        return _of_function(value, label)
    else:
        values = _of_operator(value, space)

    def measure(times: Array, frames: Array, states: Array) -> Array:
        """There is one value for each column, and a state without columns gives a plain number."""
        found = values(times, frames, states)
        return found[:, 0] if space.is_mixed or states.ndim == 2 else found

    return measure


def _skew(matrix: SparseArray) -> float:
    """Return the largest entry of matrix − matrix†."""
    if is_large_diagonal(matrix):
        return 2 * np.abs(matrix.data.imag).max(initial=0)
    if matrix.shape[0] <= DENSE_UP_TO:
        dense = matrix.toarray()
        return np.abs(dense - dense.conj().T).max()
    return np.abs((matrix - matrix.conj().T).data).max(initial=0)


def _of_operator(operator: SparseArray, space: Kets) -> Measure:
    if isinstance(operator, Projector | SpectralMomentum):
        hermitian = True
    else:
        hermitian = _skew(operator) <= _ROUNDING * np.abs(operator.data).max(initial=0)
    brackets = space.expectation(operator, hermitian)

    def values(times: Array, frames: Array, states: Array) -> Array:
        is_real = hermitian or (np.isrealobj(states) and np.isrealobj(operator))
        return brackets(frames).real if is_real else brackets(frames)

    return values


def _of_model(model: QuantumModel, label: str, space: Kets) -> Measure:
    """⟨H(t)⟩ is real wherever H is Hermitian, and an error if the model wrongly says it is."""
    dim, terms, must_be_hermitian = model.dim, model._terms(), model._system.conserved
    separable = [
        (t.between_kicks, space.expectation(t.matrix)) for t in terms if isinstance(t, Term)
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
            as_hermitian.between_kicks.weights(times)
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
                    values[k] += space.expectation(function.csr(t, dim))(frame[None])[0]
            real = is_hermitian(times) or (np.isrealobj(states) and not values.imag.any())
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
        return values.real if real else values

    return measure


def _of_function(function: Callable[[float, Array], object], label: str) -> Measure:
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
