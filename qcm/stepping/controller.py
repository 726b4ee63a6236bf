"""Choosing, window by window, the step and the method that cover time most cheaply.

The step follows the elementary controller h ← h·room^(1/p), where `room` is the error allowed over
the error made. Costs are rough nanoseconds.
"""

import math
from typing import NamedTuple

from qcm.linalg.matrices.operators import Operators
from qcm.methods.explicit import DormandPrince
from qcm.methods.splitting import Split, is_found
from qcm.stepping.candidates import Candidate
from qcm.stepping.flow import Flow, Snapshot

_HYSTERESIS = 1.2  # A rival must promise this much more, since a change can cost a window.
_CHECKING = 1.5  # times the cost of the steps: the coarse run adds half
_CHECKING_A_GRADIENT = 4.0  # It goes back twice, and through solves that is dearer than forwards.
_LONGEST_STEP = 2.5e8  # nanoseconds, so that a leg stays short
_LEAST_SERIES = 20  # times its fixed cost: a series cut shorter than this is wasteful
_STROBOSCOPIC = 0.7  # of the step at which the fine and the coarse run see a level stand still
_HIGHEST_ORDER = 10  # A higher one holds only at errors below rounding.
_CAUTION = 3  # times the order when the step grows, for a longer step reaches higher levels
_MOST_GROWTH, _BLIND_GROWTH = 4.0, 16.0  # the second where the error is too small to be seen
_LEAST_SHRINK, _MOST_SHRINK = 0.9, 0.1
_STEEPEST_TREND = 0.7  # Gustafsson's prediction: a step that has been falling will fall again.
_TINY = 1e-300
_STIFFEST = 1e15  # times the stable step, so that the reference step stays finite
_SETTLED = 2.0  # A step that wants to grow by less than this is about right.
_STIFF_GROWTH = 16.0  # While only stability limits the step, a method that damps nears its turn.
_PATIENCE = 2.0  # If it fails, as in a transient, its next turn waits for this times the work lost.


class Choice(NamedTuple):
    candidate: Candidate
    step: float
    cost: float  # of one step, which outputs may shorten
    rate: float  # the cost of a unit of time


