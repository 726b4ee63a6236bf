"""A splitting for weak drives, in the eigenbasis of the undriven Hamiltonian.

The cost of a series grows with the width of the whole spectrum, even if the drives are weak. Here
part A is the first member, whose exponential is exact in its eigenbasis, the *dressed* basis. Part
B is the other members, the drives, whose exponential needs only a short series. The steps then have
to follow only the transitions that the drives make.

The eigenvectors come in *blocks*, one for each set of levels that A connects; a conserved parity
gives two. The change of basis skips the zeros between the blocks.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import LANES, aligned_zeros, imag_part, load, real_part, splat, store
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.series.expansion import MOST_TERMS, ROUNDING, Series, expand, series_for
from qcm.linalg.series.reverse import InSegments
from qcm.linalg.series.segments import Cells, Segments, form, read, sum_series
from qcm.linalg.splits.bases import eigenvectors
from qcm.linalg.splits.parts import NoSplitError, Parts
from qcm.linalg.transforms.phases import padded, phase_at

# With more rows than this in one block, or more entries in all, a plain series is faster.
_LARGEST, _MOST_ENTRIES = 768, 2**21
# The columns in a panel. They make eight independent sums, which hide the latency of an addition.
_PANEL = 4 * LANES
# This many entries of the eigenvectors fit in the cache. If there are more, each takes twice as
# long.
_IN_CACHE = 2**16


class Panels(NamedTuple):
    """A block-sparse matrix that multiplies row vectors.

    Its columns are grouped into *panels* of `_PANEL`. Each panel stores only those of its rows that
    are not zero, with the real parts first and then the imaginary parts.
    """

    ends: Array  # where each panel's real rows end, and where its imaginary ones do
    sources: Array  # the element of the vector that each stored row multiplies
    data: Array

    @classmethod
    def of(cls, row: Array, col: Array, value: Array, width: int) -> "Panels":
        panel, lane = np.divmod(np.tile(col, 2), _PANEL)
        parts, kind = np.append(value.real, value.imag), np.arange(2).repeat(len(row))
        kept = np.flatnonzero(parts)
        keys, line = np.unique(
            ((2 * panel + kind) * width + np.tile(row, 2))[kept], return_inverse=True
        )
        data = aligned_zeros(len(keys) * _PANEL)
        data[line * _PANEL + lane[kept]] = parts[kept]
        ends = keys.searchsorted(np.arange(1, 2 * width // _PANEL + 1) * width)
        return cls(ends, keys % width + LANES, data)


class Dressed(Parts):
    name = "dressed basis"

    def __init__(self, operators: Operators) -> None:
        from scipy.sparse.csgraph import connected_components

        if not operators.hermitian or operators.count < 2 or not len(operators.row):
            raise NoSplitError("H must be Hermitian, with a first term and some drives")
        self._operators, self._undriven = operators, operators.some((0,))
        graph = sparse.csr_array(
            (np.ones(len(self._undriven.row)), (self._undriven.row, self._undriven.col)),
            (operators.dim,) * 2,
        )
        self._block = connected_components(graph, directed=False)[1]
        self._sizes = sizes = np.bincount(self._block)
        self._is_diagonal = sizes.max() == 1
        parts = 1 + bool(self._undriven.value.imag.any())
        self._entries = (
            0 if self._is_diagonal else int(sizes @ -(-sizes // _PANEL)) * _PANEL * parts
        )
        if sizes.max() > _LARGEST or self._entries > _MOST_ENTRIES:
            raise NoSplitError("the first term is too large to diagonalise")
        self._drives = operators.some(tuple(range(1, operators.count)))

    @property
    def setup_cost(self) -> float:
        """The nanoseconds, fitted to timings, to diagonalise the blocks and lay out the panels."""
        cubes = float((self._sizes.astype(float) ** 3).sum())
        return 5e5 + 150 * self._entries + 0.4 * cubes + 5e4 * np.count_nonzero(self._sizes > 1)

    def cost(self, columns: int, weights: Array) -> float:
        dim, size = self._operators.dim, float(np.abs(weights[1:]) @ self._drives.bounds.radius)
        # A stage is the two changes of basis, the phases, and the rounds of the drives' series.
        # Each round is one product with the drives.
        product = 12 + 0.25 * len(self._drives.row) + 0.5 * dim
        rounds = size + 9 * size ** (1 / 3) + 5
        transforms = 0.17 * self._entries * (1 + (self._entries > _IN_CACHE))
        return 100 + product + columns * (transforms + 2.5 * dim + rounds * product)

    @cached_property
    def _basis(self) -> tuple[Array, Panels, Panels, Array]:
        """A's levels, the changes to its eigenbasis and back, and each row's place by blocks."""
        matrix, dim = self._undriven.matrix(np.ones(1)), self._operators.dim
        if self._is_diagonal:
            nowhere = np.zeros(0, np.intp)
            none = Panels.of(nowhere, nowhere, np.zeros(0), _PANEL)
            return padded(matrix.diagonal().real[None]), none, none, nowhere
        order, place, used = np.argsort(self._block, kind="stable"), np.empty(dim, np.intp), 0
        energies, entries = np.empty(dim), []
        matrix, first = matrix[order][:, order], 0
        for rows in np.split(order, self._sizes.cumsum()[:-1]):
            if -(-(used % _PANEL + len(rows)) // _PANEL) > -(-len(rows) // _PANEL):
                used += -used % _PANEL  # The block would reach into one panel more.
            some, first = slice(first, first + len(rows)), first + len(rows)
            energies[rows], vectors = eigenvectors(matrix[some, some])
            place[rows], used = used + np.arange(len(rows)), used + len(rows)
            entries.append(
                (rows.repeat(len(rows)), np.tile(place[rows], len(rows)), vectors.ravel())
            )
        row, col, value = map(np.concatenate, zip(*entries, strict=True))
        levels = np.zeros((1, width := used + -used % _PANEL))
        levels[0, place] = energies
        there, back = (
            Panels.of(row, col, value, width),
            Panels.of(col, place[row], value.conj(), width),
        )
        return levels, there, back, place

    def run(self, x: Array, a: Array, b: Array, stops: Array, closing: Array) -> Array:
        frames, segments = np.empty((len(stops), *x.shape), complex), Segments.of(self._drives)
        series = series_for(self._drives, Exponents(b[:, 1:], np.zeros(len(b)), stops), ROUNDING)
        weights = np.concatenate([b[:, 1:], -series.centers[:, None]], axis=1)
        vectors = aligned_zeros((len(x) + 3) * segments.length).reshape(-1, segments.length)
        planes = vectors[3:].reshape(len(x), 2, -1)[:, :, LANES : LANES + x.shape[1]]
        planes[:, 0], planes[:, 1] = x.real, x.imag
        waves = aligned_zeros(4 * (self._basis[0].shape[1] + 2 * LANES)).reshape(2, -1)
        drives = segments.cells, segments.lists, segments.blank()
        a, closing = a[:, :1].copy(), closing[:, :1].copy()
        _run(self._basis, drives, a, weights, series, stops, closing, vectors, waves, frames)
        return frames

    def slopes(
        self, wanted: tuple[int, ...], adjoints: Array, states: Array, b: Array
    ) -> tuple[Array, Array]:
        assert 0 not in wanted
        drives, among = self._drives, tuple(j - 1 for j in wanted)
        if drives.count == 1:  # It commutes with its own exponential.
            in_b = drives.between(adjoints, states).imag
        else:
            if (key := ("stages", among)) not in drives.analysis:
                drives.analysis[key] = InSegments(drives, among)
            in_b = drives.analysis[key].each(states, adjoints, b[:, 1:])
        return np.zeros_like(in_b), in_b


@routine
def _times(x: Array, matrix: Panels, out: Array) -> None:
    """Set out ← x·matrix. Both vectors are laid out as for `Segments`."""
    half, out_half, e = np.uintp(len(x) >> 1), len(out) >> 1, np.uintp(0)
    for panel in range(len(matrix.ends) >> 1):
        a = b = c = d = splat(0j)
        for part in range(2):
            while e < np.uintp(matrix.ends[2 * panel + part]):
                j, at = np.uintp(matrix.sources[e]), np.intp(e) * _PANEL
                z = complex(-x[half + j], x[j]) if part else complex(x[j], x[half + j])
                a, b = a + z * load(matrix.data, at), b + z * load(matrix.data, at + LANES)
                c = c + z * load(matrix.data, at + 2 * LANES)
                d = d + z * load(matrix.data, at + 3 * LANES)
                e += np.uintp(1)
        for n, total in enumerate((a, b, c, d)):
            store(out, (4 * panel + n + 1) * LANES, real_part(total))
            store(out, out_half + (4 * panel + n + 1) * LANES, imag_part(total))


@routine
def _apply_phases(levels: Array, w: Array, x: Array, out: Array) -> None:
    """Set out ← exp(−i·w·levels)·x, element by element."""
    for at in range(LANES, levels.shape[1] + LANES, LANES):
        z = phase_at(levels, w, at - LANES) * read(x, at)
        store(out, at, real_part(z))
        store(out, at + (len(out) >> 1), imag_part(z))


@routine
def _evolve(
    basis: tuple[Array, Panels, Panels, Array], w: Array, x: Array, waves: Array, out: Array
) -> None:
    """out ← exp(−i·w·A)x."""
    levels, there, back, place = basis
    if not len(place):
        _apply_phases(levels, w, x, out)
        return
    _times(x, there, waves[0])
    _apply_phases(levels, w, waves[0], waves[0])
    _times(waves[0], back, waves[1])
    half, ordered_half = len(out) >> 1, waves.shape[1] >> 1
    for i in range(len(place)):
        out[np.uintp(LANES + i)] = waves[1, np.uintp(LANES + place[i])]
        out[np.uintp(half + LANES + i)] = waves[1, np.uintp(ordered_half + LANES + place[i])]


@kernel
def _run(
    basis: tuple[Array, Panels, Panels, Array],
    drives: tuple[Cells, Array, Array],
    a: Array,
    b: Array,
    series: Series,
    stops: Array,
    closing: Array,
    vectors: Array,
    waves: Array,
    frames: Array,
) -> None:
    cells, lists, matrix = drives
    c, half, done = np.empty(MOST_TERMS), vectors.shape[1] >> 1, 0
    for k in range(len(a)):
        parts, rounds, scale = expand(series, k, c)
        form(cells, b[k], scale, matrix)
        for column, x in enumerate(vectors[3:]):
            _evolve(basis, a[k], x, waves, x)
            sum_series(lists, matrix, (series, c, parts, rounds, k), x, vectors)
            if k + 1 == stops[done]:
                last = x
                if closing[done, 0]:
                    _evolve(basis, closing[done], x, waves, vectors[2])
                    last = vectors[2]
                for i in range(frames.shape[2]):
                    frames[done, column, i] = complex(last[LANES + i], last[half + LANES + i])
        done += k + 1 == stops[done]
