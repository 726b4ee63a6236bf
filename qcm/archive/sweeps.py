"""Archives of a sweep. Until every point is there, each is an entry of the journal."""

import math
import time
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from qcm.archive.appender import Appender
from qcm.archive.hdf5 import Source
from qcm.archive.record import Point, Request

_INTERVAL = 0.1  # seconds: points that come faster share a commit


def read_points(source: Source) -> dict[int, Point]:
    with closing(source), source.reading():
        source.expect_content("sweep")
        entries: Iterable[Sequence[Any]]
        if source.journal_place:
            journal = source.journal()
            entries = map(journal.entry, journal.places(journal.latest()))
        else:
            entries = _read_datasets(source)
        return {int(index): _point(source.observables, *rest) for index, *rest in entries}


def _read_datasets(source: Source) -> Iterable[Sequence[Any]]:
    shape = [len(values) for values in source.request.description["over"]["items"].values()]
    with source.hdf5() as root:
        grids = [source.array(root[name]) for name in ("final_states", "drift", "error_estimate")]
        grids += source.expect(root).values()
        if "digest" in root:
            grids.append(source.array(root["digest"]))
    count = math.prod(shape)
    flat = (grid.reshape(count, *grid.shape[len(shape) :]) for grid in grids)
    return zip(range(count), *flat, strict=True)


def _point(names: list[str], state: Any, drift: Any, error: Any, *values: Any) -> Point:
    """A digest follows the observables, except in what the first release wrote."""
    digest = complex(values[-1]) if len(values) > len(names) else np.nan
    expect = dict(zip(names, values[: len(names)], strict=True))
    return Point(state, drift, float(error), expect, digest=digest)


class SweepWriter(Appender):
    """Commits each point as it comes, or several together where they come fast."""

    def begin(self, request: Request, exists: bool) -> None:
        self._pending, self._due = dict[int, Point](), 0.0
        if exists:
            self.reopen()
        else:
            self.create("sweep", request, [], None, [])

    def add(self, points: dict[int, Point]) -> None:
        self._pending |= points
        if time.monotonic() > self._due:
            self.flush()

    def flush(self) -> None:
        if self._pending:
            entries = [
                [*map(np.asarray, (k, *p[:3])), *p.expect.values(), np.asarray(p.digest)]
                for k, p in self._pending.items()
            ]
            self.last, self._pending = self.committed(entries, None, []), {}
            self._due = time.monotonic() + _INTERVAL

    def finish(self, grid: Point) -> None:
        """Turn the journal into plain HDF5."""
        with self.finishing() as (_, writer):
            writer.array("final_states", grid.final_state)
            writer.array("drift", grid.drift)
            writer.array("error_estimate", grid.error_estimate)
            writer.expect(grid.expect)
            writer.array("digest", np.asarray(grid.digest))
