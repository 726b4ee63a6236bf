"""Operators, states and dims as users give them. QuTiP's objects are known by their shape."""

import math
import sys
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from qcm.alerts import warn
from qcm.arrays import Array, numbers
from qcm.equations.momentum import SpectralMomentum

Dims = tuple[int, ...]

DENSE_UP_TO = 48  # rows: below this, SciPy's overhead outweighs what sparsity saves
TEXT_HINT = '; on a grid, pass model.operator("x") for a function of position, or model.momentum'
_SEQUENCES = list, tuple, np.ndarray
_TYPED = 1e-4  # A density matrix may be given in single precision, or to a few digits.


def is_qutip(value: object, name: str = "Qobj") -> bool:
    if type(value) is np.ndarray or (qutip := sys.modules.get("qutip")) is None:
        return False
    return isinstance(value, getattr(qutip, name, ()))


def is_operator(value: object) -> bool:
    """Whether it is meant as a matrix, rather than as a row of one or as a list of terms."""
    if isinstance(value, list | tuple):
        for row in value:
            if not (
                isinstance(row, _SEQUENCES) and np.iterable(row) and all(map(np.isscalar, row))
            ):
                return False
        return bool(value)
    return is_qutip(value) or getattr(value, "ndim", 0) == 2 or sparse.issparse(value)


def _is_on_one_space(qobj: Any) -> bool:
    rows, columns = qobj.dims  # QuTiP builds these lists anew each time that they are read.
    return bool(rows == columns)


def as_matrix(value: Any, name: str) -> Any:
    """A finite square matrix: a NumPy array if it came dense, else a CSR array of its own."""
    if is_qutip(value):
        if value.issuper or not _is_on_one_space(value):
            raise ValueError(f"{name}: expected an operator on one space, got dims {value.dims}")
        is_sparse = value.shape[0] > DENSE_UP_TO and value.dtype.__name__ in ("CSR", "Dia")
        value = value.data_as(copy=False) if is_sparse else value.full()
    elif type(value) is SpectralMomentum:
        value = value.tocsr()
    elif isinstance(value, str):
        raise ValueError(f"{name}: expected a matrix, got {value!r:.80}{TEXT_HINT}")
    if sparse.issparse(value):
        matrix = sparse.csr_array(value, copy=True)
        matrix.sum_duplicates()
        matrix.data = numbers(matrix.data, f"{name}, stored entries").copy()
        matrix.eliminate_zeros()
    else:
        matrix = numbers(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{name}: expected a square matrix, got shape {matrix.shape}")
    return matrix


def as_operator(value: object, name: str) -> sparse.csr_array:
    """As `as_matrix`, always CSR, and read-only."""
    matrix = as_matrix(value, name)
    if isinstance(matrix, np.ndarray):
        matrix = _compressed(matrix)
    matrix.data.flags.writeable = False
    return matrix


def _compressed(dense: Array) -> sparse.csr_array:
    """Return the CSR array, without SciPy's constructors, which take longer than a short run."""
    empty, row_starts = _layout(len(dense))
    places, index = dense.astype(bool).ravel().nonzero()[0], empty.indptr.dtype
    matrix = object.__new__(sparse.csr_array)
    vars(matrix).update(
        vars(empty),
        data=dense.take(places),
        indices=(places % len(dense)).astype(index),
        indptr=places.searchsorted(row_starts).astype(index),
    )
    return matrix


@lru_cache(16)
def _layout(dim: int) -> tuple[sparse.csr_array, Array]:
    """Return an empty matrix, and where each row starts among all dim² entries."""
    return sparse.csr_array((dim, dim)), np.arange(0, dim * dim + 1, dim)


def as_dense(value: Any) -> Any:
    """A copy for NumPy to take, unchecked: the caller's function may fill the same array again."""
    if isinstance(value, np.ndarray):
        return value.copy()
    return (
        value.full()
        if is_qutip(value)
        else value.toarray()
        if sparse.issparse(value)
        else np.array(value)
    )


def as_state(value: Any, dim: int) -> Array:
    """A vector, or a matrix of column states."""
    if is_qutip(value):
        value = value.full().ravel() if value.isket else value.full()
    state = numbers(value.toarray() if sparse.issparse(value) else value, "state")
    if state.ndim not in (1, 2) or state.shape[0] != dim or not state.size:
        raise ValueError(
            f"state: expected shape ({dim},) or ({dim}, columns) for a model of dimension {dim}, "
            f"got {state.shape}"
        )
    if state.ndim == 2 and _is_density_matrix(state):
        warn(
            "state: this looks like a density matrix, but a matrix is taken as column states, "
            "which gives Uρ and not UρU†; for that, use the model qcm.Lindblad(hamiltonian=...), "
            "or U = qcm.propagator(...)",
            UserWarning,
        )
    return state


def _is_density_matrix(state: Array) -> bool:
    dim = len(state)
    if state.shape != (dim, dim) or dim == 1 or abs(np.trace(state) - 1) > dim**0.5 * _TYPED:
        return False
    is_hermitian = np.abs(state - state.conj().T).max() <= _TYPED
    return bool(is_hermitian and np.linalg.eigvalsh(state)[0] >= -_TYPED)


def dims_of(value: Any) -> Dims | None:
    """The tensor factors that a Qobj's rows are made of. A restricted space is no such product."""
    if not (is_qutip(value) or is_qutip(value, "QobjEvo")) or value.issuper:
        return None
    dims = as_dims(value.dims[0])
    return dims if math.prod(dims or ()) == value.shape[0] else (value.shape[0],)


def as_dims(value: Any) -> Dims | None:
    """From (2, 3), or from QuTiP's [[2, 3], [2, 3]]."""
    if value is None:
        return None
    if type(value) in (list, tuple) and value and all(type(n) is int and n > 0 for n in value):
        return tuple(value)
    sizes = numbers(value, "dims", real=True)
    if sizes.ndim == 2 and len(sizes) == 2 and (sizes[0] == sizes[1]).all():
        sizes = sizes[0]
    if sizes.ndim != 1 or not len(sizes) or (sizes < 1).any() or (sizes % 1).any():
        raise ValueError(f"dims: expected the sizes of the factors, as (2, 3), got {value!r:.80}")
    return tuple(int(size) for size in sizes)


def common_dims(known: Dims | None, given: Dims | None, name: str) -> Dims | None:
    """The finer of two that agree. A single factor makes no claim about tensor structure."""
    if known is None or given is None:
        return known or given
    if known != given and (min(len(known), len(given)) > 1 or math.prod(known) != math.prod(given)):
        raise ValueError(f"{name}: expected dims {list(known)}, got {list(given)}")
    return max(known, given, key=len)


def is_complex(state: Any) -> bool:
    """By its type, whatever its values."""
    return is_qutip(state) or np.iscomplexobj(state)
