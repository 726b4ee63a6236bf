"""A run so short that planning it would cost more than taking it, as one window.

H must be small and Hermitian, and its coefficients must declare their breaks and bandwidths. The
steps then resolve all of H, so that every assumption of Richardson's estimate holds by design, and
neither a scan nor a choice of method is needed. Whatever does not fit is left to `adaptive`.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from qcm.arrays import EPS, Array, distinct
from qcm.equations.equation import Equation
from qcm.equations.spaces import ErrorNorm, Kets
from qcm.methods import small
from qcm.methods.evidence import richardson
from qcm.methods.exponential import CF5_6
from qcm.stepping.accounting import ErrorTerms
from qcm.stepping.budget import allowance_for
from qcm.stepping.legs import ARRIVED, Driver, Goal, Leg, Position, RecordedSteps, Work
from qcm.stepping.options import Options
from qcm.stepping.times import inside

_LARGEST = 12  # rows
_WORTH = 6e5  # nanoseconds for the fine run, so that both cost about what planning would
_FIXED, _PRODUCTS = 40, 10  # nanoseconds for one exponential, and its products with H
RESOLVED = 1.0  # the most that h·(‖H‖ + bandwidth) is meant to be
SLACK = 1.75  # Up to this h‖H‖, the weight for step resonance stays below Richardson's estimate.
ERROR_CONSTANT = 3e-6  # The estimate for one step is about this times (h·(‖H‖ + bandwidth))⁷.
_UNEVEN = 4  # A pulse this much stronger than was thought needs steps of its own.
_TRIES, RETRY = 3, 8  # A second try aims this much lower than the first has shown it must.


def polynomial_rate(degree: int, width: Any) -> Any:
    """The frequency that a polynomial is as hard to follow as, in a stretch of this width.

    Up to degree 7, step doubling measures the whole error of Gauss's rule with three nodes.
    """
    return 2 * degree / width * (degree > 7)


class ShortRuns:
    def __init__(self, system: Equation, options: Options) -> None:
        self._system, self.tol, traits = system, options.tol or 0.0, system.traits
        self._terms, self._longest = system.operators.stack(), options.max_step or math.inf
        marks = [times for times in (options.breakpoints, traits.jumps, traits.peaks) if len(times)]
        self._marks = distinct(*marks) if marks else None
        self._bandwidth = 0.0 if marks else float(system.bandwidth(np.zeros(1))[0])
        # Half the width of the spectrum: as it was last seen, or with every coefficient 1.
        self.radius = small.sizes_of(self._terms, np.ones((len(self._terms), 9)))[1]

    @staticmethod
    def of(system: Equation, options: Options) -> "ShortRuns | None":
        is_plain = options.method == "auto" and options.quadrature is None
        is_small = system.hermitian and system.dim <= _LARGEST and len(system.labels) > 0
        is_fit = options.tol and is_plain and is_small and not system.traits.opaque
        return ShortRuns(system, options) if is_fit else None

    def _knots(self, times: Array) -> tuple[Array, Any, float]:
        """The times that steps must land on, the bandwidth between each two, and the highest."""
        first, last, degree = times[0], times[-1], self._system.traits.degree
        if self._marks is None:
            highest = self._bandwidth + polynomial_rate(degree, abs(last - first))
            return times, highest, highest
        low, high = self._marks.searchsorted(sorted((first, last)))
        if len(marks := inside(first, last, self._marks[low:high])):
            times = distinct(times, marks)[:: 1 if last > first else -1].copy()
        bandwidth = self._system.bandwidth((times[1:] + times[:-1]) / 2)
        if polynomial_rate(degree, 1.0):
            edges = distinct(marks, times[[0, -1]])
            widths = np.diff(edges)[
                edges.searchsorted(np.minimum(times[1:], times[:-1]), "right") - 1
            ]
            bandwidth += polynomial_rate(degree, widths)
        return times, bandwidth, float(bandwidth.max())

    def run(
        self, times: Array, x: Array, allowance: float, run: "ShortFirst"
    ) -> tuple[Array, ErrorTerms, RecordedSteps] | None:
        """The states at `times` after the first, their error, and the steps; None if it fails."""
        (knots, bandwidth, highest), first, last = (
            self._knots(times),
            times[0].item(),
            times[-1].item(),
        )
        length, constant, gaps = abs(last - first), ERROR_CONSTANT, np.abs(knots[1:] - knots[:-1])
        entries = self._system.dim**2 * (len(self._terms) + _PRODUCTS * len(x))
        most = _WORTH / (small.MAPS * (_FIXED + entries))  # steps
        for _ in range(_TRIES):
            assumed = run.radius + 1 / length
            z = min((allowance / (constant * length * (assumed + highest))) ** (1 / 6), RESOLVED)
            wanted = gaps * ((bandwidth + assumed) / z + 1 / self._longest)
            pairs, nodes = small.nodes_of(knots, wanted, most)
            if not len(nodes):
                return None
            g = self._system.weights(nodes)
            run.space.notice(self._system, g)
            norm, run.radius, travel = small.sizes_of(self._terms, g)
            if z * run.radius > SLACK * RESOLVED * assumed:
                if knots is not times and run.radius > _UNEVEN * assumed:
                    break
                continue
            frames, difference = small.step_twice(self._terms, g, knots, pairs, x)
            steps = 2 * len(nodes) // 9
            truncation = richardson(difference / run.norm.spectral, 6)
            arithmetic = EPS * (steps * small.MAPS + length * norm)
            clock = EPS * max(abs(first), abs(last)) * travel
            if truncation + arithmetic + clock <= allowance:
                frames = frames if knots is times else frames[np.isin(knots[1:], times)]
                taken = RecordedSteps(self._system, CF5_6, knots, 2 * pairs, "paired", {})
                return frames, ErrorTerms(truncation, 0.0, arithmetic, clock), taken
            if 2 * (arithmetic + clock) > allowance:
                break
            constant *= RETRY * truncation / allowance
        return None


class ShortFirst:
    """A driver that tries a short run, and otherwise makes the `general` driver."""

    def __init__(
        self, short: ShortRuns, space: Kets, norm: ErrorNorm, general: Callable[[], Driver]
    ) -> None:
        self._short, self._general = short, cache(general)
        self.space, self.norm, self.radius = space, norm, short.radius

    def legs(self, goal: Goal, at: Position) -> Iterator[Leg]:
        allowance = allowance_for(goal, at, self._short.tol)
        if goal.times[0] != at.t or not (
            done := self._short.run(goal.times, at.x, allowance, self)
        ):
            return self._general().legs(goal, at)
        frames, errors, record = done
        count = int(record.counts.sum())
        work = Work(small.NAME, small.SOLVER, count, (count + count // 2) * small.MAPS)
        error = at.error + errors.truncation + errors.floor
        at = at.advanced(goal.times.item(-1), frames[-1], errors, work)._replace(error=error)
        return iter([Leg(frames, at, ARRIVED, record)])
