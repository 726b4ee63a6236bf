"""The choice of method: whichever covers a unit of time most cheaply. Costs are nanoseconds."""

import copy
import math
from operator import attrgetter
from typing import NamedTuple

from qcm.linalg.matrices.operators import Operators
from qcm.methods import registry
from qcm.methods.base import Candidate, ExactMethod, Family, Local, Situation
from qcm.stepping.controller import Controller
from qcm.stepping.mesh import Place
from qcm.stepping.sections import Section

# The ratios of steps are only guesses. So in a run of so many overheads, a candidate that has not
# been tried counts as this much cheaper, and gets a short window if it is close to the best.
_LONG_RUN, _UNTRIED = 200, 0.7
# While the step is steady, only those within this factor of the best are asked for an offer. All
# the others are asked again after so many windows.
_CLOSE, _REVIEW = 2.0, 8
OVERHEAD = 1.2e5  # of Python, for each window
_CHECKING = 1.5  # times the cost of the steps: the coarse run adds half
_CHECKING_A_GRADIENT = 4.0  # It goes back twice, and through solves that is dearer than forwards.
_HEADROOM = 1e3  # An exact method gets so much spare accuracy, since a `Propagator` may go on.
_TRIAL_STEPS = 8  # in which a step that is still a guess will show how far it can grow


class Choice(NamedTuple):
    candidate: Candidate
    step: float
    cost: float  # of one step, which outputs may shorten
    rate: float  # the cost of a unit of time
    is_capped: bool = False  # whether something other than accuracy and the outputs limits the step


class Selector:
    """Compares the candidates' offers, at the steps that its controller gives them."""

    def __init__(self, candidates: list[Candidate], step: float, is_gradient: bool) -> None:
        self.controller, self.rate = Controller(step), 0.0  # the rate of the latest choice
        self._candidates = candidates
        self._checking = _CHECKING_A_GRADIENT if is_gradient else _CHECKING
        self._discovered: list[Candidate] = []
        self._searched: Operators | None = None  # in which they were found
        self._unasked: list[Family] = []
        self._close, self._age = candidates, 0  # and the windows since all were asked

    def fork(self) -> "Selector":
        twin = copy.copy(self)
        twin.controller = copy.copy(self.controller)
        return twin

    def has_searched(self, operators: Operators) -> bool:
        return operators is self._searched and not self._unasked

    def discover(self, situation: Situation, work: float) -> None:
        """Ask the families for their costlier candidates, for a run that will take this `work`."""
        if (operators := situation.snapshot.family.operators) is not self._searched:
            self._searched, self._discovered, self._unasked = operators, [], registry.FAMILIES
        unasked = []
        for family in self._unasked:
            found = (
                family.discover(situation, work, self.controller.step) if family.discover else []
            )
            self._discovered = self._discovered + (found or [])
            unasked += [family] * (found is None)
        self._age = -1 if len(unasked) < len(self._unasked) else self._age
        self._unasked = unasked

    def forgets(self, choice: Choice) -> bool:
        """Drop the discovered candidates, if the choice is among them."""
        if is_among := choice.candidate in self._discovered:
            self._discovered, self._age = [], -1
        return is_among

    def choose(
        self, local: Local, foresight: float, has_jumps: bool, loss: float, left: float
    ) -> Choice:
        """`loss` is the highest rate of decay. No pair of steps can span a jump."""
        controller, spacing, offers = self.controller, local.spacing, []
        is_steady = controller.is_proven and controller.is_settled
        may_try = is_steady and self.rate * left > _LONG_RUN * OVERHEAD
        self._age = (self._age + 1) % _REVIEW if is_steady and not (loss or has_jumps) else 0
        for candidate in self._close if self._age else (*self._candidates, *self._discovered):
            wanted = step = controller.step_for(candidate) * foresight
            if loss * step > candidate.most_loss:
                step = candidate.most_loss / loss
            step, cost = candidate.method.offer(local, step)
            if candidate.method.check == "paired":
                rate = cost / min(step, spacing / 2 if has_jumps else spacing)
            else:
                rate = cost / min(step, spacing) / self._checking
            if may_try and controller.is_new(candidate):
                rate *= _UNTRIED
            offers.append(Choice(candidate, step, cost, rate, step < min(wanted, spacing)))
        best = min(offers, key=attrgetter("rate"))
        self._close = [offer.candidate for offer in offers if offer.rate <= _CLOSE * best.rate]
        self.rate = best.rate
        return best


class ExactSelector:
    """Decides when the preparation of an exact method for a constant H is worth its cost.

    That is once the other methods have cost more than it would, or are sure to. Whatever comes
    later, the run then takes at most about twice as long as with hindsight.
    """

    def __init__(self) -> None:
        self._methods: list[ExactMethod] = []
        self._accuracy, self._failures = 0.0, 0
        self._spent = 0.0  # by other methods, while H was constant

    def choose(
        self, section: Section, here: Place, local: Local, rival: Choice, may_grow: bool
    ) -> Choice | None:
        """The step of the `rival` `may_grow` if it is still a cautious guess."""
        if not self._methods or self._accuracy > section.scan.threshold:
            self._accuracy = section.scan.threshold / _HEADROOM
            self._methods = list(registry.exact_methods(self._accuracy))
        if self._failures == len(self._methods):
            return None
        method, values = self._methods[self._failures], section.scan.plateaus
        time, pieces = section.mesh.constant_ahead(here)
        setup = method.setup_cost(local.snapshot, values, pieces)
        cost = method.full_cost(local.snapshot, 0)
        saving = rival.rate - cost / local.spacing  # in a unit of time
        if saving > 0 and may_grow:
            time = min(time, _TRIAL_STEPS * min(rival.step, local.spacing))
        # What has been spent argues only for values of H that come again.
        recurs = pieces == 1 or 2 * values <= pieces
        # Any other method would also take a trial window, and at least one more.
        if setup > saving * time + 2 * OVERHEAD + self._spent * (saving > 0 and recurs):
            return None
        return Choice(Candidate(method), math.inf, cost + setup / pieces, 0.0)

    def passed_over(self, work: float) -> None:
        self._spent += work

    def failed(self) -> None:
        """Go on to the next method, as where H is too far from normal to have an eigenbasis."""
        self._failures += 1
