"""The memory layout in which a periodic grid is Fourier transformed, eight lines at a time.

A state is seen as a matrix. Its *columns* are the points of the last axis, and its *rows* those of
the other axes. Eight neighbouring columns form a *slab*, which is stored in one piece with a column
in each SIMD lane. A transform then has two parts, each of which works on what fits in the cache:

- `transform_slab` transforms one slab along all axes but the last.
- `to_waves` takes a *band* of eight rows from all the slabs, and transposes it into a scratch line
  with a row in each lane. There it is transformed along the last axis. The caller may multiply the
  waves by a function of momentum, and `from_waves` takes them back.

A grid with one axis is folded into a matrix too. It needs twiddle factors between the two parts,
as in Bailey's four-step algorithm. Rows and columns are padded with zeros to multiples of eight.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import routine
from qcm.linalg.kernels.lanes import (
    LANES,
    aligned_empty,
    conj,
    load_complex,
    splat,
    store,
)
from qcm.linalg.kernels.shuffles import interleave, separate, transpose
from qcm.linalg.transforms.butterflies import plan_line, radices, roots_of_unity, transform_line

ROW = 2 * LANES  # doubles in one row of complex lanes
_OTHER_PASSES = 4  # The phases and transpositions of a stage take as long as this many passes.


class Slabs(NamedTuple):
    """The layout and the passes for one shape of grid, which is taken as (outer, inner, columns).

    Point (i, j, c) is in row i·pitch + j of slab c // 8. The kernels keep all slabs in one array,
    `work`, and the scratch line after them.
    """

    outer: int
    inner: int
    columns: int
    pitch: int
    bands: int
    slabs: int
    slab_rows: int  # the distance from one slab to the next
    passes: Array  # those of the three axes, one after another
    inner_passes: int  # the index of the first pass of the inner axis
    column_passes: int  # and of the last axis
    twiddles: Array
    folding: Array  # the twiddle factors of a folded axis, laid out by `per_wave`; else empty
    # The wave in row r and column c has the flat index row_waves[r] + column_waves[c] in the order
    # of `numpy.fft.fftn`. Rows of padding have −1.
    row_waves: Array
    column_waves: Array

    def workspace(self) -> Array:
        return aligned_empty(self.slabs * (self.slab_rows + LANES) * ROW)

    def per_wave(self, values: Array) -> Array:
        """Lay out a flat function of momentum as lanes, in the order (bands, columns)."""
        rows = np.maximum(self.row_waves, 0).reshape(self.bands, 1, LANES)
        return _as_lanes(values[rows + self.column_waves[:, None]])


def _as_lanes(values: Array) -> Array:
    """Flatten an array whose last axis has length eight, as real or as complex lanes."""
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    lanes = aligned_empty(len(parts) * values.size)
    np.stack(parts, axis=-2, out=lanes.reshape(*values.shape[:-1], len(parts), LANES))
    return lanes


def _eights(count: int) -> int:
    return -(-count // LANES)


def _folded(points: int) -> tuple[int, int]:
    """Return the matrix (rows, columns) into which one axis is folded with the least work."""

    def work(shape: tuple[int, int]) -> tuple[int, int]:
        passes = [len(radices(n) or ()) + _OTHER_PASSES for n in shape]
        rows, columns = shape
        total = _eights(columns) * rows * passes[0] + _eights(rows) * columns * passes[1]
        return total, max(shape)

    divisors = [n for n in range(1, math.isqrt(points) + 1) if points % n == 0]
    return min(((points // n, n) for n in divisors), key=work)


@lru_cache(64)
def has_small_primes(grid: tuple[int, ...]) -> bool:
    """Whether `slabs_of` can lay out this grid: up to three axes, with no prime factor above 7."""
    return len(grid) <= 3 and all(radices(points) is not None for points in grid)


@lru_cache(4)
def slabs_of(grid: tuple[int, ...]) -> Slabs:
    """Plan the transforms of a grid."""
    is_folded = len(grid) == 1
    outer, inner, columns = shape = (1, *(_folded(*grid) if is_folded else grid))[-3:]
    # Odd distances keep the points of a line from competing for the same sets of the cache.
    pitch = inner | 1 if outer > 1 else inner
    bands = _eights(outer * pitch)
    passes, twiddles, waves = zip(*map(plan_line, shape), strict=True)
    for axis in 1, 2:
        passes[axis][:, 3] += sum(map(len, twiddles[:axis]))
    row_waves, column_waves, folding = np.full(bands * LANES, -1, np.intp), waves[2], np.zeros(0)
    rows = row_waves[: outer * pitch].reshape(outer, pitch)[:, :inner]
    if is_folded:
        rows[:], column_waves = waves[1], inner * waves[2]
        powers = row_waves.reshape(bands, 1, LANES) * np.arange(columns)[:, None]
        folding = _as_lanes(roots_of_unity(powers, inner * columns))
    else:
        rows[:] = np.add.outer(inner * waves[0], waves[1]) * columns
    return Slabs(
        outer=outer,
        inner=inner,
        columns=columns,
        pitch=pitch,
        bands=bands,
        slabs=_eights(columns),
        slab_rows=(bands | 1) * LANES,
        passes=np.concatenate(passes),
        inner_passes=len(passes[0]),
        column_passes=len(passes[0]) + len(passes[1]),
        twiddles=np.concatenate(twiddles).view(float),
        folding=folding,
        row_waves=row_waves,
        column_waves=column_waves,
    )


@routine
def line_start(plan: Slabs) -> int:
    """Return the index in `work` of the scratch line."""
    return plan.slabs * plan.slab_rows * ROW


@routine
def read_state(plan: Slabs, x: Array, work: Array) -> None:
    """Copy a complex vector, viewed as doubles, into the slabs, and clear their padding."""
    whole, rest = divmod(plan.columns, LANES)
    for i in range(plan.outer):
        for j in range(plan.inner):
            at, to = 2 * (i * plan.inner + j) * plan.columns, (i * plan.pitch + j) * ROW
            for _ in range(whole):
                separate(x, at, work, to)
                at, to = at + ROW, to + plan.slab_rows * ROW
            if rest:
                store(work, to, splat(0j))
                for lane in range(rest):
                    work[to + lane], work[to + LANES + lane] = x[at], x[at + 1]
                    at += 2
        end = (i + 1) * plan.pitch if i + 1 < plan.outer else plan.bands * LANES
        for slab in range(plan.slabs):
            for row in range(i * plan.pitch + plan.inner, end):
                store(work, (slab * plan.slab_rows + row) * ROW, splat(0j))


@routine
def write_state(plan: Slabs, work: Array, x: Array) -> None:
    """The inverse of `read_state`."""
    whole, rest = divmod(plan.columns, LANES)
    for i in range(plan.outer):
        for j in range(plan.inner):
            at, to = (i * plan.pitch + j) * ROW, 2 * (i * plan.inner + j) * plan.columns
            for _ in range(whole):
                interleave(work, at, x, to)
                at, to = at + plan.slab_rows * ROW, to + ROW
            for lane in range(rest):
                x[to], x[to + 1] = work[at + lane], work[at + LANES + lane]
                to += 2


@routine
def transform_slab(plan: Slabs, work: Array, slab: int, inverse: bool) -> None:
    """Transform one slab along all axes but the last, without normalising."""
    start, gap = slab * plan.slab_rows * ROW, plan.pitch * ROW
    passes = plan.passes[plan.inner_passes : plan.column_passes]
    for i in range(plan.outer):
        transform_line(passes, plan.twiddles, work, start + i * gap, ROW, inverse)
    passes = plan.passes[: plan.inner_passes]
    for j in range(plan.inner if plan.outer > 1 else 0):
        transform_line(passes, plan.twiddles, work, start + j * ROW, gap, inverse)


@routine
def to_waves(plan: Slabs, work: Array, band: int) -> None:
    """Finish the transform of eight rows, and leave their waves in the scratch line."""
    line = line_start(plan)
    for slab in range(plan.slabs):
        at, to = (slab * plan.slab_rows + band * LANES) * ROW, line + slab * LANES * ROW
        transpose(work, at, work, to)
        transpose(work, at + LANES, work, to + LANES)
    for c in range(plan.columns if len(plan.folding) else 0):
        twiddle = load_complex(plan.folding, (band * plan.columns + c) * ROW)
        store(work, line + c * ROW, load_complex(work, line + c * ROW) * twiddle)
    transform_line(plan.passes[plan.column_passes :], plan.twiddles, work, line, ROW, False)


@routine
def from_waves(plan: Slabs, work: Array, band: int) -> None:
    """The inverse of `to_waves`, without normalising."""
    line = line_start(plan)
    transform_line(plan.passes[plan.column_passes :], plan.twiddles, work, line, ROW, True)
    for c in range(plan.columns if len(plan.folding) else 0):
        twiddle = conj(load_complex(plan.folding, (band * plan.columns + c) * ROW))
        store(work, line + c * ROW, load_complex(work, line + c * ROW) * twiddle)
    for slab in range(plan.slabs):
        at, to = line + slab * LANES * ROW, (slab * plan.slab_rows + band * LANES) * ROW
        transpose(work, at, work, to)
        transpose(work, at + LANES, work, to + LANES)
