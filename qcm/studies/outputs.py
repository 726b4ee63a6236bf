"""The outputs of a sweep, gathered into arrays as its points come in."""

import math
from collections.abc import Iterator

import numpy as np

from qcm.archive.record import Point, PointArrays
from qcm.arrays import Array
from qcm.studies.axes import require_sweep_fits


class Outputs:
    """Arrays with a row for each point of a sweep. A row holds NaN until its point is added.

    They are allocated when the first points come, since only those tell their shapes.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.count = shape, math.prod(shape)
        self.is_done, self.done = np.zeros(self.count, bool), 0
        self._arrays: list[Array] = []  # final states, drift, error estimate, and the observables
        self._names: list[str] = []  # of the observables
        self._digests: Array | None = None

    def add(self, points: PointArrays) -> None:
        parts = [*points[1:4], *points.expect.values()]
        if not self._arrays:
            self._names = list(points.expect)
            self._allocate(parts, points)
        for k, part in enumerate(parts):
            if not np.can_cast(part.dtype, self._arrays[k].dtype):  # A complex value among reals.
                self._arrays[k] = self._arrays[k].astype(np.result_type(self._arrays[k], part))
            if part is not self._arrays[k]:
                self._arrays[k][points.indices] = part
        if points.digests is not None:
            if self._digests is None:
                self._digests = np.full(self.count, np.nan, complex)
            self._digests[points.indices] = points.digests
        self.done += int(np.count_nonzero(~self.is_done[points.indices]))
        self.is_done[points.indices] = True

    def _allocate(self, parts: list[Array], points: PointArrays) -> None:
        dtypes = [np.result_type(part, 0.0) for part in parts]
        if len(points.indices) == self.count and (np.diff(points.indices) == 1).all():
            # These are all the points, as from a finished archive, and a copy would double them.
            self._arrays = [p.astype(d, copy=False) for p, d in zip(parts, dtypes, strict=True)]
            return
        rows = list(zip((part.shape[1:] for part in parts), dtypes, strict=True))
        point_bytes = sum(math.prod(shape) * dtype.itemsize for shape, dtype in rows)
        digest_bytes = 0 if points.digests is None else points.digests.itemsize
        require_sweep_fits(self.shape, point_bytes + digest_bytes)
        self._arrays = [np.full((self.count, *shape), np.nan, dtype) for shape, dtype in rows]

    def mismatch(self, point: Point) -> str | None:
        """Say how the point's outputs differ in shape from those of the others, if they do."""
        if not self._arrays:
            return None
        found = [values.shape for values in (point.final_state, *point.expect.values())]
        expected = [array.shape[1:] for array in (self._arrays[0], *self._arrays[3:])]
        return None if found == expected else f"its outputs have shapes {found}, not {expected}"

    def arrays(self, times: int) -> PointArrays:
        """All the rows, without a copy. Until a point is there, the states have no entries."""
        empty = [(0,), (times,), ()]
        states, drift, errors, *values = self._arrays or [
            np.full((self.count, *shape), np.nan) for shape in empty
        ]
        expect = dict(zip(self._names, values, strict=True))
        return PointArrays(np.arange(self.count), states, drift, errors, expect, self._digests)

    def points(self, only_with_digest: bool) -> Iterator[tuple[int, Point]]:
        """Each point that is there, with its index."""
        wanted, digests = self.is_done, self._digests
        if only_with_digest:
            if digests is None:
                return
            wanted = ~np.isnan(digests)
        for index in map(int, np.flatnonzero(wanted)):
            state, drift, error, *values = (array[index] for array in self._arrays)
            expect = dict(zip(self._names, values, strict=True))
            digest = np.nan if digests is None else complex(digests[index])
            yield index, Point(state, drift, float(error), expect, digest=digest)
