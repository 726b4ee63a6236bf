"""The size of the steps, from the errors of the windows so far.

The step follows the elementary controller h ← h·room^(1/p), where `room` is the error that was
allowed over the error that was made, and p is the order. Several methods may take turns, so each
candidate's step is its own ratio times one *reference step*, which follows the run. The first
window after a change of method corrects that method's ratio instead.
"""

import math
from dataclasses import dataclass, field

from qcm.methods.base import Candidate

_HIGHEST_ORDER = 10  # A higher one holds only at errors below rounding.
_CAUTION = 3  # times the order when the step grows, for a longer step reaches higher levels
_MOST_GROWTH = 4.0
_LEAST_SHRINK, _MOST_SHRINK = 0.9, 0.1
# While h times the radius of H's spectrum lies between these, the error grows with that radius.
# Below, the coefficients set the step; above, the far levels are empty. The step is cut by the
# square root of the radius's growth, which lies between no effect and a fixed h·‖H‖, and by this
# much at most.
_TIED, _MOST_FORESIGHT = (0.3, 10.0), 0.4
_SETTLED = 2.0  # A step that wants to grow by less than this is about right.
# When stability and not accuracy limits the step, the reference step grows by this factor in each
# window, so that a method that damps is soon tried. It stays within `_STIFFEST` times the step.
_STIFF_GROWTH, _STIFFEST = 16.0, 1e15
# If that method fails, as in a transient, it is not tried again before this times the work lost.
_PATIENCE = 2.0


@dataclass
class Controller:
    step: float  # the reference step
    is_proven: bool = False  # whether the last window was accepted
    is_settled: bool = False  # whether it asked for little growth
    _ratios: dict[Candidate, float] = field(default_factory=dict)  # those that have been corrected
    _last: Candidate | None = None  # what the reference step was last learnt from
    _tried: frozenset[Candidate] = frozenset()
    _taken: float = 0.0  # the step of the last window
    _turn: float = math.inf  # that times the radius of the spectrum there
    _rejections: int = 0  # in a row
    _wait: float = 0.0  # nanoseconds of work before damping is tried again

    def step_for(self, candidate: Candidate) -> float:
        return self._ratios.get(candidate, candidate.ratio) * self.step

    def is_new(self, candidate: Candidate) -> bool:
        return candidate not in self._tried

    def has_proven(self, candidate: Candidate) -> bool:
        return self.is_proven and candidate in self._tried

    def foresight(self, radius: float) -> float:
        """Return the factor for the step, where the spectrum of H has grown to this radius."""
        growth = min(radius * self._taken, _TIED[1]) / max(self._turn, _TIED[0])
        return max(growth**-0.5, _MOST_FORESIGHT) if growth > 1 else 1.0

    def update(
        self,
        candidate: Candidate,
        taken: float,
        radius: float,
        room: float,
        work: float,
        *,
        accepted: bool,
        is_stiff: bool,
    ) -> None:
        """Learn from a window whose step was `taken`, and whose error had this `room`.

        It `is_stiff` if a rate of decay held its step below what accuracy allows.
        """
        method, planned = candidate.method, self.step_for(candidate)
        # This is Hairer's rule: after a rejection, the shorter window may not yet have met the
        # fault.
        growth = 1.0 if self._rejections and method.is_explicit else _MOST_GROWTH
        self.is_proven = accepted
        self._rejections = 0 if accepted else self._rejections + 1
        order = min(method.order, _HIGHEST_ORDER) * (
            _CAUTION if room > 1 and not (self._last and self.is_new(candidate)) else 1
        )
        # An error that does not follow the order is met by ever larger cuts.
        most = growth if accepted else _LEAST_SHRINK ** (self._rejections**2)
        factor = max(min(room ** (1 / order), most), _MOST_SHRINK)
        self.is_settled = factor < _SETTLED
        step = taken * factor
        self._taken, self._turn = taken, taken * radius
        if accepted or candidate in self._ratios:  # One refusal says little of the right step.
            self._tried |= {candidate}
        if factor >= 1:  # A step that an output has cut short says nothing against a longer one.
            step = max(step, planned)
        if is_stiff and accepted and self._wait <= 0:
            step = max(step, _STIFF_GROWTH * min(planned, _STIFFEST * taken))
        has_failed = method.damps and not accepted
        self._wait = max(self._wait, 0) + _PATIENCE * work if has_failed else self._wait - work
        if self._last is None or self._last is candidate:
            self.step = step / self._ratios.get(candidate, candidate.ratio)
        else:  # A new dict, since copies of this controller keep their own ratios.
            self._ratios = {**self._ratios, candidate: step / self.step}
        if accepted and (not self._last or self.is_settled or candidate.is_typical):
            self._last = candidate
