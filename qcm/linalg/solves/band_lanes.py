"""Rational maps of a band matrix, factored as LDU eight at a time.

Elimination is sequential, so a single narrow band gains nothing from SIMD. But all the matrices of
a product are known in advance, and eight of them can be eliminated side by side, one in each lane.

Only the few rows that elimination is working on are kept in lanes, in a ring buffer. Each finished
row is copied out to the factors of its own map, as 1/d, the row of U and the column of L. For a
symmetric H, as on most grids, the last two are equal, and only one is stored.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    aligned_zeros,
    load,
    load_complex,
    reciprocal,
    splat,
    store,
)
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.solves.banded import Band
from qcm.linalg.solves.elements import get, less_product, put
from qcm.linalg.solves.rational import Rational, dither

_ROW = 2 * LANES
# The complex numbers in a cache line. The factors of the eight maps are stored an odd number of
# lines apart, so that they do not compete for the same sets of the cache.
_LINE = 4


class _Matrix(NamedTuple):
    """The members' entries, ordered by row.

    Numba compiles anew for each length of a tuple, so the lengths of the last two fields are
    constants in the kernel.
    """

    ends: Array  # where each row's entries end
    term: Array  # each entry's member, as an index into the lanes of weights
    place: Array  # its index within a row of the ring buffer
    value: Array  # its value times i
    width: int
    unrolled: tuple[int, ...]  # its length is the width of a narrow band, and otherwise 0
    lower: tuple[int, ...]  # empty if L is the transpose of U


class BandLanes:
    """The part of `Factored` that runs a band without pivoting, on a state in its layout."""

    def __init__(self, operators: Operators, place: Array, band: Band) -> None:
        row, col = place[operators.row], place[operators.col]
        is_symmetric = not (operators.value.imag[row != col].any() or operators.skew_coupling.any())
        kept = np.flatnonzero((col >= row) | (not is_symmetric))
        kept = kept[np.argsort(row[kept], kind="stable")]
        self._matrix = _Matrix(
            row[kept].searchsorted(np.arange(band.dim + band.below), "right"),
            operators.term[kept] * LANES,
            (col - row + band.below)[kept] * _ROW,
            1j * operators.value[kept],
            band.below,
            band.unrolled,
            () if is_symmetric else (0,),
        )

    def run(self, state: Array, exponents: Exponents, rational: Rational, out: Array) -> None:
        matrix = self._matrix
        width, rows = matrix.width, len(matrix.ends)
        ring = aligned_zeros((2 * width + 1) * _ROW << width.bit_length())
        lines = -(-rows * (1 + width * (1 + len(matrix.lower))) // _LINE) | 1
        lu = np.zeros((LANES, lines * _LINE), complex)
        y = aligned_zeros((rows + width) * (2 if np.iscomplexobj(state) else _ROW)).view(
            state.dtype
        )
        _run(matrix, state, *exponents, rational.maps, ring, lu, y, out)


@routine
def _shape(matrix: _Matrix) -> tuple[int, int, int]:
    """Return the width, the length of a row of the factors, and the offset of L in that row."""
    width = len(matrix.unrolled) if len(matrix.unrolled) else matrix.width
    return width, 1 + width * (1 + len(matrix.lower)), width * len(matrix.lower)


@routine
def _factor(matrix: _Matrix, w: Array, diagonal: Array, ring: Array, row: Array, lu: Array) -> None:
    """Factor eight maps, each into its own row of lu. The factors start with `width` zero rows."""
    width, stored, lower = _shape(matrix)
    length, e = (2 * width + 1) * _ROW, np.uintp(0)
    mask = len(ring) // length - 1
    for i in range(len(matrix.ends)):
        start = (i & mask) * length
        for j in range(width - lower, 2 * width + 1):
            store(ring, start + j * _ROW, load_complex(diagonal, 0) if j == width else splat(0j))
        while e < np.uintp(matrix.ends[i]):
            at = start + matrix.place[e]
            store(ring, at, load_complex(ring, at) + matrix.value[e] * load(w, matrix.term[e]))
            e += np.uintp(1)
        if i < width:
            continue
        pivot = ((i - width) & mask) * length + width * _ROW
        inverse = reciprocal(load_complex(ring, pivot))
        store(row, 0, inverse)
        for j in range(1, width + 1):
            store(row, j * _ROW, inverse * load_complex(ring, pivot + j * _ROW))
        for k in range(1, width + 1):
            below = ((i - width + k) & mask) * length + (width - k) * _ROW
            entry = load_complex(ring, below if lower else pivot + k * _ROW)
            if lower:
                store(row, (lower + k) * _ROW, inverse * entry)
            for j in range(1 if lower else k, width + 1):
                at = below + j * _ROW
                store(ring, at, load_complex(ring, at) - entry * load_complex(row, j * _ROW))
        for lane in range(LANES):
            for j in range(stored):
                at = j * _ROW + lane
                z = complex(row[np.uintp(at)], row[np.uintp(at + LANES)])
                lu[lane, np.uintp(i * stored + j)] = z


@routine
def _map(matrix: _Matrix, lu: Array, x: Array, y: Array, alpha: complex, beta: complex) -> None:
    """Set x ← α·(LDU)⁻¹x + β·x.

    Each row has to wait for the elements that were solved just before it. Those two are therefore
    used last, and kept in registers.
    """
    width, stored, lower = _shape(matrix)
    rows = len(matrix.ends)
    value = before = 0.0 * get(x, 0)
    for i in range(width, rows):
        total = get(x, i - width)
        for j in range(width, 0, -1):
            known = value if j == 1 else before if j == 2 else get(y, i - j)
            total = less_product(total, get(lu, (i - j) * stored + lower + j), known)
        value, before = total, value
        put(y, i, value)
    cayley = alpha.imag == 0 and beta == -1
    value = before = 0.0 * get(x, 0)
    for i in range(rows - 1, width - 1, -1):
        total, old = get(lu, i * stored) * get(y, i), get(x, i - width)
        for j in range(width, 0, -1):
            known = value if j == 1 else before if j == 2 else get(y, i + j)
            total = less_product(total, get(lu, i * stored + j), known)
        value, before = total, value
        put(y, i, value)
        put(x, i - width, alpha.real * value - old if cayley else alpha * value + beta * old)


@kernel
def _run(
    matrix: _Matrix,
    state: Array,
    weights: Array,
    offsets: Array,
    stops: Array,
    first: int,
    maps: tuple[Array, Array, Array, Array],
    ring: Array,
    lu: Array,
    y: Array,
    out: Array,
) -> None:
    scale, shift, alpha, beta = maps
    w, diagonal = np.empty(weights.shape[1] * LANES), np.empty(_ROW)
    count, frame, row = len(weights) * len(scale), 0, np.empty((2 * matrix.width + 1) * _ROW)
    for start in range(0, count, LANES):
        for lane in range(LANES):
            k, m = divmod(min(start + lane, count - 1), len(scale))
            dithered = dither(first + k)
            for j in range(weights.shape[1]):
                w[j * LANES + lane] = dithered * weights[k, j]
            diagonal[lane] = dithered / scale[m]  # The maps are divided by their scales.
            diagonal[LANES + lane] = diagonal[lane] * shift[m] - dithered * offsets[k]
        _factor(matrix, w, diagonal, ring, row, lu)
        for lane in range(min(LANES, count - start)):
            k, m = divmod(start + lane, len(scale))
            turn = (first * len(scale) + start + lane) % len(alpha)
            for c in range(len(state)):
                _map(matrix, lu[lane], state[c], y, diagonal[lane] * alpha[turn], beta[turn])
            if m + 1 == len(scale) and k + 1 == stops[frame]:
                for c in range(len(state)):
                    for i in range(state.shape[1]):
                        out[frame, c, i] = state[c, i]
                frame += 1
