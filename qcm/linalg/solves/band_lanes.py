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
    less_product,
    load,
    load_complex,
    plus_product,
    product,
    reciprocal,
    splat,
    store,
)
from qcm.linalg.kernels.variants import Variants
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.solves.banded import Band
from qcm.linalg.solves.elements import get, mapped, put
from qcm.linalg.solves.rational import Rational, dither

_ROW = 2 * LANES
# The complex numbers in a cache line. The factors of the eight maps are stored an odd number of
# lines apart, so that they do not compete for the same sets of the cache.
_LINE = 4


class _Matrix(NamedTuple):
    """The members' entries, ordered by row.

    The last two fields are empty for the general kernel. Numba compiles anew for each length of a
    tuple, so in the variant for a narrow band their lengths make `width` and `has_lower` constants.
    """

    starts: Array  # where each row's entries start, and then where the last row's end
    term: Array  # each entry's member, as an index into the lanes of weights
    place: Array  # its index within a row of the ring buffer
    value: Array  # its value times i
    width: int
    has_lower: int  # 0 if L is the transpose of U, and otherwise 1
    fixed_width: tuple[int, ...]
    fixed_lower: tuple[int, ...]


class BandLanes:
    """The part of `Factored` that runs a band without pivoting, on a state in its layout."""

    def __init__(self, operators: Operators, place: Array, band: Band) -> None:
        row, col = place[operators.row], place[operators.col]
        is_symmetric = not (operators.value.imag[row != col].any() or operators.skew_coupling.any())
        kept = np.flatnonzero((col >= row) | (not is_symmetric))
        kept = kept[np.argsort(row[kept], kind="stable")]
        self._matrix = _Matrix(
            row[kept].searchsorted(np.arange(band.dim + band.below + 1)),
            operators.term[kept] * LANES,
            (col - row + band.below)[kept] * _ROW,
            1j * operators.value[kept],
            band.below,
            int(not is_symmetric),
            (),
            (),
        )
        self._band = band

    def run(
        self, state: Array, start: int, exponents: Exponents, rational: Rational, out: Array
    ) -> None:
        """Apply the maps of the diagonal block that has as many rows as the state, from `start` on.

        The entries that couple the block to other rows are harmless, as they only ever meet zeros.
        """
        width, dim = self._matrix.width, state.shape[1] // (1 if np.iscomplexobj(state) else _ROW)
        rows, overrun = dim + width, self._band.overrun
        matrix = special = self._matrix._replace(starts=self._matrix.starts[start:][: rows + 1])
        if overrun:
            special = matrix._replace(
                fixed_width=(0,) * overrun, fixed_lower=(0,) * matrix.has_lower
            )
        ring = aligned_zeros((2 * width + 1) * _ROW << width.bit_length())
        lines = -(-rows * (1 + width * (1 + matrix.has_lower)) // _LINE) | 1
        lu = np.zeros((LANES, lines * _LINE), complex)
        y = aligned_zeros((rows + width) * (2 if np.iscomplexobj(state) else _ROW)).view(
            state.dtype
        )
        shape = overrun, matrix.has_lower, state.dtype
        solves = len(exponents.weights) * len(rational) * len(state)
        saving = self._band.saving(solves) * dim / self._band.dim
        rest = state, *exponents, rational.maps, ring, lu, y, out
        _VARIANTS.run(shape, saving, matrix, special, *rest)


@routine
def _shape(matrix: _Matrix) -> tuple[int, int, int]:
    """Return the width, the length of a row of the factors, and the offset of L in that row."""
    width, has_lower = len(matrix.fixed_width), len(matrix.fixed_lower)
    if not width:
        width, has_lower = matrix.width, matrix.has_lower
    return width, 1 + width * (1 + has_lower), width * has_lower


@routine
def _factor(matrix: _Matrix, w: Array, diagonal: Array, ring: Array, row: Array, lu: Array) -> None:
    """Factor eight maps, each into its own row of lu. The factors start with `width` zero rows."""
    width, stored, lower = _shape(matrix)
    length, e = (2 * width + 1) * _ROW, np.uintp(matrix.starts[0])
    mask = len(ring) // length - 1
    for i in range(len(matrix.starts) - 1):
        start = (i & mask) * length
        for j in range(width - lower, 2 * width + 1):
            store(ring, start + j * _ROW, load_complex(diagonal, 0) if j == width else splat(0j))
        while e < np.uintp(matrix.starts[i + 1]):
            at = start + matrix.place[e]
            weight = load(w, matrix.term[e])
            store(ring, at, plus_product(load_complex(ring, at), weight, matrix.value[e]))
            e += np.uintp(1)
        if i < width:
            continue
        pivot = ((i - width) & mask) * length + width * _ROW
        inverse = reciprocal(load_complex(ring, pivot))
        store(row, 0, inverse)
        for j in range(1, width + 1):
            store(row, j * _ROW, product(inverse, load_complex(ring, pivot + j * _ROW)))
        for k in range(1, width + 1):
            below = ((i - width + k) & mask) * length + (width - k) * _ROW
            entry = load_complex(ring, below if lower else pivot + k * _ROW)
            if lower:
                store(row, (lower + k) * _ROW, product(inverse, entry))
            for j in range(1 if lower else k, width + 1):
                at = below + j * _ROW
                upper = load_complex(row, j * _ROW)
                store(ring, at, less_product(load_complex(ring, at), entry, upper))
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
    rows = len(matrix.starts) - 1
    value = before = product(0.0, get(x, 0))
    for i in range(width, rows):
        total = get(x, i - width)
        for j in range(width, 0, -1):
            known = value if j == 1 else before if j == 2 else get(y, i - j)
            total = less_product(total, get(lu, (i - j) * stored + lower + j), known)
        value, before = total, value
        put(y, i, value)
    value = before = product(0.0, get(x, 0))
    for i in range(rows - 1, width - 1, -1):
        total, old = product(get(lu, i * stored), get(y, i)), get(x, i - width)
        for j in range(width, 0, -1):
            known = value if j == 1 else before if j == 2 else get(y, i + j)
            total = less_product(total, get(lu, i * stored + j), known)
        value, before = total, value
        put(y, i, value)
        put(x, i - width, mapped(alpha, value, beta, old))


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
            diagonal[LANES + lane] = less_product(diagonal[lane] * shift[m], dithered, offsets[k])
        _factor(matrix, w, diagonal, ring, row, lu)
        for lane in range(min(LANES, count - start)):
            k, m = divmod(start + lane, len(scale))
            turn = (first * len(scale) + start + lane) % len(alpha)
            factor = product(diagonal[lane], alpha[turn])
            for c in range(len(state)):
                _map(matrix, lu[lane], state[c], y, factor, beta[turn])
            if m + 1 == len(scale) and k + 1 == stops[frame]:
                for c in range(len(state)):
                    for i in range(state.shape[1]):
                        out[frame, c, i] = state[c, i]
                frame += 1


_VARIANTS = Variants(_run)
