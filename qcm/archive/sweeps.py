"""Archives of a sweep. Until every point is there, each is an entry of the journal."""

import math
import time

import numpy as np

from qcm.archive.appender import Appender
from qcm.archive.hdf5 import Source, writing
from qcm.archive.record import Point, Request

_INTERVAL = 0.1  # seconds: points that come faster share a commit


def read_points(source: Source) -> dict[int, Point]:
    source.expect_content("sweep")
    with source.reading():
        shape = [len(values) for values in source.request.description["over"]["items"].values()]
        if journal := source.journal:
            entries = map(journal.entry, journal.places(journal.latest()))
        else:
            with source.hdf5() as root:
                names = ("final_states", "drift", "error_estimate")
                grids = [
                    *(source.array(root[name]) for name in names),
                    *source.expect(root).values(),
                ]
            count = math.prod(shape)
            flat = (grid.reshape(count, *grid.shape[len(shape) :]) for grid in grids)
            entries = zip(range(count), *flat, strict=True)  # type: ignore[assignment]
        return {
            int(index): Point(
                state, drift, float(error), dict(zip(source.observables, values, strict=True))
            )
            for index, state, drift, error, *values in entries
        }


class SweepWriter(Appender):
    """Commits each point as it comes, or several together where they come fast."""

    def begin(self, request: Request, exists: bool) -> None:
        self._request, self._pending, self._due = request, dict[int, Point](), 0.0
        if exists:
            self.reopen()
        else:
            self.create("sweep", request, [], None, [])

    def add(self, index: int, point: Point) -> None:
        self._pending[index] = point
        if time.monotonic() > self._due:
            self.flush()

    def flush(self) -> None:
        if self._pending:
            entries = [
                [*map(np.asarray, (k, *p[:3])), *p.expect.values()]
                for k, p in self._pending.items()
            ]
            self.last, self._pending = self.committed(entries, None, []), {}
            self._due = time.monotonic() + _INTERVAL

    def finish(self, grid: Point) -> None:
        """Turn the journal into plain HDF5."""
        self.flush()
        with (
            self.claim.replacement() as file,
            writing(file, "sweep", self._request, True) as writer,
        ):
            writer.array("final_states", grid.final_state)
            writer.array("drift", grid.drift)
            writer.array("error_estimate", grid.error_estimate)
            writer.expect(grid.expect)
