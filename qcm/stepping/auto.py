"""Choosing, window by window, the method that covers time most cheaply."""

import math
from dataclasses import dataclass

from qcm.methods.product import Method, Product, approximant
from qcm.schemes.tables import CF4, CF6_FIVE, MIDPOINT
from qcm.stepping.flow import Flow, Snapshot

_LOYALTY = 1.2  # A rival must promise this much more, since a change can cost a window.
_LONGEST_STEP = 2.5e8  # nanoseconds
_STEEPEST = 16
_LEAST_TRUST, _MOST_TRUST = 4.0, 24.0


@dataclass
class Candidate:
    method: Method
    reach: float = 1.0  # its step over the pace; a guess until the method has been tried
    most_loss: float = math.inf  # the largest step·(loss rate) that it may take
    slope: float = 0.0  # of log error against log step, where that has been seen


def for_varying(tol: float, lossy: bool) -> list[Candidate]:
    """Short schemes pay where outputs or jumps force short steps."""
    fourth, second = 0.6 * tol ** (1 / 12), 0.3 * tol ** (1 / 3)
    # A negative weight turns loss into gain, and no diagonal Padé map damps a stiff loss.
    mild = 5.0 if lossy else math.inf
    candidates = [
        Candidate(Product("pade20_6", 6, CF6_FIVE, approximant(4)), 1.0, mild),
        Candidate(Product("cf5_6", 6, CF6_FIVE, None), 1.2, mild),
        Candidate(Product("pade6_4", 4, CF4, approximant(3)), fourth, mild),
        Candidate(Product("cf4", 4, CF4, None), 1.2 * fourth, mild),
        Candidate(Product("cay1_2", 2, MIDPOINT, approximant(1)), second, mild),
    ]
    damped = Product("damped6_4", 4, CF4, approximant(3, damped=True))
    return candidates + [Candidate(damped, 0.8 * fourth)] * lossy


def for_steady(tol: float, lossy: bool) -> list[Candidate]:
    """Where H is constant, one exponential is the whole step."""
    long = Product(
        "damped8_15" if lossy else "pade8_16", 16 - lossy, MIDPOINT, approximant(8, lossy), True
    )
    return [
        Candidate(long),
        Candidate(
            Product("pade2_4", 4, MIDPOINT, approximant(2), True), 0.5 * tol ** (3 / 16), 1.0
        ),
        Candidate(Product("exponential", 16, MIDPOINT, None), 1e3),
    ]


class Chooser:
    """Each candidate's step is its reach times one pace.

    The pace follows the run. The first window after a change of method corrects the reach.
    """

    def __init__(self, candidates: list[Candidate], flow: Flow, pace: float) -> None:
        self._candidates, self._flow, self.pace = candidates, flow, pace
        self._chosen = self._tried = candidates[0]
        self._is_new, self._loss, self._growth = True, 0.0, 4.0
        self.trust = _LEAST_TRUST  # how many times its overhead a window may stake on the pace
        self._failure: tuple[float, float] | None = None  # step and room, if the last try failed

    def choose(
        self, snapshot: Snapshot, spacing: float, loss: float
    ) -> tuple[Method, float, float]:
        """The method, its longest step, and the cost of a step, which `spacing` may shorten."""
        offers, radius, self._loss = [], snapshot.radius, loss
        for candidate in self._candidates:
            step = min(candidate.reach * self.pace, candidate.most_loss / max(loss, 1e-300))
            step = min(step, 0.7 * candidate.method.response.stroboscopic / max(2 * radius, 1e-300))
            cost = self._flow.step_cost(candidate.method, snapshot, min(step, spacing))
            if cost > _LONGEST_STEP and candidate.method.response.rational is None:
                least = self._flow.step_cost(candidate.method, snapshot, 0.0)
                step = min(step, spacing) * min(1.0, max(_LONGEST_STEP, 20 * least) / cost)
                cost = self._flow.step_cost(candidate.method, snapshot, step)
            rate = cost / min(step, spacing) / (_LOYALTY if candidate is self._chosen else 1)
            offers.append((rate, candidate, step, cost))
        _, self._chosen, step, cost = min(offers, key=lambda offer: offer[0])
        return self._chosen.method, step, cost

    def learn(self, taken: float, accepted: bool, room: float) -> None:
        """With a step of `taken`, the error could have been `room` times as large."""
        chosen = self._chosen
        if self._failure and chosen is self._tried and 0 < room < math.inf:
            # Two tries from one time show how steep the estimate is, often beyond the order.
            longer, less = self._failure
            if longer > 1.05 * taken:
                chosen.slope = min(math.log(room / less) / math.log(longer / taken), _STEEPEST)
        self._failure = None if accepted or not room else (taken, room)
        order = min(chosen.method.order, 10) + 2 * (room > 1)  # Longer steps reach higher levels.
        factor = room ** (1 / max(chosen.slope, order))
        factor = min(max(factor, 0.1), self._growth if accepted else 0.9)
        self._growth = 16.0 if room == math.inf else 4.0  # The error may be decades out of sight.
        if factor > 2 and taken * self._loss > 0.5 * chosen.most_loss:
            factor = 100  # Only the loss holds it back, so let a method that damps have a go.
        trust = self.trust * (2.5 if accepted and (factor > 0.9 or self.trust < 8) else 0.7)
        self.trust = min(max(trust, _LEAST_TRUST), _MOST_TRUST)
        step = taken * factor
        if factor >= 1:  # A step that was cut short says nothing against a longer one.
            step = max(step, chosen.reach * self.pace)
        if chosen is self._tried or self._is_new:
            self.pace = step / chosen.reach
        else:
            chosen.reach = step / self.pace
        self._tried, self._is_new = chosen, False
