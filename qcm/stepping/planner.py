"""What the next window is to be: its method, its step and its length. Costs are nanoseconds."""

import copy
import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.methods import registry
from qcm.methods.base import Local, Method, Situation
from qcm.methods.evidence import Snapshot
from qcm.stepping.flow import most_frames
from qcm.stepping.legs import Limit
from qcm.stepping.mesh import Mesh, Place, Window
from qcm.stepping.options import Options
from qcm.stepping.sections import Section
from qcm.stepping.selector import OVERHEAD, Choice, ExactSelector, Selector

_ESTIMATE_COST = 8  # the cost of judging a window, for each entry of H and each further column
_USUAL_WINDOW = 24, 6  # the most and the least that a window costs, in overheads
_TRIAL_WINDOW = 2, 2  # the same while the step is a guess, or still grows fast
_GROWING = 2.0  # times the step before
_LEAST_WINDOWS = 8  # in a long run: a small part can borrow from the rest, and is seldom wasted
_FEWEST_STEPS, _MOST_STEPS = 8, 4096  # in a window: enough to average, few enough for the cache
_LONGEST_WINDOW = 5e8  # so that Ctrl-C and checkpoints come soon
_LONG_PLATEAU = 30  # steps: a constant H gets windows of its own if it lasts so long
_BOLD = 0.9  # A window is planned again if a larger H within it cuts its step to this part.
_NEAR = 10  # A step within this factor of the coefficients' own limit is put down to them.
_DECAYS = 0.5  # Γ·Δt: an error at one output may then be gone at the next
_ROUNDED = 0.5  # of a window's share: the most that a discovered method may lose to rounding


class Plan(NamedTuple):
    method: Method
    window: Window
    cost: float  # of one step
    limit: Limit
    choice: Choice
    selector: Selector | None  # which made the choice; None for an exact method
    is_stiff: bool
    foresight: float  # the factor by which the step has been cut, because H has grown

    def is_too_bold(self, met: float) -> bool:
        """Return whether a plan for the radius `met` would have a much shorter step."""
        return bool(
            self.selector and self.selector.controller.foresight(met) < _BOLD * self.foresight
        )


