"""Operators, states and dims as users give them. QuTiP's objects are known by their shape."""

import math
import sys
from typing import Any

import numpy as np
from scipy import sparse

from qcm.arrays import Array, numbers

Dims = tuple[int, ...]


def is_qutip(value: Any, name: str = "Qobj") -> bool:
    kind = getattr(sys.modules.get("qutip"), name, None)
    return kind is not None and isinstance(value, kind)


def is_operator(value: Any) -> bool:
    """Whether it is meant as a matrix, rather than as a row of one or as a list of terms."""
    if isinstance(value, list | tuple):
        rows = all(isinstance(row, list | tuple | np.ndarray) and np.iterable(row) for row in value)
        return bool(value) and rows and all(np.isscalar(z) for row in value for z in row)
    return sparse.issparse(value) or is_qutip(value) or getattr(value, "ndim", 0) == 2


def as_matrix(value: Any, name: str) -> Any:
    """A finite square matrix: a NumPy array if it came dense, else a CSR array of its own."""
    if is_qutip(value):
        if value.issuper or value.dims[0] != value.dims[1]:
            raise ValueError(f"{name}: expected an operator on one space, got dims {value.dims}")
        value = value.data_as() if value.dtype.__name__ in ("CSR", "Dia") else value.full()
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


def as_operator(value: Any, name: str) -> sparse.csr_array:
    """As `as_matrix`, always CSR, and read-only."""
    matrix = sparse.csr_array(as_matrix(value, name))
    matrix.data.flags.writeable = False
    return matrix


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
    return state


def dims_of(value: Any) -> Dims | None:
    """The tensor factors that a Qobj's rows are made of."""
    return as_dims(value.dims[0]) if is_qutip(value) and not value.issuper else None


def as_dims(value: Any) -> Dims | None:
    """From (2, 3), or from QuTiP's [[2, 3], [2, 3]]."""
    if value is None:
        return None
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
