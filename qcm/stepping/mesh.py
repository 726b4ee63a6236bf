"""Laying out windows: a few to thousands of steps that are judged together.

A window is taken twice, in its steps and in every two of them as one. So its steps come in equal
pairs. Steps land on every *knot*, which is an output or a *break*: a time at which a coefficient or
one of its derivatives jumps. No pair has a break inside. The scan of the coefficients has also cut
time into *panels*, each with a longest step. A mesh works with u = ±t, which always rises.
"""

import math
from bisect import bisect
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array, distinct
from qcm.coefficients.scan import Scan
from qcm.linalg.kernels.jit import kernel, routine
from qcm.methods.base import Method
from qcm.stepping.flow import Steps

_SLACK = 1 - 1e-9  # Rounding must not add a step.
_ALIKE = 1.01  # Lengths within this ratio count as equal; the estimate does not feel it.
_OVERRUN = 0.5  # A window takes this part of its steps more, rather than leave a stub.
_FAR = 32  # windows: a stretch so long has steps that its end does not round down
_JUST_AFTER = 1e-9  # of the time left
_LOOK_AHEAD = 32  # outputs and breaks, over which their spacing is averaged
_BY_PANELS = 0.5  # of the budget follows the panels, for a short pulse needs more than its time


class Window(NamedTuple):
    steps: Steps  # the fine ones, and after them the coarse; the stops are the fine run's
    fine: int  # steps
    coarse_stops: Array | None  # None if the window is taken once
    outputs: int  # The first so many of the fine stops are outputs.
    longest: float  # step
    points: Array  # between each two of which the fine steps are equal
    counts: Array


class Place(NamedTuple):
    """A time, and where it lies in a mesh."""

    t: float
    u: float
    panel: int
    knot: int  # the first beyond it
    next_break: float
    panels_left: float  # as a fraction of all
    work_left: float  # the measure by which the budget is shared: 1 at the start and 0 at the end


class Mesh:
    """From `first` to `last`, through the `outputs` and `breaks` that lie in that span."""

    def __init__(
        self, first: float, last: float, outputs: Array, breaks: Array, scan: Scan
    ) -> None:
        self.direction = sign = 1 if last > first else -1
        self.first, self.last, self.length = first, last, abs(last - first)
        self._outputs, rising = sign * outputs, distinct(sign * breaks)
        self.breaks, self._knots = sign * rising, self._outputs
        if len(breaks) or not len(outputs) or outputs[-1] != last:
            self._knots = distinct(self._outputs, rising, np.array([sign * last]))
        edges = np.concatenate([[min(first, last)], scan.panels.start[1:], [max(first, last)]])
        self._edges, self._longest = sign * edges[::sign], scan.longest_steps[::sign].copy()
        self._flat = scan.is_flat[::sign]
        # Lists are searched faster than arrays, and these two are never long.
        self._edge_list, self._break_list = self._edges.tolist(), [*rising.tolist(), math.inf]

    def place(self, t: float) -> Place:
        u, edges, panels = self.direction * t, self._edge_list, len(self._flat)
        k = min(bisect(edges, u), panels) - 1
        by_panels = (panels - 1 - k + (edges[k + 1] - u) / (edges[k + 1] - edges[k])) / panels
        by_time = abs(self.last - t) / self.length
        knot = int(self._knots.searchsorted(u, "right"))
        next_break = self._break_list[bisect(self._break_list, u)]
        return Place(
            t, u, k, knot, next_break, by_panels, by_time + _BY_PANELS * (by_panels - by_time)
        )

    @cached_property
    def _changes(self) -> Array:
        """Where H starts or stops varying, and the end."""
        return self._edges[1:][np.concatenate([self._flat[1:] != self._flat[:-1], [True]])]

    def plateau_end(self, here: Place) -> float:
        """Return the u at which a constant H starts to vary."""
        return float(self._changes[self._changes.searchsorted(here.u, "right")])

    def just_after(self, t: float) -> float:
        """Return a time at which to read H for a plan, clear of any jump at t."""
        return t + _JUST_AFTER * (self.last - t)

    def longest_step(self, here: Place) -> float:
        """Return the longest step that the coefficients allow."""
        return self._longest.item(here.panel)

    def constant_for(self, here: Place) -> float:
        """Return for how long H stays constant, but for jumps."""
        return self.plateau_end(here) - here.u if self._flat[here.panel] else 0.0

    def constant_ahead(self, here: Place) -> tuple[float, int]:
        """Return the time for which H is constant in all that is left, and in how many pieces."""
        widths = np.diff(np.maximum(self._edges[here.panel :], here.u))[self._flat[here.panel :]]
        return float(widths.sum()), len(widths)

    def spacing(self, here: Place) -> float:
        """Return the longest step that the next few knots leave room for."""
        count = min(_LOOK_AHEAD, len(self._knots) - here.knot)
        return (self._knots.item(here.knot + count - 1) - here.u) / count

    def has_jumps(self, here: Place) -> bool:
        """Return whether the next knot is a break."""
        return here.next_break <= self._knots.item(here.knot)

    def window(
        self,
        here: Place,
        step: float,
        count: int,
        frames: int,
        horizon: float,
        decays: bool,
        method: Method,
    ) -> Window:
        """Lay about `count` steps, none longer than `step`, past at most `frames` outputs.

        The window ends by u = `horizon` at the latest. Where an error `decays` from
        one output to the next, each output is the end of a pair.
        """
        u, k, is_paired = here.u, here.panel, method.check == "paired"
        outputs = self._outputs[self._outputs.searchsorted(u, "right") :][:frames]
        end = outputs.item(-1) if len(outputs) == frames else self._edge_list[-1]
        end = min(end, horizon)
        # A step with more nodes than three may cover more of a panel.
        limits = self._longest[k:] * (method.alphas / 3) if method.alphas > 3 else self._longest[k:]
        knots, ends = self._knots[here.knot :], self._edges[k + 1 :]
        points, counts = _stretches(u, end, step, count, knots, ends, limits)
        next_break = u if decays else here.next_break
        starts, sizes, stops, coarse_stops, fine, passed, last, longest, points, counts = _steps(
            points, counts, count, outputs, next_break, is_paired, self.direction
        )
        steps = Steps(starts, sizes, stops, here.t, last)
        return Window(
            steps, fine, coarse_stops if is_paired else None, passed, longest, points, counts
        )