class Controller:
    """Each candidate's step is its ratio times one reference step, which follows the run.

    The first window after a change of method corrects that method's ratio instead.
    """

    def __init__(self, candidates: list[Candidate], flow: Flow, step: float) -> None:
        self._ratios = {candidate: candidate.ratio for candidate in candidates}
        self._flow, self.step = flow, step
        self._chosen, self._passage = candidates[0], math.inf
        self.split = next((c.method for c in candidates if isinstance(c.method, Split)), None)
        self.operators: Operators | None = None  # in which splittings are looked for
        self.is_searched = self._has_jumps = self._is_capped = False
        self.rate = 0.0  # of the latest choice
        self._tried: Candidate | None = None
        self._loss, self._growth, self._rejections = 0.0, _MOST_GROWTH, 0
        self._wished: float | None = None  # the step that the last accepted window asked for
        self.is_stiff, self._wait = False, 0.0  # the work before damping is tried again
        self.is_proven = self.is_settled = False  # The last window passed; it wanted little growth.

    def offer(self, splittings: list[Candidate]) -> None:
        self._ratios = self._ratios | {candidate: candidate.ratio for candidate in splittings}
        self.is_searched = True

    def withdraw_splittings(self, operators: Operators | None) -> None:
        """They were found for other operators than these, or no longer serve."""
        self._ratios = {c: r for c, r in self._ratios.items() if not is_found(c.method)}
        self.operators, self.is_searched = operators, False

    def choose(
        self, snapshot: Snapshot, spacing: float, has_jumps: bool, loss: float, passage: float
    ) -> Choice:
        """Outputs and breaks come `spacing` apart, and `loss` is the highest rate of decay.

        `passage` is the longest step in which a splitting cannot jump the state over a barrier.
        """
        self._loss, self._passage, self._has_jumps = loss, passage, has_jumps
        choice = min(
            (self._offer(candidate, snapshot, spacing) for candidate in self._ratios),
            key=lambda offer: offer.rate / (_HYSTERESIS if offer.candidate is self._chosen else 1),
        )
        self._chosen = chosen = choice.candidate
        self.rate = choice.rate
        self._is_capped = choice.step < min(self._ratios[chosen] * self.step, spacing)
        self.is_stiff = loss > 0 and self._is_capped
        return choice

    @property
    def may_grow(self) -> bool:
        """Whether the step is still a cautious guess, and no other limit holds it."""
        return not (self.is_settled or self._is_capped)

    def _offer(self, candidate: Candidate, snapshot: Snapshot, spacing: float) -> Choice:
        method, step = candidate.method, self._ratios[candidate] * self.step
        if isinstance(method, Split):
            step = min(step, self._passage)
        if isinstance(method, DormandPrince):
            step = min(step, method.longest_step(*snapshot))
        if self._loss > _TINY:
            step = min(step, candidate.most_loss / self._loss)
        if method.response.stroboscopic < math.inf and (radius := snapshot.radius) > _TINY:
            step = min(step, _STROBOSCOPIC * method.response.stroboscopic / (2 * radius))
        cost = self._flow.step_cost(method, snapshot, min(step, spacing))
        if (
            cost > _LONGEST_STEP
            and method.response.rational is None
            and not isinstance(method, Split | DormandPrince)
        ):
            longest = max(_LONGEST_STEP, _LEAST_SERIES * self._flow.step_cost(method, snapshot, 0))
            step = min(step, spacing) * min(1.0, longest / cost)
            cost = self._flow.step_cost(method, snapshot, step)
        # No pair of steps can span a jump.
        room = spacing / 2 if candidate.is_paired and self._has_jumps else spacing
        checking = _CHECKING_A_GRADIENT if self._flow.system.variations else _CHECKING
        rate = cost / min(step, room) / (1 if candidate.is_paired else checking)
        return Choice(candidate, step, cost, rate)

    def update(self, taken: float, accepted: bool, room: float, work: float) -> None:
        """With a step of `taken`, the error could have been `room` times as large."""
        chosen = self._chosen
        if self._rejections and isinstance(chosen.method, DormandPrince):
            self._growth = 1.0  # Hairer's rule. A short trial has not yet met what failed.
        self.is_proven = accepted
        self._rejections = 0 if accepted else self._rejections + 1
        order = min(chosen.method.order, _HIGHEST_ORDER) * (_CAUTION if room > 1 else 1)
        # An error that does not follow the order is met by ever larger cuts.
        most = self._growth if accepted else _LEAST_SHRINK ** (self._rejections**2)
        factor = max(min(room ** (1 / order), most), _MOST_SHRINK)
        self._growth = _BLIND_GROWTH if room == math.inf else _MOST_GROWTH
        self.is_settled = factor < _SETTLED
        step = taken * factor
        if accepted:
            wished, self._wished = self._wished, step if room < math.inf else None
            if wished and chosen is self._tried and factor < most:
                step *= min(max(step / wished, _STEEPEST_TREND), 1)
        if factor >= 1:  # A step that was cut short says nothing against a longer one.
            step = max(step, self._ratios[chosen] * self.step)
        if self.is_stiff and accepted and self._wait <= 0:
            step = max(
                step, _STIFF_GROWTH * min(self._ratios[chosen] * self.step, _STIFFEST * taken)
            )
        has_failed = chosen.method.response.is_damped and not accepted
        self._wait = max(self._wait, 0) + _PATIENCE * work if has_failed else self._wait - work
        if self._tried in (None, chosen):
            self.step = step / self._ratios[chosen]
        else:
            self._ratios = {**self._ratios, chosen: step / self.step}  # Copies keep theirs.
        # A new method that fails says nothing of the others' steps, nor does a splitting's growth.
        if accepted and (
            not self._tried or self.is_settled or not isinstance(chosen.method, Split)
        ):
            self._tried = chosen
