"""Running kets under a lossy H until the squared norm of each falls to a threshold.

That is the event at which a quantum trajectory jumps. The ordinary drivers take the steps, with any
method and under any H, and each ket has its own step control. The time of the event is the root of
log(‖x‖²/threshold), whose slope is minus the rate of decay, so Newton's method finds it in a few
short runs. `power_series` is the shortcut for an H that is not stiff.
"""

import math
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.spaces import ErrorNorm
from qcm.equations.spaces import Kets as KetSpace
from qcm.linalg.kernels.threads import reserving_cores
from qcm.linalg.series.in_time import Kets, Passed
from qcm.stepping.accounting import ErrorTerms
from qcm.stepping.legs import Driver, Goal, Position
from qcm.stepping.problem import Problem

_LEAST_SHARE = 1e-5  # of tol, for the short runs that close in on a root
_ROOT = 1e-4  # of tol: the logarithm of the squared norm over the threshold, at a root
_CLOSEST = 1e-13  # Rounding hides a smaller logarithm.
_MOST_DECAY = 8.0  # the logarithm of the squared norm that one run aims to lose, at most
_UNIT = ErrorNorm(1.0, 1.0)


class Bundle(NamedTuple):
    """Some kets, with what their steps have cost so far."""

    kets: Kets
    errors: Array  # (kets, the fields of `ErrorTerms`)
    steps: Array
    workspace: dict[str, Any]  # for what the mover keeps from one call to the next

    @classmethod
    def of(cls, x: Array, t: Array, output: Array, threshold: Array) -> "Bundle":
        n = len(x)
        kets = Kets(x, t, threshold, np.zeros(n, bool), output, np.full(n, np.inf), np.zeros(n))
        return cls(kets, np.zeros((n, len(ErrorTerms._fields))), np.zeros(n, np.int64), {})


class Mover(Protocol):
    """Moves kets through distinct, rising times. It is never changed, so threads can share it."""

    name: str
    together: int  # the number of kets that are worth moving in one bundle

    def advance(self, bundle: Bundle, waiting: Array) -> Iterator[Passed]:
        """Move some of the `waiting` kets on, and yield the outputs that they pass.

        The next call may write over those.
        """

    def settle(self, bundle: Bundle) -> None:
        """Complete the bundle's errors and steps, once it has gone as far as it will."""


class ByDrivers:
    """The general mover. `decay(t, x)` is the rate at which a unit ket loses its squared norm."""

    together = 1

    def __init__(
        self, problem: Problem, times: Array, decay: Callable[[float, Array], float]
    ) -> None:
        self._problem, self._times, self._decay = problem, times, decay
        self._span = times.item(-1) - times.item(0)
        self._precision = max(_ROOT * (problem.options.tol or 0), _CLOSEST)
        method = problem.options.method
        self.name = method if isinstance(method, str) else method.name

    def advance(self, bundle: Bundle, waiting: Array) -> Iterator[Passed]:
        for k in waiting.tolist():
            yield from self._until_it_falls(bundle, k)

    def settle(self, bundle: Bundle) -> None:
        """The drivers have accounted for each run as it was made."""

    def _until_it_falls(self, bundle: Bundle, k: int) -> Iterator[Passed]:
        """The ket stays before the root, and `beyond` is the earliest time known to be after it."""
        kets, last = bundle.kets, self._times.item(-1)
        start = Position(kets.t.item(k), kets.x[k : k + 1].copy())
        driver = self._problem.driver(KetSpace(), start, _UNIT)
        t, x, gap, beyond = start.t, start.x[0], -math.log(kets.threshold[k]), math.inf
        stride = math.inf  # of the latest step of the search
        while kets.output[k] < len(self._times):
            here, left = kets.t.item(k), -math.log(kets.threshold[k])
            if left <= self._precision or beyond - here <= 4 * EPS * abs(here):
                kets.has_fallen[k] = True
                bundle.errors[k, 0] += abs(left)
                return
            rate = self._decay(t, x) if gap > -math.inf else 0.0
            # Aim just short of the root, for the ket moves only to times before it.
            drop = min(gap - self._precision / 2, _MOST_DECAY)
            aim = t + drop / rate if rate > 0 else math.inf
            if beyond < math.inf and not (here < aim < beyond and abs(aim - t) < stride / 2):
                aim = (here + beyond) / 2
            aim = min(max(aim, math.nextafter(here, math.inf)), last)
            stride = abs(aim - t) if beyond < math.inf else math.inf
            t, x, gap = yield from self._run(driver, bundle, k, aim)
            beyond = t if gap < 0 else beyond

    def _run(
        self, driver: Driver, bundle: Bundle, k: int, aim: float
    ) -> Generator[Passed, None, tuple[float, Array, float]]:
        """Move ket k towards `aim`, but only as far as it is seen to stay above its threshold.

        Return the last time that was looked at, the unit ket there, and log(‖x‖²/threshold).
        """
        kets, times = bundle.kets, self._times
        first, threshold = kets.t.item(k), kets.threshold.item(k)
        outputs = times[kets.output[k] : times.searchsorted(aim, "right")]
        stops = np.concatenate([[first], outputs[outputs < aim], [aim]])
        goal = Goal(stops, max((aim - first) / self._span, _LEAST_SHARE), self._span)
        at, done = Position(first, kets.x[k : k + 1].copy()), 1
        legs, paid = driver.legs(goal, at), bundle.errors[k].copy()
        while at.t != aim:
            with reserving_cores(at.x, not self._problem.equation.needs_blas):
                leg = next(legs)
            bundle.steps[k] += leg.position.steps - at.steps
            at, count = leg.position, len(leg.frames)
            seen = np.append(stops[done : done + count], at.t)
            x = np.concatenate([leg.frames[:, 0], at.x])
            squares = np.vecdot(x, x).real
            x /= np.sqrt(np.where(squares > 0, squares, 1))[:, None]
            above = int(np.append(squares < threshold, True).argmax())
            if above:
                passed = min(above, count, len(outputs) + 1 - done)
                if passed > 0:
                    indices = kets.output[k] + np.arange(passed)
                    yield Passed(
                        x[:passed], np.full(passed, k), indices, threshold / squares[:passed]
                    )
                    kets.output[k] += passed
                kets.t[k], kets.x[k] = seen[above - 1], x[above - 1]
                kets.threshold[k] = threshold / squares[above - 1]
                bundle.errors[k] = paid + at.terms
            done, latest = done + count, min(above, count)
            if above <= count:
                break
        ratio = squares.item(latest) / threshold
        return seen.item(latest), x[latest], math.log(ratio) if ratio else -math.inf