@kernel
def _stretches(
    u: float, end: float, step: float, count: int, knots: Array, ends: Array, longest: Array
) -> tuple[Array, Array]:
    """Return the points between which steps are equal, and the number of steps between each two.

    `ends` and `longest` are those of the panels from u on.
    """
    points, counts = np.empty(count + 1), np.empty(count)
    points[0], made, total, knot, panel = u, 0, 0.0, 0, 0
    while total < count and u < end:
        limit, target = min(longest[panel], step), min(knots[knot], end)
        while ends[panel] < target and ends[panel] - u < _FAR * count * limit:
            following = min(longest[panel + 1], step)
            if max(limit, following) > _ALIKE * min(limit, following):
                break
            panel += 1
        target = min(target, ends[panel])
        counts[made] = max(np.ceil((target - u) / limit * _SLACK), 1.0)
        total, made, u = total + counts[made], made + 1, target
        points[made], knot, panel = u, knot + (u == knots[knot]), panel + (u == ends[panel])
    return points[: made + 1], counts[:made]


@routine
def _can_pair_across(points: Array, counts: Array, count: int, next_break: float) -> bool:
    """Return whether the stretches are alike, so that a pair may span the output between two."""
    shortest, longest, is_alike = np.inf, 0.0, True
    for k in range(len(counts)):
        shortest = min(shortest, points[k + 1] - points[k])
        longest, is_alike = (
            max(longest, points[k + 1] - points[k]),
            is_alike and counts[k] == counts[0],
        )
    is_odd = len(counts) > 1 and counts[0] % 2 == 1 and counts[0] <= count
    return is_odd and is_alike and next_break >= points[-1] and longest < _ALIKE * shortest


@kernel
def _steps(
    points: Array,
    counts: Array,
    count: int,
    outputs: Array,
    next_break: float,
    paired: bool,
    sign: int,
) -> tuple[Array, Array, Array, Array, int, int, float, float, Array, Array]:
    """Cut the stretches into steps, and return the fields of their `Window` and its end."""
    stretches, total = len(counts), 0
    across = paired and _can_pair_across(points, counts, count, next_break)
    stretches -= across and stretches % 2
    for k in range(stretches):
        counts[k] += counts[k] % 2 if paired and not across else 0
        taken = max(2, (count - total) // 2 * 2)
        if k + 1 == stretches and not across and counts[k] > taken + _OVERRUN * count:
            points[k + 1] = points[k] + (points[k + 1] - points[k]) * (taken / counts[k])
            counts[k] = taken
        total += int(counts[k])
    table = np.empty((2, total + paired * total // 2))
    stops, made, passed, longest = np.empty(stretches + 1, np.intp), 0, 0, 0.0
    for k in range(stretches):
        # The sizes come from the points as they were rounded, or the state's clock would slip.
        size = (points[k + 1] - points[k]) / counts[k]
        for i in range(int(counts[k])):
            table[0, made + i], table[1, made + i] = sign * (points[k] + i * size), sign * size
        made, longest = made + int(counts[k]), max(longest, size)
        if passed < len(outputs) and outputs[passed] == points[k + 1]:
            stops[passed], passed = made, passed + 1
    for k in range(table.shape[1] - total):
        table[0, total + k] = table[0, 2 * k]
        table[1, total + k] = table[1, 2 * k] + table[1, 2 * k + 1]
    stops[passed] = total
    stops = stops[: passed + (passed == 0 or stops[passed - 1] < total)]
    coarse_stops, shared = np.empty(len(stops), np.intp), 0
    for stop in stops:
        coarse_stops[shared] = stop // 2
        shared += stop % 2 == 0
    whole = np.empty(stretches, np.intp)
    for k in range(stretches + 1):
        points[k] *= sign
        if k < stretches:
            whole[k] = counts[k]
    coarse_stops, last, points = coarse_stops[:shared], points[stretches], points[: stretches + 1]
    return table[0], table[1], stops, coarse_stops, total, passed, last, longest, points, whole
