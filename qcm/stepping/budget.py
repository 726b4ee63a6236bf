"""Sharing a tolerance among the windows of a section. Errors are relative to the first state.

A flow that does not amplify carries an error along without letting it grow, so

    error ≤ Σ (truncation + rounding) + max unresolved.
"""

import math

from qcm.arrays import EPS
from qcm.stepping.local_error import LocalError

_AIM = 0.8  # of a hard limit: aiming at all of it would fail every second time
_OVERDRAFT = 8.0  # times its share: borrowing from later windows is cheaper than a second try
_ONE_WINDOW = 0.5  # of the total at most: a lone estimate has no others to make up for its error
_UNRESOLVED = 0.3  # of the total may go to levels whose phase is lost
_RESERVE = 0.05  # of the total is for sudden transients, which take no time but need some error
_WITHDRAWAL = 0.02  # of what is left of the reserve, for one window
_INVISIBLE = 0.03  # of the rounding: a smaller estimate says nothing of the room for longer steps
_TINY = 1e-300


class Budget:
    def __init__(self, total: float) -> None:
        self._total, self._reserve = total, _RESERVE * total
        self._summed = self.unresolved = 0.0

    @property
    def spent(self) -> float:
        return self._summed + self.unresolved

    @property
    def _rest(self) -> float:
        return max(self._total - self._reserve - self.spent, 0.0)

    def share(self, fraction: float) -> float:
        """For a window that does this fraction of the work left."""
        share = max(self._rest * fraction, _WITHDRAWAL * self._reserve)
        return min(share, _ONE_WINDOW * self._total)

    def judge(self, error: LocalError, fraction: float) -> tuple[bool, float]:
        """Whether to accept a window, and by what factor its error could have been larger."""
        floor = 2 * error.rounding + error.noise + 8 * EPS  # Shorter steps cannot get below this.
        share, rest = self.share(fraction), self._rest
        ceiling = min(_UNRESOLVED * self._total, self.unresolved + rest / 2)
        ceiling = max(ceiling, self.unresolved, floor)
        most = max(share, min(_OVERDRAFT * share, share + _AIM * (rest - share)))
        most = min(
            most,
            _ONE_WINDOW * self._total,
            max(rest, share) - max(error.unresolved - self.unresolved, 0),
        )
        accepted = error.unresolved <= ceiling
        accepted &= error.truncation <= max(most - error.rounding, floor)
        if error.truncation + error.unresolved < _INVISIBLE * floor:
            return accepted, math.inf
        # A miss can be borrowed, but not past a hard limit.
        aim = min(share, _AIM * max(min(rest, _ONE_WINDOW * self._total), share))
        room = max(aim - error.rounding, floor / 2) / max(error.truncation, _TINY)
        spare = _AIM * ceiling / max(error.unresolved, _TINY)
        # The unresolved part need not shrink with the step, so one that fits does not cut it.
        spare = max(spare, 1.0) if error.unresolved <= ceiling else spare
        return accepted, min(room, spare)

    def spend(self, error: LocalError, fraction: float) -> float:
        """Returns what is new of the unresolved part."""
        added = error.truncation + error.rounding
        self._reserve -= min(max(added - self._rest * fraction, 0), _WITHDRAWAL * self._reserve)
        self._summed += added
        paid, self.unresolved = self.unresolved, max(self.unresolved, error.unresolved)
        return self.unresolved - paid
