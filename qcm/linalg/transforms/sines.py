"""The orthogonal sine transform (DST-I), which is its own inverse.

It diagonalises a uniform chain with fixed ends. SciPy's fast transform has an overhead that
dominates on short chains, so those are multiplied by the matrix instead.
"""

from functools import lru_cache

import numpy as np

from qcm.arrays import Array

_MATRIX_UP_TO = 200  # Up to this length, a product with the matrix beats the fast transform.


@lru_cache(4)
def sine_matrix(k: int) -> Array:
    """Return the matrix √(2/(k + 1))·sin(π·m·n/(k + 1)), for m and n from 1 to k."""
    turns = np.outer(np.arange(1, k + 1), np.arange(1, k + 1)) % (2 * k + 2)
    return np.sqrt(2 / (k + 1)) * np.sin(np.pi * turns / (k + 1))


def sine_transform(rows: Array) -> Array:
    """Transform each row of a complex matrix."""
    k = rows.shape[1]
    if k <= _MATRIX_UP_TO:
        waves = np.empty(rows.shape, complex)
        waves.real = np.ascontiguousarray(rows.real) @ sine_matrix(k)
        waves.imag = np.ascontiguousarray(rows.imag) @ sine_matrix(k)
        return waves
    from scipy.fft import dst

    return dst(rows, type=1, norm="ortho")
