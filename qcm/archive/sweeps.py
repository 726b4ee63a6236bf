"""Archives of a sweep. Until every point is there, each commit adds one entry to the journal."""

import math
import time
from collections.abc import Callable
from contextlib import closing

import numpy as np

from qcm.archive.appender import Appender
from qcm.archive.hdf5 import Source
from qcm.archive.record import PointArrays, Request
from qcm.arrays import Array

_INTERVAL = 0.1  # seconds: points that come faster share a commit


def stored_shape(source: Source) -> tuple[int, ...]:
    """The number of values on each axis of the archive's sweep."""
    with source.reading():
        source.expect_content("sweep")
        return tuple(map(len, source.request.description["over"]["items"].values()))


def read_points(source: Source, take: Callable[[PointArrays], None]) -> None:
    """Pass the archive's points to `take`, an entry at a time."""
    with closing(source), source.reading():
        if not source.journal_place:
            take(_points(source.observables, _read_datasets(source)))
            return
        journal = source.journal()
        for entry in map(journal.entry, journal.places(journal.latest())):
            is_one_point = entry[0].ndim == 0  # as in versions 1 and 2
            take(_points(source.observables, [a[None] for a in entry] if is_one_point else entry))


def _read_datasets(source: Source) -> list[Array]:
    """The datasets of a finished sweep, in the form of a journal's entry."""
    count, rank = math.prod(shape := stored_shape(source)), max(len(shape), 1)
    with source.hdf5() as root:
        grids = [source.array(root[name]) for name in ("final_states", "drift", "error_estimate")]
        grids += source.expect(root).values()
        if "digest" in root:
            grids.append(source.array(root["digest"]))
    rows = [grid.reshape(count, *grid.shape[rank:]) for grid in grids]
    return [np.arange(count), *rows]


def _points(names: list[str], entry: list[Array]) -> PointArrays:
    """The digests follow the observables, if there are any."""
    indices, states, drift, errors, *rest = entry
    expect = dict(zip(names, rest[: len(names)], strict=True))
    digests = rest[-1] + 0j if len(rest) > len(names) and not np.isnan(rest[-1]).all() else None
    return PointArrays(indices, states, drift, errors, expect, digests)


class SweepWriter(Appender):
    """Commits each point as it comes, or several together where they come fast."""

    def begin(self, request: Request, exists: bool) -> None:
        self._pending, self._due = list[PointArrays](), 0.0
        if exists:
            self.reopen()
        else:
            self.create("sweep", request, [], None, [])

    def add(self, points: PointArrays) -> None:
        self._pending.append(points)
        if time.monotonic() > self._due:
            self.flush()

    def flush(self) -> None:
        if self._pending:
            points = PointArrays.joined(self._pending)
            entry = [*points[:4], *points.expect.values()]
            if points.digests is not None:
                entry.append(points.digests)
            self.last, self._pending = self.committed([entry], None, []), []
            self._due = time.monotonic() + _INTERVAL

    def finish(self, points: PointArrays, shape: tuple[int, ...]) -> None:
        """Replace the journal with plain HDF5. `points` are all of them, in order."""

        def on_axes(rows: Array) -> Array:
            # A sweep without axes keeps one of length 1, since an HDF5 scalar has no checksum.
            return rows.reshape((shape or (1,)) + rows.shape[1:])

        with self.finishing() as (_, writer):
            writer.array("final_states", on_axes(points.final_states))
            writer.array("drift", on_axes(points.drift))
            writer.array("error_estimate", on_axes(points.error_estimate))
            writer.expect({name: on_axes(values) for name, values in points.expect.items()})
            writer.array("digest", on_axes(points.digests_or_nan()))
