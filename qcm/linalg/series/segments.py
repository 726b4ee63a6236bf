"""Series in any sparse K, which is stored as short diagonals.

A product in CSR format fetches the elements of x one by one, and gains nothing from SIMD. Here the
rows are taken in *blocks* of eight. A *segment* holds the entries (r + l, c + l), for l = 0…7, of
the block that starts at row r. It therefore multiplies eight consecutive elements of x at once.
Stencils, chains and tensor products fill their segments, while a matrix with no such structure
needs one segment for each entry.

Real and imaginary parts have separate segments, so a real matrix takes real arithmetic. Equal
segments, such as constant couplings give, are stored once. The index at which a segment of K is
stored is its *home*, and the index of the elements of x that it multiplies is its *source*.

A vector is stored as its real parts and then its imaginary parts, each with a block of zeros on
either side, so that a segment may reach past the ends.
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

# Segments are hashed by their product with these. Square roots of primes make collisions rare.
_HASH_WEIGHTS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])


class Cells(NamedTuple):
    """What K is formed from. A *cell* is the contribution of one member to one stored segment.

    The identity counts as one more member, after the last, so that the center can be subtracted.
    """

    home: Array  # the home of each cell's segment, in rising order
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
        """Return the solver for this family, cached with it."""
        if "segments" not in operators.analysis:
            operators.analysis["segments"] = cls(operators)
        return operators.analysis["segments"]

    def blank(self) -> Array:
        """Allocate space for the segments of one K."""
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
    """Return each segment's home, and the cells to keep.

    Segments that consist of one cell share a home if their members and values are equal.
    """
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
    """Fill `matrix` with the segments of scale·Σ wⱼHⱼ."""
    total, previous = splat(0.0), -1
    for cell, home in enumerate(cells.home):
        share = w[np.uintp(cells.term[cell])] * load(cells.data, cell * LANES)
        total, previous = total + share if home == previous else share, home
        store(matrix, home, scale * total)


@routine
def read(vector: Array, at: int) -> Lanes:
    """Load eight consecutive complex elements of a vector."""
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
    """Take one round of the recurrence in `expansion`. `out` may be x or `before`."""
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
