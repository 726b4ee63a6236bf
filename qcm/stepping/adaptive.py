"""Steps chosen so that the global error stays within a tolerance.

Window by window: choose a method and a step, take the window, and let the budget judge it.
A flow that can amplify errors is rehearsed first, to learn how much smaller the budget must be.
"""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.norms import frobenius
from qcm.methods.names import method_for
from qcm.methods.product import Method, Mode
from qcm.stepping import auto
from qcm.stepping.budget import Budget
from qcm.stepping.estimate import Estimator, Scale, Trial
from qcm.stepping.flow import Flow, Leg, Position, Snapshot, inside
from qcm.stepping.options import Options
from qcm.stepping.route import Route, Window
from qcm.stepping.terrain import explore

_OVERHEAD = 2e5  # nanoseconds of Python for each window
_WEIGHING = 8  # and of judging it, for each entry of H and further column
_LONGEST_WINDOW = 5e8  # nanoseconds
_STALLED = 300  # windows in a row that fail, or whose pace would never arrive


class AdaptiveSteps:
    def __init__(self, flow: Flow, options: Options, scale: Scale) -> None:
        assert options.tol is not None
        self._flow, self._options, self._scale, self._tol = flow, options, scale, options.tol
        self._estimator = Estimator(flow, scale)
        self._choosers: dict[bool, auto.Chooser] = {}  # for varying H, and for steady H
        self._tally: Counter[tuple[str, str]] = Counter()
        self._carried: Array | None = None  # the error as a vector, where the flow can amplify it
        self._lossy = not flow.system.conserved

    def legs(self, times: Array, at: Position, share: float, span: float) -> Iterator[Leg]:
        """From `at` through the `times` beyond it, to an error of `share` of the tolerance.

        `span` is the length of the whole run, which sets how finely the coefficients are scanned.
        """
        last = float(times[-1])
        times = np.concatenate([[at.t], inside(at.t, last, times), [last]])
        route, doubt, may_amplify = explore(
            self._flow.system, times, self._options, self._tol, span
        )
        at = at._replace(error=at.error + doubt)
        total = max(share * self._tol - at.error, 1e-3 * self._tol * abs(last - at.t) / span)
        if at.method and not self._tally:
            self._tally[at.method, at.solver] = at.steps
        march = self._rehearse if may_amplify else self._march
        return march(route, last, at, total)

    def _rehearse(self, route: Route, last: float, start: Position, total: float) -> Iterator[Leg]:
        """Repeat the run unseen, with a smaller budget each time, until its error fits."""
        self._estimator.splits_ripple = False
        wanted, previous, carried, tally = total, math.inf, self._carried, self._tally.copy()
        if carried is None:  # An error from before a checkpoint may point anywhere.
            carried = start.error * self._anywhere(start.x)
        for _ in range(3):
            self._carried = carried
            for leg in self._march(route, last, start, total):
                start = start._replace(maps=leg.position.maps)
                yield Leg(leg.frames[:0], start)  # Time for a progress bar or a deadline.
            error = leg.position.error - start.error
            if error <= 0.8 * wanted or error > previous / 2:
                break
            total, previous = total * 0.3 * wanted / error, error
        self._carried, self._tally = carried, tally
        yield from self._march(route, last, start, total)

    def _march(self, route: Route, last: float, at: Position, total: float) -> Iterator[Leg]:
        budget, before, stalled = Budget(total), at.error, 0
        snapshot = self._flow.snapshot(at.t + 1e-6 * (last - at.t))
        while at.t != last:
            left = abs(last - at.t)
            steady = self._is_steady(route, at.t, left)
            chooser = self._chooser(steady, snapshot, at.x, left)
            method, window = self._plan(chooser, route, at.t, last, snapshot, steady)
            count, fraction = len(window.fine.sizes), abs(window.fine.last - at.t) / left
            exact = steady and method.response.rational is None
            with np.errstate(over="ignore", invalid="ignore"):
                trial = self._estimator.attempt(method, window, at.x, budget.share(fraction), exact)
            snapshot, checks = trial.snapshot, 0 if exact else count // 2
            at = at._replace(maps=at.maps + (count + checks) * method.maps)

            accepted, room = budget.judge(trial.errors, fraction)
            chooser.learn(window.longest, accepted, room)
            stalled = stalled + 1 if left > 1e11 * window.longest or not accepted else 0
            if stalled > _STALLED:
                raise _hopeless(at.t, window.longest)
            if not accepted:
                continue

            budget.spend(trial.errors, fraction)
            error = before + budget.spent
            if self._carried is not None:
                error = max(error, at.error, self._carry(self._carried, method, window, trial))
            self._tally[method.name, method.solver] += count
            leader = max(self._tally, key=self._tally.__getitem__)
            at = Position(window.fine.last, trial.end, error, at.steps + count, at.maps, *leader)
            yield Leg(trial.frames[window.outputs], at)

    def _is_steady(self, route: Route, t: float, left: float) -> bool:
        """Whether H stays constant for long enough to be worth a window of its own."""
        if self._options.method != "auto" or not (calm := route.steady_for(t)):
            return False
        usual = self._choosers.get(False)
        return calm > min(
            0.99 * left, 30 * min(usual.pace, route.spacing(t)) if usual else left / 99
        )

    def _chooser(self, steady: bool, snapshot: Snapshot, x: Array, left: float) -> auto.Chooser:
        if steady not in self._choosers:
            if self._options.method == "auto":
                candidates = (auto.for_steady if steady else auto.for_varying)(
                    self._tol, self._lossy
                )
            else:
                candidates = [auto.Candidate(method_for(self._options.method))]
            family, weights = snapshot
            moved = family.operators.apply(weights, float(weights @ family.survey(x)[0]), x)
            spread = float(frobenius(moved)) / (float(frobenius(x)) or 1)
            # Steps that cost less than a window's overhead might as well be short.
            free = _OVERHEAD / self._flow.step_cost(candidates[0].method, snapshot, 0.0)
            pace = 1 / max(spread, max(free * (not steady), 2) / left)
            self._choosers[steady] = auto.Chooser(candidates, self._flow, pace)
        return self._choosers[steady]

    def _plan(
        self,
        chooser: auto.Chooser,
        route: Route,
        t: float,
        last: float,
        snapshot: Snapshot,
        steady: bool,
    ) -> tuple[Method, Window]:
        limit, loss = self._options.max_step or math.inf, 0.0
        if self._lossy:  # What the reversed flow would gain.
            reverse = math.copysign(1, t - last) * snapshot.weights
            loss = max(float(snapshot.family.operators.gain(reverse)), 0.0)
        method, step, cost = chooser.choose(snapshot, min(route.spacing(t), limit), loss)
        if (step := min(step, limit)) < 4 * EPS * abs(t) or step < 1e-300:
            raise _hopeless(t, step)
        # A window that is a small part of the run can borrow from the rest, and is seldom wasted.
        family = snapshot.family
        overhead = _OVERHEAD + _WEIGHING * len(family.operators.row) * (family.columns - 1)
        worth = min(chooser.trust * overhead / cost, route.length / 6 / step)
        worth = min(max(worth, 4 * _OVERHEAD / cost), 4096)
        count = int(min(max(worth, 8), max(_LONGEST_WINDOW / cost, 2))) // 2 * 2
        stiff = 2 * step * snapshot.radius > method.response.resolved(count)
        return method, route.window(t, step, count, self._flow.most_frames, steady, stiff)

    def _anywhere(self, like: Array) -> Array:
        """A generic direction, of relative size 1."""
        noise = np.random.default_rng(0).standard_normal(like.shape) + 0j
        return noise / self._scale.relative(noise)

    def _carry(self, carried: Array, method: Method, window: Window, trial: Trial) -> float:
        """Move the error vector through the window and add the window's own; return its size."""
        moved = self._flow.run(method, carried, window.fine, Mode(True))
        carried, (truncation, _, rounding) = moved[-1], trial.errors
        for part, size in ((trial.difference, truncation), (self._anywhere(carried), rounding)):
            # The estimates are not good enough to let one part cancel another.
            turn = np.exp(1j * np.angle(np.vdot(part, carried)))
            carried = carried + part * (turn * size / (self._scale.relative(part) or 1))
        self._carried = carried
        return self._scale.relative(moved[frobenius(moved).argmax()]) + truncation + rounding


def _hopeless(t: float, step: float) -> ValueError:
    return ValueError(
        f"the step has shrunk to {step:.3g} at t = {t:.12g}, and the run would never end: "
        "a coefficient is singular or noisy there, or H is too large for this span of time"
    )
