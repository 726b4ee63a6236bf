"""Cutting a run into windows: a few to thousands of steps that are judged together.

A window is taken twice, in its steps and in every two of them as one. So its steps come in equal
pairs, and no pair has a jump inside. A route works with u = ±t, which always rises.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.scan import Landscape
from qcm.stepping.flow import Steps

_SLACK = 1 - 1e-9  # Rounding must not add a step.


class Window(NamedTuple):
    fine: Steps
    coarse: Steps
    outputs: Array | slice  # the fine stops that are outputs
    shared: Array | slice  # the fine stops that are coarse stops too
    longest: float  # step


class Route:
    def __init__(self, times: Array, breaks: Array, landscape: Landscape) -> None:
        self._sign = sign = 1 if times[-1] > times[0] else -1
        self.length = float(abs(times[-1] - times[0]))
        self._outputs, self._breaks = sign * times[1:], np.sort(sign * breaks)
        self._knots = np.union1d(self._outputs, self._breaks) if len(breaks) else self._outputs
        self._edges, self._longest = sign * landscape.edges[::sign], landscape.longest[::sign]
        self._flat = np.isinf(self._longest)
        changes = self._edges[1:-1][self._flat[1:] != self._flat[:-1]]
        self._changes = np.append(changes, self._edges[-1])

    def _panel(self, u: float) -> int:
        return int(self._edges.searchsorted(u, "right")) - 1

    def steady_for(self, t: float) -> float:
        """For how long from t the operator is constant, but for jumps."""
        u = self._sign * t
        if not self._flat[self._panel(u)]:
            return 0.0
        return float(self._changes[self._changes.searchsorted(u, "right")] - u)

    def spacing(self, t: float) -> float:
        """The longest step that the next few outputs and jumps leave room for."""
        u = self._sign * t
        ahead = self._knots[self._knots.searchsorted(u, "right") :][:32]
        return float(ahead[-1] - u) / len(ahead)

    def window(
        self, t: float, step: float, count: int, frames: int, steady: bool, stiff: bool
    ) -> Window:
        """About `count` steps from t, none longer than `step`, past at most `frames` outputs.

        A `steady` window ends where H starts to vary. A `stiff` one has spare stops: at any single
        one, the lost phases of the two runs might agree by chance.
        """
        u = self._sign * t
        first = self._panel(u)
        limits = np.minimum(self._longest[first : first + count], step)
        edges = self._edges[first : first + len(limits) + 1]
        outputs = self._outputs[self._outputs.searchsorted(u, "right") :][:frames]
        knots = self._knots[self._knots.searchsorted(u, "right") :][: count + 1]
        end = min(edges[-1], outputs[-1], knots[-1])
        if steady:
            end = min(end, self._changes[self._changes.searchsorted(u, "right")])
        cuts = edges[1:-1][np.abs(limits[1:] - limits[:-1]) > 1e-6 * limits[1:]]
        if len(cuts):
            knots = np.union1d(knots, cuts)
        points = np.concatenate([[u], knots[knots < end], [end]])
        lengths = points[1:] - points[:-1]
        counts = np.ceil(lengths / limits[edges.searchsorted(points[:-1], "right") - 1] * _SLACK)

        stretches = min(int(counts.cumsum().searchsorted(count)) + 1, len(counts))
        if self._pair_off(points[: stretches + 1], counts[:stretches], count):
            stretches -= stretches % 2
        else:
            counts += counts % 2
        points, counts = points[: stretches + 1], counts[:stretches]
        sizes = lengths[:stretches] / counts
        if counts[-1] > 1.5 * count:  # The last stretch is too long for this window.
            counts[-1] = max(2, (count - counts[:-1].sum()) // 2 * 2)
            points[-1] = points[-2] + counts[-1] * sizes[-1]
        return self._steps(points, counts.astype(np.intp), sizes, outputs, stiff)

    def _pair_off(self, points: Array, counts: Array, count: int) -> bool:
        """Whether the stretches are all alike, so that a pair may span the output between two."""
        if (
            len(counts) < 2
            or counts[0] % 2 == 0
            or counts[0] > count
            or (counts != counts[0]).any()
        ):
            return False
        lengths = points[1:] - points[:-1]
        jumps = self._breaks.searchsorted(points[-1]) - self._breaks.searchsorted(
            points[0], "right"
        )
        return bool(jumps == 0 and lengths.max() < 1.01 * lengths.min())

    def _steps(
        self, points: Array, counts: Array, sizes: Array, outputs: Array, stiff: bool
    ) -> Window:
        ends = counts.cumsum()
        longest, sizes = float(sizes.max()), sizes.repeat(counts)
        within = np.arange(ends[-1]) - (ends - counts).repeat(counts)
        starts = self._sign * (points[:-1].repeat(counts) + within * sizes)
        sizes *= self._sign
        outputs = outputs[: outputs.searchsorted(points[-1], "right")]
        stops = ends[points.searchsorted(outputs) - 1]
        wanted: Array | slice = slice(len(stops))
        if stiff and len(stops) < 8:
            spare = 2 * np.ceil(ends[-1] / 2 * np.array([0.11, 0.38, 1])).astype(np.intp)
            stops, at_outputs = np.union1d(stops, spare), stops
            wanted = stops.searchsorted(at_outputs)
        elif not len(stops) or stops[-1] < ends[-1]:
            stops = np.append(stops, ends[-1])
        shared = stops % 2 == 0
        span = float(self._sign * points[0]), float(self._sign * points[-1])
        fine = Steps(starts, sizes, stops, *span)
        coarse = Steps(starts[::2], sizes[::2] + sizes[1::2], stops[shared] // 2, *span)
        return Window(fine, coarse, wanted, slice(None) if shared.all() else shared, longest)
