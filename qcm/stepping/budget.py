"""Sharing a tolerance among the windows of a run. Errors are relative to the first state.

A flow that does not amplify carries an error along without letting it grow, so the windows'
errors at most add up, and each may spend the share that its length earns.
"""

import math

from qcm.arrays import EPS
from qcm.stepping.estimate import Errors

_AIM = 0.7  # of what a window is allowed


class Budget:
    def __init__(self, total: float) -> None:
        self._total = total
        self._summed = self._ripple = 0.0
        self._favours = 0

    @property
    def spent(self) -> float:
        return self._summed + self._ripple

    @property
    def _rest(self) -> float:
        return max(0.95 * self._total - self.spent, 0.0)

    @property
    def _favour(self) -> float:
        """A sudden transient takes no time, but needs some error. These sum to the last 5 %."""
        return 1e-3 * self._total / (1 + self._favours / 49) ** 2

    def share(self, fraction: float) -> float:
        """For a window that covers this fraction of the time left."""
        return max(self._rest * min(fraction, 1.0), self._favour)

    def judge(self, errors: Errors, fraction: float) -> tuple[bool, float]:
        """Whether to accept the window, and by what factor its error could have been larger.

        A window may borrow from later ones: that is cheaper than taking it again.
        """
        noise = 2 * errors.rounding + 8 * EPS  # Below this, shorter steps only make things worse.
        share, rest = self.share(fraction), self._rest
        most = max(share, min(4 * share, share + 0.7 * (rest - share)))
        room = max(min(0.3 * self._total - self._ripple, 0.5 * rest), 0.0)
        highest = max(self._ripple + room, noise)
        added = errors.truncation + errors.rounding
        fits = added + max(errors.ripple - self._ripple, 0) <= max(rest, most)
        is_noise = errors.truncation + errors.ripple <= noise
        accepted = is_noise or (
            errors.ripple <= highest and (errors.truncation <= noise or (added <= most and fits))
        )
        aim = max(_AIM * share - errors.rounding, noise / 2)
        spare = _AIM * highest / max(errors.ripple, 1e-300)
        # A ripple need not shrink with the step, so one that fits must not drive it down.
        ratio = min(aim / max(errors.truncation, 1e-300), max(spare, 1.0) if accepted else spare)
        # An estimate that is all rounding says nothing of how much room there is.
        return accepted, math.inf if errors.truncation + errors.ripple < 0.03 * noise else ratio

    def spend(self, errors: Errors, fraction: float) -> None:
        added = errors.truncation + errors.rounding
        self._favours += added > self._rest * fraction
        self._summed += added
        self._ripple = max(self._ripple, errors.ripple)
