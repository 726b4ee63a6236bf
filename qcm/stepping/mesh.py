"""Laying out windows: a few to thousands of steps that are judged together.

A window is taken twice, in its steps and in every two of them as one. So its steps come in equal
pairs, and no pair has a break inside. A mesh works with u = ±t, which always rises.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.scan import Scan
from qcm.stepping.flow import Steps

_SLACK = 1 - 1e-9  # Rounding must not add a step.
_ALIKE = 1.01  # Lengths within this ratio count as equal; the estimate does not feel it.
_OVERRUN = 1.5  # A window takes this many times its steps rather than leave a stub.
_LOOK_AHEAD = 32  # outputs and breaks, over which their spacing is averaged
_BY_PANELS = 0.5  # of the budget follows the panels, for a short pulse needs more than its time


class Window(NamedTuple):
    fine: Steps
    coarse: Steps | None
    outputs: int  # The first so many of the fine stops are outputs.
    longest: float  # step


class Mesh:
    """From `first` to `last`, through the `outputs` and `breaks` that lie in that span."""

    def __init__(
        self, first: float, last: float, outputs: Array, breaks: Array, scan: Scan
    ) -> None:
        self._sign = sign = 1 if last > first else -1
        self.first, self.last, self.length = first, last, abs(last - first)
        self._outputs, self._breaks = sign * outputs, np.sort(sign * breaks)
        self._knots = self._outputs
        if len(breaks) or not len(outputs) or outputs[-1] != last:
            self._knots = np.unique(np.concatenate([self._outputs, self._breaks, [sign * last]]))
        edges = np.concatenate([[min(first, last)], scan.panels.start[1:], [max(first, last)]])
        self._edges, self._longest = sign * edges[::sign], scan.longest_steps[::sign]
        self._flat = scan.is_flat[::sign]
        changes = self._edges[1:-1][self._flat[1:] != self._flat[:-1]]
        self._changes = np.append(changes, self._edges[-1])

    def _panel(self, u: float) -> int:
        return min(int(self._edges.searchsorted(u, "right")), len(self._flat)) - 1

    def panels_left(self, t: float) -> float:
        """As a fraction of all."""
        k = self._panel(u := self._sign * t)
        start, end = self._edges[k : k + 2].tolist()
        return (len(self._flat) - 1 - k + (end - u) / (end - start)) / len(self._flat)

    def work_left(self, t: float) -> float:
        """The measure by which the budget is shared: 1 at the start and 0 at the end."""
        by_time = abs(self.last - t) / self.length
        return by_time + _BY_PANELS * (self.panels_left(t) - by_time)

    def longest_step(self, t: float) -> float:
        """That the coefficients allow."""
        return float(self._longest[self._panel(self._sign * t)])

    def steady_for(self, t: float) -> float:
        """For how long from t the operator is constant, but for jumps."""
        u = self._sign * t
        if not self._flat[self._panel(u)]:
            return 0.0
        return float(self._changes[self._changes.searchsorted(u, "right")] - u)

    def steady_ahead(self, t: float) -> tuple[float, int]:
        """The time for which H is constant in all that is left, and in how many pieces."""
        k = self._panel(u := self._sign * t)
        widths = np.diff(np.maximum(self._edges[k:], u))[self._flat[k:]]
        return float(widths.sum()), len(widths)

    def spacing(self, t: float) -> float:
        """The longest step that the next few outputs and breaks leave room for."""
        u = self._sign * t
        ahead = self._knots[self._knots.searchsorted(u, "right") :][:_LOOK_AHEAD]
        return float(ahead[-1] - u) / len(ahead)

    def window(
        self, t: float, step: float, count: int, frames: int, steady: bool, paired: bool
    ) -> Window:
        """About `count` steps from t, none longer than `step`, past at most `frames` outputs.

        A `steady` window ends where H starts to vary. One that is not `paired` is taken once.
        """
        u = self._sign * t
        outputs = self._outputs[self._outputs.searchsorted(u, "right") :][:frames]
        end = outputs[-1] if len(outputs) == frames else np.inf
        if steady:
            end = min(end, self._changes[self._changes.searchsorted(u, "right")])
        points, counts = self._stretches(u, end, step, count)
        if paired and self._can_pair_across(points, counts, count):
            points, counts = points[: len(counts) // 2 * 2 + 1], counts[: len(counts) // 2 * 2]
        elif paired:
            counts += counts % 2
        if counts[-1] > _OVERRUN * count:  # The last stretch is too long for this window.
            taken = max(2, (count - counts[:-1].sum()) // 2 * 2)
            points[-1] = points[-2] + (points[-1] - points[-2]) * (taken / counts[-1])
            counts[-1] = taken
        return self._steps(points, counts.astype(np.intp), outputs, paired)

    def _stretches(self, u: float, end: float, step: float, count: int) -> tuple[Array, Array]:
        """The points between which steps are equal, and the number of steps between each two."""
        first = self._panel(u)
        limits = np.minimum(self._longest[first : first + count], step)
        edges = self._edges[first : first + len(limits) + 1]
        knots = self._knots[self._knots.searchsorted(u, "right") :][: count + 1]
        end = min(end, edges[-1], knots[-1])
        differ = np.maximum(limits[1:], limits[:-1]) > _ALIKE * np.minimum(limits[1:], limits[:-1])
        if differ.any():
            knots = np.union1d(knots, edges[1:-1][differ])
        points = np.concatenate([[u], knots[knots < end], [end]])
        limits = limits[edges.searchsorted(points[:-1], "right") - 1]
        counts = np.maximum(np.ceil((points[1:] - points[:-1]) / limits * _SLACK), 1)
        enough = min(int(counts.cumsum().searchsorted(count)) + 1, len(counts))
        return points[: enough + 1], counts[:enough]

    def _can_pair_across(self, points: Array, counts: Array, count: int) -> bool:
        """Whether the stretches are all alike, so that a pair may span the output between two."""
        if len(counts) < 2 or counts[0] % 2 == 0 or counts[0] > count or np.ptp(counts):
            return False
        lengths = points[1:] - points[:-1]
        breaks = self._breaks.searchsorted(points[-1]) - self._breaks.searchsorted(
            points[0], "right"
        )
        return bool(breaks == 0 and lengths.max() < _ALIKE * lengths.min())

    def _steps(self, points: Array, counts: Array, outputs: Array, paired: bool) -> Window:
        # The sizes come from the points as they were rounded, or the state's clock would slip.
        ends, sizes = counts.cumsum(), (points[1:] - points[:-1]) / counts
        longest, sizes = float(sizes.max()), sizes.repeat(counts)
        within = np.arange(ends[-1]) - (ends - counts).repeat(counts)
        starts = self._sign * (points[:-1].repeat(counts) + within * sizes)
        sizes *= self._sign
        outputs = outputs[: outputs.searchsorted(points[-1], "right")]
        stops = ends[points.searchsorted(outputs) - 1]
        if not len(stops) or stops[-1] < ends[-1]:
            stops = np.append(stops, ends[-1])
        span = float(self._sign * points[0]), float(self._sign * points[-1])
        coarse = None
        if paired:
            coarse = Steps(starts[::2], sizes[::2] + sizes[1::2], stops[stops % 2 == 0] // 2, *span)
        return Window(Steps(starts, sizes, stops, *span), coarse, len(outputs), longest)
