"""The points of a sweep over the parameters of a small system, computed many at a time."""

from functools import cached_property
from typing import Any

import numpy as np

from qcm.archive.record import PointArrays
from qcm.arrays import Array
from qcm.engine.run import Run
from qcm.linalg.kernels.lanes import LANES
from qcm.models.base import Model
from qcm.stepping.together import Together
from qcm.studies.faults import catching_own_faults
from qcm.studies.points import Points

_MOST_POINTS = 4096  # Python's time for a batch is then small beside the kernel's.
_MOST_ENTRIES = 2**21  # of a batch's outputs


class Batches:
    """A job for the pool. Batch k has the missing points among the k-th `size` of the sweep.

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
        if np.count_nonzero(is_missing) < 2 or (run := points.common_run()) is None:
            return None
        stepper, models = run.stepper, run.observables.given.values()
        varies = any(points.axes.keys() & m.parameters for m in models if isinstance(m, Model))
        gaps = np.diff(run.times)
        is_monotone = len(gaps) and ((gaps > 0).all() or (gaps < 0).all())
        if varies or stepper.is_real or not is_monotone or (stepper.is_mixed and gaps[0] < 0):
            return None
        if not Together.may_serve(stepper.model._system, points.options):
            return None
        size = min(_MOST_ENTRIES // (len(run.times) * stepper.initial.size), _MOST_POINTS)
        return cls(points, is_missing, max(size, LANES))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    @cached_property
    def _prepared(self) -> tuple[Run, Together]:
        run = self._points.common_run()
        assert run is not None
        stepper = run.stepper
        return run, Together(stepper.model._system, stepper.position.x, run.times, stepper.options)

    def _points_in(self, batch: int) -> Array:
        start, stop = batch * self._size, (batch + 1) * self._size
        bits = np.unpackbits(self._missing[start // 8 : stop // 8 + 1])
        return start + np.flatnonzero(bits[start % 8 :][: self._size])

    def __call__(self, index: int, deadline: float) -> list[PointArrays]:
        return self._sound(self._points_in(index))

    def attested(self, index: int) -> tuple[list[PointArrays], None]:
        return self(index, np.inf), None

    def answered_by(self, index: int, evidence: Any, outcome: Any, /) -> bool:
        return True  # Only those without functions go elsewhere.

    def parameters(self, index: int) -> dict[str, Any]:
        return self._points.parameters(int(self._points_in(index)[0]))

    def _sound(self, indices: Array) -> list[PointArrays]:
        """Bisection finds the points that fail. Their own runs will say why."""
        with catching_own_faults(self._points.holds_functions), np.errstate(all="ignore"):
            return self._solved(indices)
        if len(indices) <= LANES:
            return []
        first, second = np.array_split(indices, 2)
        return self._sound(first) + self._sound(second)

    def _solved(self, indices: Array) -> list[PointArrays]:
        (run, together), points = self._prepared, self._points
        frames, errors = together.run(points.table(indices), len(indices))
        if not (is_done := errors < np.inf).any():
            return []
        indices, errors, stepper = indices[is_done], errors[is_done], run.stepper
        frames = stepper.to_user_basis(frames[is_done].reshape(-1, *frames.shape[2:]))
        frames[:: len(run.times)] = stepper.frames(stepper.initial[None])
        states = stepper.shaped(frames)

        def by_point(values: Array) -> Array:
            return values.reshape(len(indices), len(run.times), *values.shape[1:])

        values = run.observables(np.tile(run.times, len(indices)), frames, states)
        expect = {name: by_point(each) for name, each in values.items()}
        drift, final = by_point(stepper.drift(frames)), by_point(states)[:, -1].copy()
        done = PointArrays(indices, final, drift, errors, expect)
        if stepper.model._conserves:  # Alone, such a point gets its warning.
            done = done.only(~(drift.max(axis=1) > points.options.drift_limit))
        return [points.digested(done)] if len(done.indices) else []
