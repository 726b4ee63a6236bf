"""The eigenvectors of Σ wⱼHⱼ, with low levels that keep their digits beside enormous ones.

LAPACK errs by about ε‖H‖ in every eigenvalue, where ε is the machine precision. If H has a high
wall, that error would spoil the phases of the low levels over a long time. Those levels are
therefore diagonalised again within their own span, and each energy comes with an error estimate.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import EPS, Array, SparseArray
from qcm.linalg.kernels.threads import lending_cores
from qcm.linalg.matrices.operators import Operators

BATCHED_UP_TO = 32  # rows: NumPy takes a whole stack of such matrices in one call
_BACKWARD_ERROR = 4 * EPS  # of LAPACK's eigensolvers, relative to the matrix
_DEFLATION = 1e-2  # Levels below this part of the highest are worth diagonalising again.


class Eigenbasis(NamedTuple):
    """H = V·diag(energies)·V⁻¹. States are rows, so both matrices are kept transposed."""

    energies: Array
    errors: Array  # of each energy, from rounding
    analysis: Array  # V⁻ᵀ
    synthesis: Array  # Vᵀ
    condition: float  # how much V and its inverse can magnify an error

    @property
    def nbytes(self) -> int:
        is_shared = np.may_share_memory(self.analysis, self.synthesis)
        return self.synthesis.nbytes * (2 - is_shared)


def cost(operators: Operators, is_chain: bool) -> float:
    """Return the nanoseconds for one eigenbasis.

    The terms are the overhead of the call, and LAPACK's work in dim² and dim³. Complex arithmetic
    counts as four times real arithmetic.
    """
    dim, is_real = operators.dim, not operators.value.imag.any()
    if not operators.hermitian:
        return 1e4 + 2000 * dim**2 + 2.0 * dim**3
    if is_chain:
        return 2e5 + 60 * dim**2
    return 5e3 + (60 * dim**2 + 0.12 * dim**3) * (1 if is_real else 4)


def eigenbases(
    operators: Operators, place: Array | None, weights: Array, accuracy: float
) -> list[Eigenbasis]:
    """Diagonalise Σ wⱼHⱼ for each row of weights, and refine levels that err beyond `accuracy`.

    If the family is real and tridiagonal in some order, `place` gives each row's position in that
    order. Otherwise it is None.
    """
    hermitian, dim = operators.hermitian, operators.dim
    if dim <= BATCHED_UP_TO:
        stack = operators.dense(weights)
        matrices: Iterable[Array | SparseArray] = stack
        solutions: Iterable[Sequence[Array]] = zip(*_decompose(stack, hermitian), strict=True)
    else:
        matrices = [operators.matrix(row) for row in weights]
        matrices = [matrix if matrix.data.imag.any() else matrix.real for matrix in matrices]
        solutions = (_decompose_sparse(matrix, place, hermitian) for matrix in matrices)
    return [
        _refined(matrix, solution, hermitian, accuracy)
        for matrix, solution in zip(matrices, solutions, strict=True)
    ]


def _decompose(matrices: Array, hermitian: bool) -> tuple[Array, Array, Array]:
    """The eigenvalues, V and V⁻¹."""
    if hermitian:
        energies, vectors = np.linalg.eigh(matrices)
        return energies, vectors, vectors.mT.conj()
    energies, vectors = np.linalg.eig(matrices)
    return energies, vectors, np.linalg.inv(vectors)


def _decompose_sparse(
    matrix: SparseArray, place: Array | None, hermitian: bool
) -> tuple[Array, ...]:
    if not hermitian or place is None:
        with lending_cores():
            return _decompose(matrix.toarray(), hermitian)
    from scipy.linalg import eigh_tridiagonal

    order = np.argsort(place)
    chain = matrix[order][:, order]
    energies, vectors = eigh_tridiagonal(chain.diagonal(), chain.diagonal(1))
    vectors = vectors[place]
    return energies, vectors, vectors.T


def _refined(
    matrix: Array | SparseArray, solution: Sequence[Array], hermitian: bool, accuracy: float
) -> Eigenbasis:
    """Refine a decomposition by repeated Rayleigh–Ritz projections on the low levels.

    Although LAPACK errs by ε‖H‖ in every level, the span of the low levels is right to ε. H
    projected on that span holds no large number, so its eigenvalues have correspondingly small
    errors. The same goes for a cluster of high levels, as in a wall, once their common height is
    subtracted.
    """
    energies, vectors, inverse = solution
    condition = 1.0 if hermitian else float(np.linalg.norm(inverse, axis=1).max())
    # A non-normal matrix can be far larger than its eigenvalues.
    top = np.abs(energies).max() if hermitian else abs(matrix).sum(axis=1).max()
    errors, block = np.full(len(energies), _BACKWARD_ERROR * top), np.arange(len(energies))

    def project(levels: Array, shift: float) -> float:
        shifted = sparse.csr_array(matrix) - shift * sparse.eye_array(len(energies))
        projected = inverse[levels] @ (shifted @ vectors[:, levels])
        values, turn, back = _decompose(projected, hermitian)
        energies[levels], vectors[:, levels] = shift + values, (right := vectors[:, levels] @ turn)
        inverse[levels] = right.T.conj() if hermitian else back @ inverse[levels]
        size = np.abs(values).max() if hermitian else np.linalg.norm(projected, 1)
        # The rows' errors in forming the projection are independent.
        formed = np.linalg.norm(np.abs(right) * (abs(shifted) @ np.abs(right)), axis=0)
        errors[levels] = EPS * abs(shift) + _BACKWARD_ERROR * (size + formed)
        return float(size)

    while _BACKWARD_ERROR * top * condition > accuracy:
        is_low = np.abs(energies[block]) < _DEFLATION * top
        if is_low.all() or not is_low.any():
            break
        high, block = block[~is_low], block[is_low]
        if np.abs(energies[high] - energies[high[0]].real).max() < _DEFLATION * top:
            project(high, energies[high[0]].real)
        top = project(block, 0.0)
    return Eigenbasis(energies, errors, inverse.T, vectors.T, condition)
