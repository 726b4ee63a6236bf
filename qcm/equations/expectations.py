"""Expectation values of one fixed operator in many states at once."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from qcm.arrays import Array, SparseArray
from qcm.equations.density import traces_with
from qcm.equations.momentum import SpectralMomentum
from qcm.equations.operands import DENSE_UP_TO
from qcm.equations.projector import Projector
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.transforms.spectral import Spectral

Observable: TypeAlias = SparseArray | Spectral | SpectralMomentum | Projector
Brackets = Callable[[Array], Array]  # frames (n, columns, dim) → values (n, columns)

_LARGE = 2**16  # rows: from here on, a kernel's index arrays cost more memory than they are worth


def is_large_diagonal(matrix: SparseArray) -> bool:
    return matrix.shape[0] >= _LARGE and np.count_nonzero(matrix.diagonal()) == matrix.nnz


def _weighted(weights: Array, frames: Array) -> Array:
    squares = np.abs(frames)
    squares *= squares
    return squares @ weights


def brackets_of(operator: Observable, hermitian: bool) -> Brackets:
    """Return the function from kets to ⟨x|operator|x⟩."""
    if isinstance(operator, Projector | SpectralMomentum):
        return operator.brackets
    if isinstance(operator, Spectral):
        return lambda frames: _weighted(operator.eigenvalues, operator.transform(frames))
    if is_large_diagonal(operator):
        return lambda frames: _weighted(operator.diagonal(), frames)
    if operator.shape[0] <= DENSE_UP_TO:
        transposed = operator.toarray().T

        def brackets(frames: Array) -> Array:
            kets = frames.reshape(-1, frames.shape[2])
            return np.vecdot(kets, kets @ transposed).reshape(frames.shape[:2])

        return brackets
    entries = Operators.of([operator], operator.shape[0], hermitian)
    return lambda x: entries.brackets(x.reshape(-1, x.shape[2])).reshape(x.shape[:2])


def traces_of(operator: Observable) -> Brackets:
    """Return the function from flattened density matrices to tr(operator·ρ)."""
    if not isinstance(operator, Projector):
        return traces_with(operator)
    vectors = operator.vectors

    def traces(frames: Array) -> Array:
        moved = frames.reshape(len(frames), len(vectors), -1) @ vectors
        return (moved * vectors.conj()).real.sum((1, 2))[:, None]

    return traces
