"""The points of a sweep over the parameters of a small system, computed many at a time."""

from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from qcm.archive.record import Point
from qcm.arrays import Array
from qcm.engine.run import Run
from qcm.linalg.kernels.lanes import LANES
from qcm.models.base import Model
from qcm.stepping.together import Together
from qcm.studies.points import Points

_MOST_POINTS = 4096  # Python's time for a batch is then small beside the kernel's.
_MOST_ENTRIES = 2**21  # of a batch's outputs


class Batches:
    """A job for the pool, whose outcomes are index → point. What they lack is run alone."""

    holds_functions = False  # If the points do, their batches stay in this process.

    def __init__(self, points: Points, missing: list[int], size: int) -> None:
        self._points, self._missing, self._size = points, np.array(missing), size
        self.count = -(-len(missing) // size)

    @classmethod
    def of(cls, points: Points, missing: list[int]) -> "Batches | None":
        if len(missing) < 2 or (run := points.common_run()) is None:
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
        return cls(points, missing, max(size, LANES))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    @cached_property
    def _prepared(self) -> tuple[Run, Together]:
        run = self._points.common_run()
        assert run is not None
        stepper = run.stepper
        return run, Together(stepper.model._system, stepper.position.x, run.times, stepper.options)

    def __call__(self, index: int, deadline: float) -> dict[int, Point]:
        return self._sound(self._missing[index * self._size : (index + 1) * self._size])

    def attested(self, index: int) -> tuple[dict[int, Point], None]:
        return self(index, np.inf), None

    def answered_by(self, index: int, evidence: Any, outcome: Any, /) -> bool:
        return True  # Only those without functions go elsewhere.

    def parameters(self, index: int) -> dict[str, Any]:
        return self._points.parameters(int(self._missing[index * self._size]))

    def _sound(self, indices: Array) -> dict[int, Point]:
        """Bisection finds the points that fail. Their own runs will say why."""
        try:
            with np.errstate(all="ignore"):
                return self._solved(indices)
        except Exception:
            if len(indices) <= LANES:
                return {}
        first, second = np.array_split(indices, 2)
        return self._sound(first) | self._sound(second)

    def _solved(self, indices: Array) -> dict[int, Point]:
        (run, together), points = self._prepared, self._points
        frames, errors = together.run(points.table(indices), len(indices))
        if not (is_done := errors < np.inf).any():
            return {}
        indices, errors, stepper = indices[is_done], errors[is_done], run.stepper
        frames = stepper.to_user_basis(frames[is_done].reshape(-1, *frames.shape[2:]))
        frames[:: len(run.times)] = stepper.frames(stepper.initial[None])
        states = stepper.shaped(frames)

        def by_point(values: Array) -> Array:
            return values.reshape(len(indices), len(run.times), *values.shape[1:])

        values = run.observables(np.tile(run.times, len(indices)), frames, states)
        rows = zip(*map(by_point, values.values()), strict=True)
        expect = [dict(zip(values, row, strict=True)) for row in rows] or repeat(values)
        drift, final = by_point(stepper.drift(frames)), by_point(states)[:, -1].copy()
        done = dict(
            zip(indices.tolist(), map(Point, final, drift, errors.tolist(), expect), strict=True)
        )
        if stepper.model._conserves:  # Alone, such a point gets its warning.
            for index in indices[drift.max(axis=1) > points.options.drift_limit].tolist():
                del done[index]
        return points.digested(done)
