"""Series in any sparse K, stored as short diagonals.

A segment holds the entries (r + l, c + l) for the eight rows r + l of a block, so it multiplies
eight consecutive elements of x. Stencils, chains and tensor products fill their segments; a matrix
with no such structure costs one segment an entry. Real and imaginary parts have separate segments,
so a real matrix takes real arithmetic. Equal segments, as constant couplings give, are kept once.

A vector is its real parts, then its imaginary parts, each with a block of zeros on either side.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    imag_part,
    join,
    load,
    real_part,
    splat,
    store,
    times_i,
)
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.series.expansion import MOST_TERMS, Series, expand, factors, series_for, series_name
from qcm.linalg.solver import Solver

_HASH_WEIGHTS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])


class Cells(NamedTuple):
    """A cell is one term's share of a stored segment. The identity is the term after the last."""

    home: Array  # where the segment is stored, rising
    term: Array
    data: Array  # (cells, lanes), flat


class Segments(Solver[float]):
    def __init__(self, operators: Operators) -> None:
        self._operators, blocks = operators, -(-operators.dim // LANES)
        self._half = (blocks + 2) * LANES
        rows, value = np.arange(operators.dim), operators.value
        parts = np.concatenate([value.real, value.imag, np.ones(len(rows))])
        kept = np.flatnonzero(parts)
        row, col, term = (
            np.concatenate([index, index, last])[kept]
            for index, last in (
                (operators.row, rows),
                (operators.col, rows),
                (operators.term, 0 * rows + operators.count),
            )
        )
        block, lane = np.divmod(row, LANES)
        group = 2 * block + (kept >= len(value)) * (kept < 2 * len(value))
        keys = (group * self._half + col - lane + LANES) * (operators.count + 1) + term
        cells, cell = np.unique(keys, return_inverse=True)
        data = np.zeros((len(cells), LANES))
        data[cell, lane] = parts[kept]
        places, term = np.divmod(cells, operators.count + 1)
        places, segment = np.unique(places, return_inverse=True)
        homes, self.cells = _share(segment, term, data)
        # Each block lists (source, home) for its real segments, then for its imaginary ones. Zeros
        # end a list: LLVM would unroll a loop of known length, and slow these short ones.
        group, source = np.divmod(places, self._half)
        self.lists = np.zeros(2 * (len(places) + 2 * blocks), np.uint32)
        at = 2 * (np.arange(len(places)) + group)
        self.lists[at], self.lists[at + 1] = source, homes
        self.name, self.length = series_name(operators), 2 * self._half
        # These are rough nanoseconds for the call, for each segment and for each row.
        self.product_cost = 25 + 1.5 * len(places) + 0.3 * operators.dim

    @classmethod
    def of(cls, operators: Operators) -> "Segments":
        if "segments" not in operators.analysis:
            operators.analysis["segments"] = cls(operators)
        return operators.analysis["segments"]

    def blank(self) -> Array:
        """Room for a matrix."""
        return aligned_zeros(int(self.cells.home[-1]) + LANES)

    def run(self, x: Array, exponents: Exponents, cut: float) -> Array:
        vectors = aligned_zeros((len(x) + 2) * 2 * self._half).reshape(-1, 2 * self._half)
        parts = vectors[2:].reshape(len(x), 2, -1)[:, :, LANES : LANES + x.shape[1]]
        parts[:, 0], parts[:, 1] = x.real, x.imag
        out = np.empty((len(exponents.stops), *x.shape), complex)
        series, (weights, _, stops, _) = series_for(self._operators, exponents, cut), exponents
        weights = np.concatenate([weights, -series.centers[:, None]], axis=1)
        _run(self.cells, self.lists, weights, series, stops, self.blank(), vectors, out)
        return out


def _share(segment: Array, term: Array, data: Array) -> tuple[Array, Cells]:
    """Each segment's home, and the cells to keep. Equal segments of a single cell share a home."""
    alone = np.flatnonzero(np.bincount(segment)[segment] == 1)
    _, first, inverse = np.unique(data[alone] @ _HASH_WEIGHTS + term[alone], True, True)
    twin = alone[first[inverse]]
    equal = (data[alone] == data[twin]).all(axis=1) & (term[alone] == term[twin])
    owner = np.arange(segment[-1] + 1)
    owner[segment[alone[equal]]] = segment[twin[equal]]
    is_owner = owner == np.arange(len(owner))
    homes, kept = LANES * (np.cumsum(is_owner) - 1)[owner], is_owner[segment]
    flat = aligned_zeros(LANES * int(kept.sum()))
    flat[:] = data[kept].ravel()
    return homes, Cells(homes[segment[kept]], term[kept], flat)


@routine
def form(cells: Cells, w: Array, scale: float, matrix: Array) -> None:
    total, previous = splat(0.0), -1
    for cell, home in enumerate(cells.home):
        share = w[np.uintp(cells.term[cell])] * load(cells.data, cell * LANES)
        total, previous = total + share if home == previous else share, home
        store(matrix, home, scale * total)


@routine
def read(vector: Array, at: int) -> Lanes:
    return join(load(vector, at), load(vector, at + (len(vector) >> 1)))


@routine
def one_round(
    lists: Array,
    matrix: Array,
    factors: tuple[complex, float, float],
    x: Array,
    before: Array,
    last: Array,
    out: Array,
) -> None:
    """`out` may be x or `before`."""
    outer, weight, behind = factors
    half, s = len(out) >> 1, np.uintp(0)
    one, two = np.uintp(1), np.uintp(2)  # Numba checks a signed index for being negative.
    for at in range(LANES, half - LANES, LANES):
        total = weight * read(x, at) + behind * read(before, at)
        while lists[s]:
            total -= load(matrix, lists[s + one]) * times_i(read(last, lists[s]))
            s += two
        s += two
        while lists[s]:
            total += load(matrix, lists[s + one]) * read(last, lists[s])
            s += two
        s += two
        if outer != 1:
            total = outer * total
        store(out, at, real_part(total))
        store(out, at + half, imag_part(total))


@routine
def sum_series(
    lists: Array,
    matrix: Array,
    expansion: tuple[Series, Array, int, int, int],
    x: Array,
    work: Array,
) -> None:
    """Apply exponential k to x in place, with the first two rows of `work`."""
    series, c, parts, rounds, k = expansion
    for part in range(parts):
        last, before, phase = x, x, series.phases[k] if part == 0 else 1 + 0j
        for n in range(rounds):
            target = x if n == rounds - 1 else work[n % 2]
            one_round(lists, matrix, factors(series, c, rounds, n, phase), x, before, last, target)
            last, before = target, last


@kernel
def _run(
    cells: Cells,
    lists: Array,
    weights: Array,
    series: Series,
    stops: Array,
    matrix: Array,
    vectors: Array,
    out: Array,
) -> None:
    c, half, frame = np.empty(MOST_TERMS), vectors.shape[1] // 2, 0
    for k in range(len(weights)):
        parts, rounds, scale = expand(series, k, c)
        form(cells, weights[k], scale, matrix)
        for x in vectors[2:]:
            sum_series(lists, matrix, (series, c, parts, rounds, k), x, vectors)
        if k + 1 == stops[frame]:
            for column, x in enumerate(vectors[2:]):
                for i in range(out.shape[2]):
                    out[frame, column, i] = complex(x[LANES + i], x[half + LANES + i])
            frame += 1
