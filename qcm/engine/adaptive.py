"""Steps chosen so that the global error stays within a tolerance.

A unitary flow carries an error along without changing its size, so the errors of the windows at
most add up, and each may spend the share of the budget that its length earns. A flow that can
amplify errors is rehearsed first, to learn how much smaller the budget must be.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.coefficients.scan import Landscape, scan
from qcm.engine import auto, estimate
from qcm.engine.flow import Flow, Leg, Position, Snapshot, inside
from qcm.engine.methods import method_for
from qcm.engine.options import Options
from qcm.engine.product import Method, Mode
from qcm.engine.route import Route, Window
from qcm.linalg.norms import frobenius
from qcm.linalg.rational import SingularMapError

_OVERHEAD = 2e5  # nanoseconds of Python for each window
_LONGEST_WINDOW = 5e8  # nanoseconds
_AIM = 0.7  # of a window's allowance
_STALLED = 300  # windows in a row at a pace that would never arrive


class _Trial(NamedTuple):
    frames: Array
    difference: Array  # between fine and coarse, at the end
    error: float
    rounding: float


class _Budget:
    """Shares out `total` over time. Errors are relative to the first state."""

    def __init__(self, total: float) -> None:
        self.spent = 0.0
        self._total, self._favours = total, 0

    def allowance(self, length: float, left: float) -> tuple[float, float]:
        """What a window should spend, and the most that it may."""
        rest = max(0.95 * self._total - self.spent, 0.0)
        share = rest * min(length / left, 1.0)
        # A sudden transient takes no time but needs some error. These favours sum to 5 %.
        favour = 1e-3 * self._total / (1 + self._favours / 49) ** 2
        return max(share, favour), max(min(4 * share, share + 0.3 * (rest - share)), favour)

    def spend(self, error: float, length: float, left: float) -> None:
        self._favours += error * left > (0.95 * self._total - self.spent) * length
        self.spent += error


class AdaptiveSteps:
    def __init__(self, flow: Flow, options: Options, scale: estimate.Scale) -> None:
        assert options.tol is not None
        self._flow, self._options, self._scale, self._tol = flow, options, scale, options.tol
        self._choosers: dict[bool, auto.Chooser] = {}
        self._tally: Counter[tuple[str, str]] = Counter()
        self._carried: Array | None = None  # the error as a vector, where the flow can amplify it
        self._lossy = not flow.system.conserved

    def legs(self, times: Array, position: Position, share: float, span: float) -> Iterator[Leg]:
        """From `position` through the `times` beyond it, to an error of `share` of the tolerance.

        `span` is the length of the whole run, which sets how finely the coefficients are scanned.
        """
        system, first, last = self._flow.system, position.t, float(times[-1])
        times = np.concatenate([[first], inside(first, last, times), [last]])
        budget = max(
            share * self._tol - position.error, 1e-3 * self._tol * abs(last - first) / span
        )
        breaks = inside(first, last, np.append(self._options.breakpoints, system.traits.jumps))
        landscape = self._scan(first, last, breaks, span)
        route = Route(times, np.append(breaks, landscape.jumps), landscape)
        doubt = float(landscape.doubts.sum())
        position, budget = position._replace(error=position.error + doubt), budget - doubt
        if position.method:
            self._tally[position.method, position.solver] += 0 if self._tally else position.steps
        if self._may_amplify(landscape, last - first):
            return self._rehearsed(route, last, position, budget)
        return self._march(route, last, position, budget)

    def _scan(self, first: float, last: float, breaks: Array, span: float) -> Landscape:
        system = self._flow.system
        edges = np.unique(
            np.concatenate([[first, last], breaks, inside(first, last, system.traits.peaks)])
        )
        if not system.labels:  # H = 0
            none = np.zeros(0)
            return Landscape(edges[[0, -1]], np.array([np.inf]), none, none, none, none)
        threshold = 1e-3 * min(self._tol, 1e-4) / span
        landscape = scan(system.signals, edges, span, threshold, system.traits.opaque)
        if landscape.doubts.max(initial=0) > max(self._tol, 1e-6):
            t = landscape.jumps[landscape.doubts.argmax()]
            label = system.labels[np.maximum(-landscape.low, landscape.high).argmax()]
            raise ValueError(f"{label} is singular near t = {t:.9g}: no step can resolve it")
        return landscape

    def _may_amplify(self, landscape: Landscape, duration: float) -> bool:
        system = self._flow.system
        if system.hermitian or system.may_gain_unseen:
            return system.may_gain_unseen
        operators = system.operators
        ends = np.array([landscape.low, landscape.high])[:, : operators.count] / operators.norms
        gains = np.array([operators.bounds.low_gain, operators.bounds.high_gain])
        return bool((duration * ends[:, None] * gains).max(axis=(0, 1)).sum() > 0.01)

    def _rehearsed(self, route: Route, last: float, at: Position, budget: float) -> Iterator[Leg]:
        """Repeat the run unseen, with a smaller budget each time, until its error fits."""
        start, wanted = at, budget
        carried = np.zeros_like(at.x) if self._carried is None else self._carried
        for _ in range(3):
            self._carried, previous = carried, at.error - start.error
            for leg in self._march(route, last, start, budget, rehearsal=True):
                at = leg.position
                yield Leg(leg.frames[:0], start)  # Time for a progress bar or a deadline.
            start, error = start._replace(maps=at.maps), at.error - start.error
            if error <= 0.8 * wanted or (previous and error > previous / 2):
                break
            budget *= 0.3 * wanted / error
        self._carried = carried
        yield from self._march(route, last, start, budget)

    def _chooser(self, steady: bool, snapshot: Snapshot, x: Array, left: float) -> auto.Chooser:
        if steady not in self._choosers:
            if self._options.method != "auto":
                candidates = [auto.Candidate(method_for(self._options.method))]
            else:
                candidates = (auto.for_steady if steady else auto.for_varying)(
                    self._tol, self._lossy
                )
            operators, weights = snapshot.family.operators, snapshot.weights
            moved = operators.apply(weights, float(weights @ operators.survey(x)[0]), x)
            spread = float(frobenius(moved)) / (float(frobenius(x)) or 1)
            # Steps that cost less than a window's overhead might as well be short.
            free = _OVERHEAD / self._flow.step_cost(candidates[0].method, snapshot, 0.0)
            pace = 1 / max(spread, max(free * (not steady), 2) / left)
            self._choosers[steady] = auto.Chooser(candidates, self._flow, pace)
        return self._choosers[steady]

    def _plan(
        self, route: Route, at: Position, snapshot: Snapshot, last: float
    ) -> tuple[auto.Chooser, Method, Window, bool]:
        left, limit = abs(last - at.t), self._options.max_step or math.inf
        spacing, steady_for = min(route.spacing(at.t), limit), route.steady_for(at.t)
        known = self._choosers.get(False)
        # A short calm is not worth a window of its own.
        steady = self._options.method == "auto" and steady_for > min(
            0.99 * left, 30 * min(known.pace, spacing) if known else 0.01 * left
        )
        chooser = self._chooser(steady, snapshot, at.x, left)
        backwards = math.copysign(1, at.t - last) * snapshot.weights
        loss = max(float(snapshot.family.operators.gain(backwards)), 0) if self._lossy else 0.0
        method, step, cost = chooser.choose(snapshot, spacing, loss)
        count = min(max(8 * _OVERHEAD / cost, 8), 4096, max(_LONGEST_WINDOW / cost, 2))
        if (step := min(step, limit)) < 4 * EPS * abs(at.t) or step < 1e-300:
            raise _hopeless(at.t, step)
        window = route.window(at.t, step, int(count) // 2 * 2, self._flow.most_frames, steady)
        return chooser, method, window, steady

    def _march(
        self, route: Route, last: float, at: Position, total: float, rehearsal: bool = False
    ) -> Iterator[Leg]:
        budget, before, stalled = _Budget(total), at.error, 0
        snapshot = self._flow.snapshot(at.t + 1e-6 * (last - at.t))
        while at.t != last:
            chooser, method, window, steady = self._plan(route, at, snapshot, last)
            count, left = len(window.fine.sizes), abs(last - at.t)
            length = abs(window.fine.last - at.t)
            allowance, most = budget.allowance(length, left)
            exact = steady and method.response.rational is None
            with np.errstate(over="ignore", invalid="ignore"):
                trial, snapshot = self._try(method, window, at.x, allowance, exact)
            at = at._replace(maps=at.maps + (count + count // 2 * (not exact)) * method.maps)

            # Below the rounding, shorter steps would only make things worse.
            noise = 2 * trial.rounding + 8 * EPS
            aim = max(_AIM * allowance - trial.rounding, noise / 2)
            factor = (aim / max(trial.error, 1e-300)) ** (1 / min(method.order, 10))
            accepted = trial.error <= max(most - trial.rounding, noise)
            chooser.learn(window.longest, min(max(factor, 0.1), 4.0 if accepted else 0.9))
            stalled = stalled + 1 if left > 1e11 * window.longest or not accepted else 0
            if stalled > _STALLED:
                raise _hopeless(at.t, window.longest)
            if not accepted:
                continue

            budget.spend(trial.error + trial.rounding, length, left)
            error = before + budget.spent
            if self._carried is not None:
                error = max(error, at.error, self._carry(method, window, trial))
            self._tally[method.name, method.solver] += 0 if rehearsal else count
            leader = self._tally.most_common(1)[0][0]
            x = trial.frames[-1]
            at = Position(window.fine.last, x, error, at.steps + count, at.maps, *leader)
            yield Leg(trial.frames[: window.outputs], at)

    def _try(
        self, method: Method, window: Window, x: Array, allowance: float, exact: bool
    ) -> tuple[_Trial, Snapshot]:
        flow, fine = self._flow, window.fine
        # The coarse run is thrown away, so its series need not reach rounding.
        cut = max(0.003 * allowance / (len(fine.sizes) * method.maps), Mode().cut)
        try:
            coarse = None if exact else flow.run(method, x, window.coarse, Mode(True, cut))
            frames = flow.run(method, x, fine, Mode(True))
        except SingularMapError:
            return _Trial(x, x, math.inf, 0.0), flow.hardest()[0]
        snapshot, travel = flow.hardest()
        size = float(frobenius(frames[-1])) / self._scale.frobenius
        if not size < 1e150:
            if float(frobenius(x)) > 1e120 * self._scale.frobenius:
                raise ValueError(f"the state overflows soon after t = {fine.first:.9g}")
            return _Trial(x, x, math.inf, 0.0), snapshot
        rounding = size * estimate.rounding(method, window, snapshot, travel, frames[-1])
        if coarse is None:
            return _Trial(frames, x, 0.0, rounding), snapshot
        differences = frames[window.shared] - coarse
        error = estimate.truncation(method, window, snapshot, x, differences, self._scale)
        return _Trial(frames, differences[-1], error, rounding), snapshot

    def _carry(self, method: Method, window: Window, trial: _Trial) -> float:
        """Move the error vector through the window and add the window's own; return its size."""
        assert self._carried is not None
        moved = self._flow.run(method, self._carried, window.fine, Mode(True))
        # Rounding points anywhere. No part is let cancel the rest: the estimates are not so good.
        noise = np.random.default_rng(0).standard_normal(moved[-1].shape) + 0j
        carried = moved[-1]
        for part, size in ((trial.difference, trial.error), (noise, trial.rounding)):
            turn = np.exp(1j * np.angle(np.vdot(part, carried)))
            carried = carried + part * (turn * size / (self._scale.relative(part) or 1))
        self._carried = carried
        largest = self._scale.relative(moved[frobenius(moved).argmax()])
        return largest + trial.error + trial.rounding


def _hopeless(t: float, step: float) -> ValueError:
    return ValueError(
        f"the step has shrunk to {step:.3g} at t = {t:.12g}, and the run would never end: "
        "a coefficient is singular or noisy there, or H is too large for this span of time"
    )
