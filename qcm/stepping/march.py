"""The loop over the windows of one section: plan a window, take it, judge it, and pay for it."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import partial

from qcm.equations.spaces import ErrorNorm
from qcm.methods.evidence import Snapshot
from qcm.stepping.amplification import CarriedError
from qcm.stepping.attempt import Attempt
from qcm.stepping.budget import Budget
from qcm.stepping.comparison import Comparison
from qcm.stepping.flow import Flow
from qcm.stepping.legs import ARRIVED, Leg, Pace, Position, Work
from qcm.stepping.mesh import Place
from qcm.stepping.outlook import hardening
from qcm.stepping.planner import Plan, Planner, step_too_small
from qcm.stepping.sections import Section
from qcm.stepping.selector import OVERHEAD

_MISPLANNED = 4  # A window that would cost so many times its plan is planned again.
_UNSTABLE = 1.1  # times the stable step, which has about that much to spare
_STALLED = 300  # windows in a row that fail, or whose steps would never arrive
_NEVER = 1e11  # steps


@dataclass
class March:
    """The loop, with what it has learnt so far in one run."""

    flow: Flow
    norm: ErrorNorm
    planner: Planner
    carried: CarriedError | None = None  # the error itself, once the flow may amplify it

    def fork(self) -> "March":
        """Return a copy that would take the same steps from here on, and learns on its own."""
        return replace(self, planner=self.planner.fork())

    def through(
        self, section: Section, budget: Budget, at: Position, last: float
    ) -> Generator[Leg, None, Position]:
        """Go from `at` to the end of the section, on the way to the time `last`."""
        if section.equation is not self.flow.equation:
            self.flow.follow(section.equation)
        section.memo.clear()
        at = at._replace(
            error=at.error + section.errors.total,
            terms=at.terms.plus(section.errors),
            growth=at.growth + section.growth,
        )
        mesh, stalled, here = section.mesh, 0, section.mesh.place(at.t)
        snapshot: Snapshot | None = None
        comparison: Comparison | None = None
        while at.t != mesh.last:
            plan, attempt = self._prepare(section, here, at, snapshot)
            method, window, snapshot = plan.method, plan.window, attempt.snapshot
            there = mesh.place(window.steps.last)
            fraction = 1 - there.work_left / here.work_left
            share = budget.share(fraction)
            trial, comparison = attempt.run(at.x, self.norm, share, section, comparison), None
            maps, errors = len(window.steps.sizes) * method.maps, trial.errors
            if self.planner.drops_discovered(plan, errors.rounding, share):
                at = at._replace(maps=at.maps + maps)
                continue
            noise = section.noise * attempt.duration
            accepted, room = budget.judge(errors, trial.signal, noise, fraction)
            self.planner.update(plan, accepted, room, snapshot.radius)

            is_stuck = not accepted or abs(mesh.last - at.t) > _NEVER * window.longest
            if (stalled := stalled + 1 if is_stuck else 0) > _STALLED:
                raise step_too_small(at.t, window.longest)
            if not accepted:
                at = at._replace(maps=at.maps + maps)
                continue

            paid, x = budget.spend(errors, fraction), at.x
            work = Work(method.name, trial.solver, window.fine, maps)
            at = at.advanced(window.steps.last, trial.end, paid, work)
            if self.carried:
                self.carried, size = self.carried.through(attempt, self.norm, x, trial, paid)
                at = at._replace(error=max(at.error, size))
            elif not section.equation.variations:  # A gradient's errors do not cancel with these.
                comparison = trial.comparison
            pace, here = _pace(section, here, there, plan, last), there
            yield Leg(trial.frames[: window.outputs], at, pace, attempt.record())
        return at

    def _prepare(
        self, section: Section, here: Place, at: Position, snapshot: Snapshot | None
    ) -> tuple[Plan, Attempt]:
        """Plan from H as it last was, and again if the window turns out to hold a much larger H."""
        is_constant = self.planner.is_constant(section.mesh, here)
        if snapshot is None or is_constant:
            snapshot = self.flow.snapshot(section.mesh.just_after(at.t))
        plan, attempt, is_late = self._settle(section, here, at, snapshot, is_constant, math.inf)
        if is_late:  # Steps that are short for the sake of a later kick would creep towards it.
            plan, attempt, _ = self._settle(
                section, here, at, snapshot, is_constant, here.next_break
            )
        return plan, attempt

    def _settle(
        self,
        section: Section,
        here: Place,
        at: Position,
        snapshot: Snapshot,
        is_constant: bool,
        horizon: float,
    ) -> tuple[Plan, Attempt, bool]:
        """Also return whether a larger H has cut the window back from beyond the next break."""
        has_crossed = False
        while True:
            plan = self.planner.plan(section, here, at.x, snapshot, is_constant, horizon)
            attempt = Attempt(self.flow, plan.method, plan.window, plan.cost)
            method, window, met = plan.method, plan.window, attempt.snapshot
            end = section.mesh.direction * window.steps.last
            affordable = _MISPLANNED * (plan.cost + OVERHEAD / window.fine)
            if (excess := window.longest / method.stable_step(met)) > _UNSTABLE:
                # At most halve the step, for the shorter window may end before the rate has risen.
                snapshot = Snapshot(met.family, met.weights * min(2 / excess, 1), met.has_function)
            elif met.radius > snapshot.radius and (
                plan.is_too_bold(met.radius) or method.full_cost(met, window.longest) > affordable
            ):
                snapshot = met
            else:
                return plan, attempt, has_crossed and end < here.next_break
            has_crossed |= end > here.next_break


def _pace(section: Section, start: Place, end: Place, plan: Plan, last: float) -> Pace:
    """Count by time or by panels, whichever is further on: short steps in a pulse soon end."""
    if end.t == last:
        return ARRIVED
    mesh, step = section.mesh, plan.window.longest
    later = abs(last - mesh.last) / mesh.length  # in sections
    by_panels = (start.panels_left - end.panels_left) / (start.panels_left + later)
    progress = max((end.t - start.t) / (last - start.t), by_panels)
    rest = section.equation, end.t, last, step, section.scan.threshold, plan.method.follows_norm
    return Pace(progress, step, plan.limit, partial(hardening, *rest))
