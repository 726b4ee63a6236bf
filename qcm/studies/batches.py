"""The points of a sweep over the parameters of a small system, computed many at a time."""

from functools import cached_property
from typing import Any

import numpy as np

from qcm.archive.record import PointArrays
from qcm.arrays import Array
from qcm.engine.run import Run
from qcm.linalg.kernels.lanes import LANES
from qcm.models.base import Model
from qcm.studies.faults import catching_own_faults
from qcm.studies.points import Points

_MOST_POINTS = 4096  # in a batch: enough that Python's share of its time is small
_MOST_ENTRIES = 2**21  # in a batch's states at all output times, which then take 32 MB


class Batches:
    """A job for the pool. Batch k has the missing points with k·size ≤ index < (k + 1)·size.

    Its outcome is a list of `PointArrays`. A point that is not in them gets a run of its own.
    """

    holds_functions = False  # If the points do, their batches stay in this process.

    def __init__(self, points: Points, is_missing: Array, size: int) -> None:
        self._points, self._size = points, size
        self._missing = np.packbits(is_missing)  # It is sent to every worker, so it must be small.
        starts = np.arange(0, points.count, size)
        self.indices = np.flatnonzero(np.logical_or.reduceat(is_missing, starts))

    @classmethod
    def of(cls, points: Points, is_missing: Array) -> "Batches | None":
        """Group the missing points, or return None if they cannot run side by side."""
        if np.count_nonzero(is_missing) < 2 or (run := points.shared_run()) is None:
            return None
        stepper, models = run.stepper, run.observables.given.values()
        observes_an_axis = any(
            points.axes.keys() & m.parameters for m in models if isinstance(m, Model)
        )
        gaps = np.diff(run.times)
        is_monotone = len(gaps) and ((gaps > 0).all() or (gaps < 0).all())
        if (
            observes_an_axis
            or stepper.space.is_real
            or not is_monotone
            or (stepper.space.is_mixed and gaps[0] < 0)
        ):
            return None
        if points.options.period or not stepper.engage(run.times.item(-1)).short_runs:
            return None
        size = min(_MOST_ENTRIES // (len(run.times) * stepper.initial.size), _MOST_POINTS)
        return cls(points, is_missing, max(size, LANES))

    def __getstate__(self) -> dict[str, object]:
        """Leave out what each worker prepares for itself."""
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    @cached_property
    def _prepared(self) -> Run:
        run = self._points.shared_run()
        assert run is not None
        run.stepper.engage(run.times.item(-1))
        return run

    def _points_in(self, batch: int) -> Array:
        start, stop = batch * self._size, (batch + 1) * self._size
        bits = np.unpackbits(self._missing[start // 8 : stop // 8 + 1])
        return start + np.flatnonzero(bits[start % 8 :][: self._size])

    def __call__(self, index: int, deadline: float) -> list[PointArrays]:
        return self._solve_what_can_be(self._points_in(index))

    def with_evidence(self, index: int) -> tuple[list[PointArrays], None]:
        return self(index, np.inf), None

    def is_same_problem(self, index: int, evidence: None, outcome: list[PointArrays], /) -> bool:
        return True  # Only batches without functions are sent to other processes.

    def parameters(self, index: int) -> dict[str, Any]:
        return self._points.parameters(int(self._points_in(index)[0]))

    def _solve_what_can_be(self, indices: Array) -> list[PointArrays]:
        """Solve these points, but leave out those that fail, which are found by bisection."""
        with catching_own_faults(self._points.holds_functions), np.errstate(all="ignore"):
            return self._solve(indices)
        if len(indices) <= LANES:
            return []
        first, second = np.array_split(indices, 2)
        return self._solve_what_can_be(first) + self._solve_what_can_be(second)

    def _solve(self, indices: Array) -> list[PointArrays]:
        run, points = self._prepared, self._points
        stepper = run.stepper
        assert stepper.problem.short_runs is not None
        start = stepper.position.x, stepper.inner_space, stepper.inner_norm
        table = points.table(indices)
        frames, errors = stepper.problem.short_runs.many(table, len(indices), run.times, *start)
        if not (is_done := errors < np.inf).any():
            return []
        indices, errors = indices[is_done], errors[is_done]
        frames = stepper.to_user(frames[is_done].reshape(-1, *frames.shape[2:]))
        frames[:: len(run.times)] = stepper.first_frame
        states = stepper.shaped(frames)

        def by_point(values: Array) -> Array:
            return values.reshape(len(indices), len(run.times), *values.shape[1:])

        values = run.observables(np.tile(run.times, len(indices)), frames, states)
        expect = {name: by_point(each) for name, each in values.items()}
        drift, final = by_point(stepper.drift(frames)), by_point(states)[:, -1].copy()
        done = PointArrays(indices, final, drift, errors, expect)
        if stepper.model._conserves:  # A point that drifts is run alone, and so gets its warning.
            done = done.only(~(drift.max(axis=1) > points.options.drift_limit))
        return [points.with_digests(done)] if len(done.indices) else []
