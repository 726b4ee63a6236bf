"""Steps chosen so that the global error stays within a tolerance.

Window by window: plan it, take it twice, and let the budget judge the local error. A flow that
can amplify errors is rehearsed first, to learn how much smaller the budget must be.
"""

import math
from collections import Counter
from collections.abc import Generator, Iterator

from qcm.arrays import Array
from qcm.stepping.amplification import CarriedError
from qcm.stepping.budget import Budget
from qcm.stepping.flow import Flow, Leg, Limit, Pace, Position, Snapshot
from qcm.stepping.local_error import Attempt, Scale, Trial
from qcm.stepping.mesh import Mesh
from qcm.stepping.options import Options
from qcm.stepping.planner import OVERHEAD, Plan, Planner, hopeless
from qcm.stepping.sections import Section, Sections

_HARMLESS_GAIN = 0.01  # the logarithm of an amplification that the safety factor covers
_LEAST_ALLOWANCE = 1e-3  # of tol, spread over the run: it goes on when tol is already spent
_BELOW_DOUBT = 0.1  # Steps aim no lower than this part of an error that they cannot remove.
_REHEARSALS = 3
_REHEARSAL_FITS, _REHEARSAL_AIM = 0.8, 0.3  # of the allowance: the real run will differ a little
_MISPLANNED = 4  # A window that would cost so many times its plan is planned again.
_STALLED = 300  # windows in a row that fail, or whose steps would never arrive
_NEVER = 1e11  # steps
_JUST_AFTER = 1e-9  # of a section: where H is read for a plan, clear of a jump at the start


