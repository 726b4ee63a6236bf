"""The loop over the windows of one section: plan, attempt, judge, and pay."""

from collections.abc import Generator
from dataclasses import dataclass, field
from functools import partial

from qcm.methods.explicit import DormandPrince
from qcm.methods.product import Product
from qcm.stepping.amplification import CarriedError
from qcm.stepping.attempt import Attempt
from qcm.stepping.budget import Budget
from qcm.stepping.flow import ARRIVED, Flow, Leg, Pace, Position, Snapshot
from qcm.stepping.local_error import LocalError, Scale
from qcm.stepping.outlook import hardening
from qcm.stepping.planner import OVERHEAD, Plan, Planner, hopeless
from qcm.stepping.sections import Section
from qcm.stepping.unresolved import Sources

_MISPLANNED = 4  # A window that would cost so many times its plan is planned again.
_UNSTABLE = 1.1  # times the stable step, which has about that much to spare
_STALLED = 300  # windows in a row that fail, or whose steps would never arrive
_NEVER = 1e11  # steps


@dataclass
class Memory:
    """What a run has learnt and counted. A rehearsal works on a fork of it."""

    planner: Planner
    tally: dict[tuple[str, str], int] = field(default_factory=dict)  # steps, by method and solver
    sources: dict[str, float] = field(default_factory=dict)  # of the error, before amplification
    gain: float = 0.0  # the logarithm of a bound on the amplification so far
    carried: CarriedError | None = None

    def fork(self) -> "Memory":
        copies = self.planner.fork(), self.tally.copy(), self.sources.copy()
        return Memory(*copies, self.gain, self.carried)

    def tallied(self, method: str, solver: str, steps: int) -> tuple[str, str]:
        """Count these steps. Returns what has taken the most."""
        self.tally[method, solver] = self.tally.get((method, solver), 0) + steps
        return max(self.tally, key=self.tally.__getitem__)

    def count(self, error: LocalError, unresolved: float) -> None:
        truncation = error.truncation + unresolved
        self.add({"truncation": truncation, "rounding": error.arithmetic, "clock": error.clock})

    def add(self, errors: dict[str, float]) -> None:
        for source, error in errors.items():
            self.sources[source] = self.sources.get(source, 0.0) + error


def march(
    flow: Flow,
    scale: Scale,
    memory: Memory,
    section: Section,
    budget: Budget,
    at: Position,
    last: float,
) -> Generator[Leg, None, Position]:
    """From `at` to the end of the section, on the way to `last`."""
    mesh, sources, before, stalled = section.mesh, Sources(section), at.error, 0
    snapshot: Snapshot | None = None
    while at.t != mesh.last:
        plan, attempt = _prepare(flow, memory.planner, section, at, snapshot)
        (method, window, _, _), snapshot = plan, attempt.snapshot
        fraction = 1 - mesh.work_left(window.steps.last) / mesh.work_left(at.t)
        trial = attempt.run(at.x, scale, share := budget.share(fraction), sources)
        at = at._replace(maps=at.maps + len(window.steps.sizes) * method.maps)
        if memory.planner.gives_up(plan, trial.error.arithmetic, share):
            continue
        accepted, room = budget.judge(trial.error, fraction)
        memory.planner.update(plan, accepted, room)

        is_stuck = not accepted or abs(mesh.last - at.t) > _NEVER * window.longest
        if (stalled := stalled + 1 if is_stuck else 0) > _STALLED:
            raise hopeless(at.t, window.longest)
        if not accepted:
            continue

        unresolved = budget.spend(trial.error, fraction)
        memory.count(trial.error, unresolved)
        error = max(before + budget.spent, at.error)
        if memory.carried:
            memory.carried, size = memory.carried.through(
                flow, scale, attempt, at.x, trial, unresolved
            )
            error = max(error, size)
        pace = _pace(section, at.t, plan, last)
        work = (
            at.steps + window.fine,
            at.maps,
            *memory.tallied(method.name, method.solver, window.fine),
        )
        at = Position(window.steps.last, trial.end, error, *work)
        yield Leg(trial.frames[: window.outputs], at, pace, attempt.taken())
    return at


def _prepare(
    flow: Flow, planner: Planner, section: Section, at: Position, snapshot: Snapshot | None
) -> tuple[Plan, Attempt]:
    """Plan from H as it last was, and again if a series or explicit step meets a larger one."""
    steady = planner.is_steady(section.mesh, at.t)
    if snapshot is None or steady:
        snapshot = flow.snapshot(section.mesh.just_after(at.t))
    while True:
        plan = planner.plan(section, at.t, at.x, snapshot, steady)
        attempt = Attempt(flow, plan.method, plan.window, plan.cost)
        if isinstance(plan.method, DormandPrince):
            excess = plan.window.longest / plan.method.longest_step(*attempt.snapshot)
            if excess <= _UNSTABLE:
                return plan, attempt
            # At most halve the step, for the shorter window may end before the rate has risen.
            family, weights = attempt.snapshot
            snapshot = Snapshot(family, weights * min(2 / excess, 1))
            continue
        if plan.method.response.rational is not None or attempt.snapshot.radius <= snapshot.radius:
            return plan, attempt
        snapshot = attempt.snapshot
        cost = flow.step_cost(plan.method, snapshot, plan.window.longest)
        if cost <= _MISPLANNED * (plan.cost + OVERHEAD / plan.window.fine):
            return plan, attempt


def _pace(section: Section, start: float, plan: Plan, last: float) -> Pace:
    """By time or by panels, whichever is the more hopeful: short steps in a pulse soon end."""
    mesh, end, step = section.mesh, plan.window.steps.last, plan.window.longest
    if end == last:
        return ARRIVED
    later, panels = abs(last - mesh.last) / mesh.length, mesh.panels_left(start)  # in sections
    progress = max(
        (end - start) / (last - start), (panels - mesh.panels_left(end)) / (panels + later)
    )
    by_series = isinstance(plan.method, Product) and plan.method.response.rational is None
    ahead = partial(hardening, section.system, end, last, step, section.scan.threshold, by_series)
    return Pace(progress, step, plan.limit, ahead)
