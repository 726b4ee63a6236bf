"""One eigenvector of a sparse Hermitian matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from qcm.arrays import Array
from qcm.linalg.operators import Operators
from qcm.linalg.structure import Structure

_DENSE_UP_TO = 500
_BANDED_UP_TO = 24


def eigenvector(matrix: Any, n: int) -> Array:
    """The n-th from below, of unit norm, with its first large component real and positive."""
    from scipy import linalg
    from scipy.sparse.linalg import eigsh

    dim = matrix.shape[0]
    matrix = sparse.csr_array(matrix / (abs(matrix).max() or 1))
    if not matrix.imag.count_nonzero():
        matrix = matrix.real
    structure = Structure(Operators.of([matrix], dim, True))
    order, width = np.argsort(structure.place), structure.bandwidth
    matrix = matrix[order][:, order]
    if width <= 1 < dim and matrix.dtype == float:
        diagonals = matrix.diagonal(), matrix.diagonal(1)
        vector = linalg.eigh_tridiagonal(*diagonals, select="i", select_range=(n, n))[1][:, 0]
    elif dim <= _DENSE_UP_TO or 10 * n > dim:
        vector = linalg.eigh(matrix.toarray(), subset_by_index=(n, n))[1][:, 0]
    else:
        options: dict[str, Any] = {"which": "SA"}
        if width <= _BANDED_UP_TO:  # A fine grid is too stiff for plain Lanczos: shift and invert.
            band = [np.pad(matrix.diagonal(-k), (0, k)) for k in range(width + 1)]
            options = {"sigma": _below_spectrum(np.array(band))}
        start = np.random.default_rng(0).standard_normal(dim)
        values, vectors = eigsh(matrix.tocsc(), k=n + 1, v0=start, **options)
        vector = vectors[:, np.argmax(values)]
    vector = vector[structure.place]
    lead = vector[np.argmax(np.abs(vector) > 0.5 * np.abs(vector).max())]
    return vector * (abs(lead) / lead) + 0j


def _below_spectrum(band: Array) -> float:
    """Just below the lowest eigenvalue: the largest shift that leaves a Cholesky factor."""
    from scipy import linalg

    low, high = -2.0 * len(band), 2.0 * len(band)
    for _ in range(36):
        middle = (low + high) / 2
        try:
            linalg.cholesky_banded(band - middle * np.eye(len(band), 1), lower=True)
            low = middle
        except linalg.LinAlgError:
            high = middle
    return low - 10 * (high - low)
