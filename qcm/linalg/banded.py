"""LU factors of a band matrix, with or without row exchanges.

Entry (i, j) is stored at i·stride + j + below, where stride = below + above: rows lie one after
another, each `below + 1 + above` long. Exchanges widen the upper band by `below`, and `above`
allows for that. The diagonal of U is stored inverted.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.elements import get, put
from qcm.linalg.jit import routine


class Band(NamedTuple):
    dim: int
    below: int
    above: int
    pivoted: bool

    @property
    def size(self) -> int:
        return self.dim * (self.below + 1 + self.above)

    def slots(self, row: Array, col: Array) -> Array:
        return row * (self.below + self.above) + col + self.below


@routine
def factor_band(band: Band, lu: Array, swaps: Array) -> bool:
    """Factor in place. False if the matrix is singular to rounding."""
    dim, below, above, pivoted = band
    stride = below + above
    largest = 1.0
    if pivoted:
        for z in lu:
            largest = max(largest, abs(z.real), abs(z.imag))
    for k in range(dim):
        corner = k * stride + k + below
        rows, cols = min(below, dim - 1 - k), min(above, dim - 1 - k)
        if pivoted:
            best, size = 0, 0.0
            for i in range(rows + 1):
                z = get(lu, corner + i * stride)
                if abs(z.real) + abs(z.imag) > size:
                    best, size = i, abs(z.real) + abs(z.imag)
            # An exchange with a large row leaves a small pivot that is no sign of trouble.
            if size * largest < 1e-14:
                return False
            swaps[k] = k + best
            if best:
                for j in range(corner, corner + cols + 1):
                    lu[j], lu[j + best * stride] = lu[j + best * stride], lu[j]
        pivot = get(lu, corner)
        inverse = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
        put(lu, corner, inverse)
        for i in range(1, rows + 1):
            start = corner + i * stride
            factor = get(lu, start) * inverse
            put(lu, start, factor)
            if factor != 0:
                for j in range(1, cols + 1):
                    put(lu, start + j, get(lu, start + j) - factor * get(lu, corner + j))
    return True


@routine
def _map_chain(dim: int, lu: Array, x: Array, y: Array, alpha: complex, beta: complex) -> None:
    """`map_band` for a tridiagonal matrix: the running value stays in registers."""
    value = get(x, 0)
    for i in range(1, dim):
        put(y, i - 1, value)
        value = get(x, i) - get(lu, 3 * i) * value
    cayley = alpha.imag == 0 and beta == -1
    for i in range(dim - 1, -1, -1):
        if i < dim - 1:
            value = get(y, i) - get(lu, 3 * i + 2) * value
        value = get(lu, 3 * i + 1) * value
        put(x, i, alpha.real * value - get(x, i) if cayley else alpha * value + beta * get(x, i))


@routine
def map_band(
    band: Band, lu: Array, swaps: Array, x: Array, y: Array, alpha: complex, beta: complex
) -> None:
    """x ← α·(LU)⁻¹x + β·x, with y as scratch."""
    dim, below, above, pivoted = band
    stride = below + above
    if below == 1 and not pivoted:
        _map_chain(dim, lu, x, y, alpha, beta)
        return
    for i in range(dim):
        put(y, i, get(x, i))
    for k in range(dim):
        source = swaps[k] if pivoted else np.intp(k)
        value = get(y, source)
        put(y, source, get(y, k))
        put(y, k, value)
        for i in range(k + 1, min(k + below + 1, dim)):
            put(y, i, get(y, i) - get(lu, i * stride + k + below) * value)
    for i in range(dim - 1, -1, -1):
        value = get(y, i)
        for j in range(min(i + above, dim - 1), i, -1):
            value -= get(lu, i * stride + j + below) * get(y, j)
        value = get(lu, i * stride + i + below) * value
        put(y, i, value)
        put(x, i, alpha * value + beta * get(x, i))
