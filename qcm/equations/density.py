"""Density matrices: checking one, and reading numbers off many."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qcm.arrays import Array, rows_of

_SKEW = 1e-12  # of the largest entry: no more than rounding
_NEGATIVE = 1e-4  # of the norm: the output of a run with a loose tol must serve as input


def hermitian_parts(stack: Array) -> Array:
    parts = np.conjugate(stack.mT, order="C")
    parts += stack
    parts /= 2
    return parts


def fault_of(rho: Array) -> str | None:
    """Why a square matrix is no density matrix, whatever its trace."""
    if not (size := np.abs(rho).max()):
        return None
    skew = np.abs(rho - rho.conj().T)
    if skew.max() > _SKEW * size:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        return f"it is not Hermitian: ρ[{i}, {j}] and ρ[{j}, {i}]* differ by {skew.max():.3g}"
    scaled = rho / size
    try:
        np.linalg.cholesky(scaled + _NEGATIVE * np.linalg.norm(scaled) * np.eye(len(rho)))
    except np.linalg.LinAlgError:
        return f"it is not positive: it has the eigenvalue {np.linalg.eigvalsh(rho)[0]:.3g}"
    return None


def traces_with(operator: Any) -> Callable[[Array], Array]:
    """ρ, flat in C order along the last axis → tr(Oρ)."""
    matrix = operator.tocsr()
    places = matrix.indices.astype(np.intp) * matrix.shape[0] + rows_of(matrix)
    return lambda flat: flat[..., places] @ matrix.data


def populations(states: Array, rank: int, is_mixed: bool | None = None) -> Array:
    """A sweep keeps no model, but only density matrices come out Hermitian to the last bit."""
    if is_mixed is None:
        is_square = states.ndim == rank + 2 and states.shape[-1] == states.shape[-2] > 1
        is_mixed = is_square and np.array_equal(states, states.mT.conj(), equal_nan=True)
    return states.diagonal(axis1=-2, axis2=-1).real if is_mixed else np.abs(states) ** 2
