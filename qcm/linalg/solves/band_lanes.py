"""Maps of a band matrix, factored eight at a time.

All the matrices of a product are known in advance, so each can take a lane for its elimination.
Only the last few rows are kept in lanes; each finished row goes out to its map's own factors.
"""

import numpy as np

from qcm.arrays import Array
from qcm.linalg.jit import kernel, routine
from qcm.linalg.lanes import LANES, aligned_zeros, load, load_complex, reciprocal, splat, store
from qcm.linalg.operators import Exponents, Operators
from qcm.linalg.solves.banded import Band, map_band
from qcm.linalg.solves.rational import Rational, dither

_ROW = 2 * LANES
_SPACING = 4  # complex numbers between two maps' factors, or they would share sets of the cache

Entries = tuple[Array, Array, Array, Array]  # by row: where each ends; term, place and i·value


class BandLanes:
    """For a band without pivoting."""

    def __init__(self, operators: Operators, place: Array, band: Band) -> None:
        row, col = place[operators.row], place[operators.col]
        order, self._band = np.argsort(row, kind="stable"), band
        self._entries = (
            row[order].searchsorted(np.arange(band.dim), "right"),
            operators.term[order] * LANES,
            (col - row + band.below)[order] * _ROW,
            1j * operators.value[order],
        )

    def run(
        self, state: Array, exponents: Exponents, rational: Rational, y: Array, out: Array
    ) -> None:
        band = self._band
        ring = aligned_zeros((2 * band.below + 1) * _ROW << band.below.bit_length())
        lu = np.zeros(
            (LANES, (band.size + _SPACING - 1) // _SPACING * _SPACING | _SPACING), complex
        )
        _run(band, self._entries, state, *exponents, rational.maps, ring, lu, y, out)


@routine
def _factor(
    band: Band, entries: Entries, w: Array, diagonal: Array, ring: Array, lu: Array
) -> None:
    """Row by row, as Doolittle did. Rows before the first are zeros."""
    ends, term, place, value = entries
    width = len(band.unrolled) if len(band.unrolled) else band.below
    length, e = 2 * width + 1, np.uintp(0)
    mask = len(ring) // (length * _ROW) - 1
    for at in range(0, len(ring), LANES):
        store(ring, at, splat(0.0))
    for i in range(band.dim):
        row = (i & mask) * length * _ROW
        for j in range(length):
            store(ring, row + j * _ROW, load_complex(diagonal, 0) if j == width else splat(0j))
        while e < np.uintp(ends[i]):
            at = row + place[e]
            store(ring, at, load_complex(ring, at) + value[e] * load(w, term[e]))
            e += np.uintp(1)
        for k in range(width):
            pivot = (((i - width + k) & mask) * length + width) * _ROW
            at = row + k * _ROW
            factor = load_complex(ring, at) * load_complex(ring, pivot)
            store(ring, at, factor)
            for j in range(1, width + 1):
                change = factor * load_complex(ring, pivot + j * _ROW)
                store(ring, at + j * _ROW, load_complex(ring, at + j * _ROW) - change)
        store(ring, row + width * _ROW, reciprocal(load_complex(ring, row + width * _ROW)))
        for lane in range(LANES):
            for j in range(length):
                at = row + j * _ROW + lane
                z = complex(ring[np.uintp(at)], ring[np.uintp(at + LANES)])
                lu[lane, np.uintp(i * length + j)] = z


@kernel
def _run(
    band: Band,
    entries: Entries,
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
    count, frame, swaps = len(weights) * len(scale), 0, np.empty(0, np.intp)
    for start in range(0, count, LANES):
        for lane in range(LANES):
            k, m = divmod(min(start + lane, count - 1), len(scale))
            one = dither(first + k)
            for j in range(weights.shape[1]):
                w[j * LANES + lane] = one * weights[k, j]
            diagonal[lane] = one / scale[m]  # The maps are divided by their scales.
            diagonal[LANES + lane] = diagonal[lane] * shift[m] - one * offsets[k]
        _factor(band, entries, w, diagonal, ring, lu)
        for lane in range(min(LANES, count - start)):
            k, m = divmod(start + lane, len(scale))
            turn = (first * len(scale) + start + lane) % len(alpha)
            for c in range(len(state)):
                map_band(
                    band, lu[lane], swaps, state[c], y, diagonal[lane] * alpha[turn], beta[turn]
                )
            if m + 1 == len(scale) and k + 1 == stops[frame]:
                for c in range(len(state)):
                    for i in range(state.shape[1]):
                        out[frame, c, i] = state[c, i]
                frame += 1
