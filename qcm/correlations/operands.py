"""The operators of a correlation."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from qcm.arrays import rows_of
from qcm.equations.operands import TEXT_HINT, as_operator, common_dims, dims_of, is_operator
from qcm.models.base import Model

# Only QuTiP's functions take operators that depend on time.
Operand: TypeAlias = sparse.csr_array | Callable[[float], sparse.csr_array]


def read_operator(value: Any, name: str, model: Model) -> sparse.csr_array:
    """Return a constant operator on the space of the model, or refuse it by its name."""
    if not is_operator(value):
        hint = TEXT_HINT if isinstance(value, str) else ""
        raise ValueError(f"{name}: expected a constant operator, got {value!r:.80}{hint}")
    operator, shape = as_operator(value, name), (model.dim, model.dim)
    if operator.shape != shape:
        raise ValueError(f"{name}: expected shape {shape} like H, got {operator.shape}")
    common_dims(getattr(model, "dims", None), dims_of(value), name)
    return _outside_walls(operator, model)


def _outside_walls(operator: sparse.csr_array, model: Model) -> sparse.csr_array:
    """Leave out the points in the walls of a grid, as if the grid ended there.

    A difference operator reaches into a wall. What it put there would never move or decay.
    """
    walls = getattr(getattr(model, "hamiltonian", model), "_walls", None)
    if walls is None:
        return operator
    outside = sparse.diags_array(~walls.ravel(), dtype=float)
    return sparse.csr_array(outside @ operator @ outside)


def at_time(operand: Operand, t: float) -> sparse.csr_array:
    return operand(t) if callable(operand) else operand


def norm_bound(operator: sparse.csr_array) -> float:
    """Return √(‖A‖₁‖A‖∞), which is at least the spectral norm."""
    sizes = np.abs(operator.data)
    sums = (np.bincount(index, sizes, 1).max() for index in (rows_of(operator), operator.indices))
    return math.prod(map(math.sqrt, sums))