class Planner:
    """It has one selector for where H varies, and another for where it is constant."""

    def __init__(self, options: Options) -> None:
        assert options.tol is not None
        self._options, self._tol, self._is_auto = options, options.tol, options.method == "auto"
        self._selectors: dict[bool, Selector] = {}
        self._exact = ExactSelector()
        self._may_discover = self._is_auto
        self._spent, self._step = 0.0, 0.0  # on all windows so far; and the latest step

    def fork(self) -> "Planner":
        twin = copy.copy(self)
        twin._selectors = {kind: selector.fork() for kind, selector in self._selectors.items()}
        twin._exact = copy.copy(self._exact)
        return twin

    def is_constant(self, mesh: Mesh, here: Place) -> bool:
        """Return whether H stays constant for long enough to be worth a window of its own."""
        if not self._is_auto or not (plateau := mesh.constant_for(here)):
            return False
        usual = self._selectors.get(False)
        if usual is None or plateau >= abs(mesh.last - here.t):
            return True
        return plateau > _LONG_PLATEAU * min(usual.controller.step, mesh.spacing(here))

    def plan(
        self,
        section: Section,
        here: Place,
        x: Array,
        snapshot: Snapshot,
        is_constant: bool,
        horizon: float,
    ) -> Plan:
        """`snapshot` is H about here. The window ends by `horizon`, in the mesh's rising time."""
        mesh, growth = section.mesh, section.equation.growth
        selector = self._selector(section, abs(mesh.last - here.t), x, snapshot, is_constant)
        longest, loss = self._options.max_step or math.inf, 0.0
        if not growth.is_conservative:
            loss = growth.loss_rate(snapshot.family.operators, mesh.direction * snapshot.weights)
        local = Local(snapshot, x, min(mesh.spacing(here), longest), self._tol)
        foresight = selector.controller.foresight(snapshot.radius)
        choice, exact = (
            selector.choose(local, foresight, mesh.has_jumps(here), loss, abs(mesh.last - here.t)),
            None,
        )
        is_stiff = loss > 0 and choice.is_capped
        if is_constant:
            may_grow = not (selector.controller.is_settled or choice.is_capped)
            choice = (exact := self._exact.choose(section, here, local, choice, may_grow)) or choice
        if (step := min(choice.step, longest)) < max(4 * EPS * abs(here.t), 1e-300):
            raise step_too_small(here.t, step)

        is_trial = (
            not selector.controller.has_proven(choice.candidate) or step > _GROWING * self._step
        )
        self._step, method = step, choice.candidate.method
        count = _count(
            choice.cost, None if exact else mesh.length / step, snapshot, is_trial, method.damps
        )
        decays = loss * local.spacing > _DECAYS
        if is_constant:
            horizon = min(horizon, mesh.plateau_end(here))
        frames = most_frames(section.equation, x)
        window = mesh.window(here, step, count, frames, horizon, decays, method)
        if is_constant and not exact:
            self._exact.passed_over(OVERHEAD + choice.cost * window.fine)
        limit: Limit = "max_step" if step == self._options.max_step else "accuracy"
        if limit == "accuracy" and min(mesh.longest_step(here) / _NEAR, local.spacing) < step:
            limit = "coefficients"
        elif limit == "accuracy" and is_stiff:
            limit = "stability"
        return Plan(
            method,
            window,
            choice.cost,
            limit,
            choice,
            None if exact else selector,
            is_stiff,
            foresight,
        )

    def update(self, plan: Plan, accepted: bool, room: float, radius: float) -> None:
        if plan.selector:
            work = OVERHEAD + plan.cost * plan.window.fine
            plan.selector.controller.step *= plan.foresight
            taken = plan.choice.candidate, plan.window.longest, radius, room, work
            plan.selector.controller.update(*taken, accepted=accepted, is_stiff=plan.is_stiff)
            self._spent += work
        elif not accepted:
            self._exact.failed()

    def drops_discovered(self, plan: Plan, rounding: float, share: float) -> bool:
        """Drop the discovered methods, if one's rounding takes too much of a window's share.

        A splitting rounds at each of its many stages, and with all of H. A solve rounds only with
        the levels that the state holds.
        """
        if rounding > _ROUNDED * share and plan.selector and plan.selector.forgets(plan.choice):
            self._may_discover = False
            return True
        return False

    def _selector(
        self, section: Section, left: float, x: Array, snapshot: Snapshot, is_constant: bool
    ) -> Selector:
        """Return the selector for this kind of stretch, with its candidates up to date."""

        def situation() -> Situation:
            sizes = np.maximum(section.scan.high, -section.scan.low)
            return Situation(
                section.equation, self._tol, is_constant, snapshot, sizes, section.duration
            )

        if (selector := self._selectors.get(is_constant)) is None:
            candidates = registry.candidates(self._options.method, situation())
            # Steps that all fit in one trial window might as well be short.
            cost = candidates[0].method.full_cost(snapshot, 0)
            free = 0 if is_constant else _TRIAL_WINDOW[0] * OVERHEAD / cost
            spread = section.equation.energy_spread(snapshot.family, snapshot.weights, x)
            step = 1 / max(spread, max(free, 2) / left)
            selector = Selector(candidates, step, section.equation.variations is not None)
            self._selectors[is_constant] = selector
        is_wanted = self._may_discover and not is_constant
        if is_wanted and not selector.has_searched(snapshot.family.operators):
            work = self._spent + selector.rate * left if selector.controller.is_proven else 0
            selector.discover(situation(), work)
        return selector


def _count(
    cost: float, steps: float | None, snapshot: Snapshot, is_trial: bool, damps: bool
) -> int:
    """Return the steps in a window, of a section that would take `steps` of this cost.

    Exact steps, for which that is None, risk nothing in a long window.
    """
    family = snapshot.family
    overhead = OVERHEAD + _ESTIMATE_COST * len(family.operators.row) * (family.columns - 1)
    most, least = _TRIAL_WINDOW if is_trial else _USUAL_WINDOW
    # One pair of steps shows whether a guess is far off, but does not outlast a fast decay.
    fewest = 2 if is_trial and not damps else _FEWEST_STEPS
    count = math.inf if steps is None else min(most * overhead / cost, steps / _LEAST_WINDOWS)
    count = min(max(count, least * OVERHEAD / cost, fewest), _MOST_STEPS)
    return int(min(count, max(_LONGEST_WINDOW / cost, 2))) // 2 * 2


def step_too_small(t: float, step: float) -> ValueError:
    return ValueError(
        f"the step has shrunk to {step:.3g} at t = {t:.12g}, and the run would never end: "
        "the state holds energies too high for this span of time, if only in a faint tail, "
        "or a coefficient is singular or noisy there"
    )