class AdaptiveSteps:
    def __init__(self, flow: Flow, options: Options, scale: Scale) -> None:
        assert options.tol is not None
        self._flow, self._options, self._scale, self._tol = flow, options, scale, options.tol
        self._planner = Planner(flow, options)
        self._tally: Counter[tuple[str, str]] = Counter()  # steps, by method and solver
        self._sources: dict[str, float] = {}  # of the error, before any amplification
        self._gain = 0.0  # the logarithm of a bound on the amplification so far
        self._carried: CarriedError | None = None

    def legs(self, times: Array, at: Position, share: float, span: float) -> Iterator[Leg]:
        """From `at` through the `times` beyond it, to an error of `share` of the tolerance.

        `span` is the length of the whole run, which sets how finely the coefficients are scanned.
        """
        sections = Sections(self._flow.system, times, self._options, span)
        sections.starting_at(at.t)  # Bad input is met now.
        if at.method and not self._tally:
            self._tally[at.method, at.solver] = at.steps
        least = _LEAST_ALLOWANCE * self._tol * abs(sections.last - at.t) / span
        return self._through(sections, at, max(share * self._tol - at.error, least), True)

    def causes(self, at: Position) -> tuple[str, bool]:
        """The largest source of the error so far, and whether the flow has amplified it."""
        largest = max(self._sources, key=self._sources.__getitem__, default="truncation")
        grown = at.error > 2 * sum(self._sources.values()) or self._scale.relative(at.x) > 2
        return largest, self._carried is not None and grown

    def _through(
        self, sections: Sections, at: Position, allowance: float, rehearse: bool
    ) -> Generator[Leg, None, tuple[Position, float]]:
        """To the end. Returns the position there, and the sum of the local errors."""
        spent, least = 0.0, _LEAST_ALLOWANCE * allowance
        while at.t != sections.last:
            section = sections.starting_at(at.t)
            if self._gain + section.gain > _HARMLESS_GAIN:
                self._carried = self._carried or CarriedError.of_size(at.error, at.x, self._scale)
                if rehearse:
                    at, rest = yield from self._rehearse(sections, at, allowance - spent)
                    allowance, least, rehearse = spent + rest, min(least, rest), False
            self._gain += section.gain
            self._count(section.doubts)
            doubt, part = (
                sum(section.doubts.values()),
                section.mesh.length / abs(sections.last - at.t),
            )
            total = max(max(allowance - spent, least) * part - doubt, _BELOW_DOUBT * doubt)
            budget = Budget(total)
            at = yield from self._march(section, at._replace(error=at.error + doubt), budget, part)
            spent += doubt + budget.spent
        return at, spent

    def _rehearse(
        self, sections: Sections, start: Position, wanted: float
    ) -> Generator[Leg, None, tuple[Position, float]]:
        """Run unseen, with a smaller allowance each time, until the amplified error fits.

        Returns the start with the work counted, and the allowance.
        """
        before = self._carried, self._tally, self._sources, self._gain
        allowance, previous = wanted, math.inf
        for _ in range(_REHEARSALS):
            self._tally, self._sources = before[1].copy(), before[2].copy()
            legs = self._through(sections, start, allowance, False)
            try:
                while True:  # Each leg is a time for a progress bar, a deadline or Ctrl-C.
                    leg = next(legs)
                    start = start._replace(maps=leg.position.maps)
                    yield Leg(leg.frames[:0], start, leg.pace)
            except StopIteration as stop:
                end, spent = stop.value
            self._carried, self._tally, self._sources, self._gain = before
            error = end.error - start.error
            if error <= _REHEARSAL_FITS * wanted or error > previous / 2:
                break
            allowance, previous = min(allowance, spent) * _REHEARSAL_AIM * wanted / error, error
        return start, allowance

    def _march(
        self, section: Section, at: Position, budget: Budget, part: float
    ) -> Generator[Leg, None, Position]:
        """Through a section, which is this `part` of the time left."""
        mesh, before, stalled = section.mesh, at.error, 0
        snapshot: Snapshot | None = None
        while at.t != mesh.last:
            plan, attempt = self._prepare(section, at, snapshot)
            method, window, snapshot = plan.method, plan.window, attempt.snapshot
            fraction = 1 - mesh.work_left(window.fine.last) / mesh.work_left(at.t)
            trial = attempt.run(at.x, budget.share(fraction))
            accepted, room = budget.judge(trial.error, fraction)
            accepted &= not attempt.is_ill_conditioned(trial, budget.share(fraction))
            self._planner.update(plan, accepted, room)

            count = len(window.fine.sizes)
            checks = len(window.coarse.sizes) if window.coarse else 0
            at = at._replace(maps=at.maps + (count + checks) * method.maps)
            is_stuck = not accepted or abs(mesh.last - at.t) > _NEVER * window.longest
            if (stalled := stalled + 1 if is_stuck else 0) > _STALLED:
                raise hopeless(at.t, window.longest)
            if not accepted:
                continue

            amplified = self._account(attempt, at.x, trial, budget, fraction)
            error = max(before + budget.spent, amplified, at.error)
            self._tally[method.name, method.solver] += count
            leader = max(self._tally, key=self._tally.__getitem__)
            pace = _pace(mesh, at.t, window.fine.last, part, window.longest, plan.limit)
            at = Position(
                window.fine.last, trial.frames[-1], error, at.steps + count, at.maps, *leader
            )
            yield Leg(trial.frames[: window.outputs], at, pace)
        return at

    def _prepare(
        self, section: Section, at: Position, snapshot: Snapshot | None
    ) -> tuple[Plan, Attempt]:
        """Plan from H as it last was, and again if it turns out far larger in the window."""
        mesh = section.mesh
        steady = self._planner.is_steady(mesh, at.t)
        if snapshot is None or steady:
            snapshot = self._flow.snapshot(at.t + _JUST_AFTER * (mesh.last - at.t))
        while True:
            plan = self._planner.plan(section, at.t, at.x, snapshot, steady)
            attempt = Attempt(self._flow, self._scale, section, plan.method, plan.window)
            if (
                plan.method.response.rational is not None
                or attempt.snapshot.radius <= snapshot.radius
            ):
                return plan, attempt
            snapshot, steps = attempt.snapshot, len(plan.window.fine.sizes)
            cost = self._flow.step_cost(plan.method, snapshot, plan.window.longest)
            if cost <= _MISPLANNED * (plan.cost + OVERHEAD / steps):
                return plan, attempt

    def _account(
        self, attempt: Attempt, x: Array, trial: Trial, budget: Budget, fraction: float
    ) -> float:
        """Pay for a window. Returns the amplified error, where the flow can amplify."""
        error, paid = trial.error, budget.unresolved
        budget.spend(error, fraction)
        unresolved = budget.unresolved - paid
        truncation = error.truncation + unresolved
        self._count({"truncation": truncation, "rounding": error.arithmetic, "clock": error.clock})
        if self._carried is None:
            return 0.0
        self._carried, size = self._carried.through(
            self._flow, self._scale, attempt, x, trial, unresolved
        )
        return size

    def _count(self, errors: dict[str, float]) -> None:
        for source, error in errors.items():
            self._sources[source] = self._sources.get(source, 0.0) + error


def _pace(mesh: Mesh, start: float, end: float, part: float, step: float, limit: Limit) -> Pace:
    """By time or by panels, whichever is the more hopeful: short steps in a pulse soon end."""
    later = abs(mesh.last - start) / mesh.length + 1 / part - 1  # in sections like this one
    by_time = abs(end - start) / mesh.length / later
    panels = mesh.panels_left(start)
    by_panels = (panels - mesh.panels_left(end)) / (panels + 1 / part - 1)
    return Pace(max(by_time, by_panels), step, limit)
