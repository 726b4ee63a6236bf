"""Sharing a tolerance among the windows of a section. Errors are relative to the first state.

A flow that does not amplify carries an error along without letting it grow, so

    error ≤ Σ (truncation + rounding) + max unresolved.

Each window gets a *share* of what is left of the budget, in proportion to the work that it does.
"""

import math

from qcm.arrays import EPS
from qcm.stepping.accounting import ErrorTerms
from qcm.stepping.legs import Goal, Position

_LEAST = 1e-3  # of tol, spread over the run: it goes on when tol is already spent
_AIM = 0.8  # of a hard limit: aiming at all of it would fail every second time
_BORROWING = 8.0  # times its share: taking from later windows is cheaper than a second try
_ONE_WINDOW = 0.5  # of the total at most: a lone estimate has no others to make up for its error
_UNRESOLVED = 0.3  # of the total may go to levels whose phase is lost
_RESERVE = 0.05  # of the total is for sudden transients, which take no time but need some error
_WITHDRAWAL = 0.02  # of what is left of the reserve, for one window
_INVISIBLE = 0.03  # of the rounding: a smaller estimate says nothing of the room for longer steps
_TINY = 1e-300


def allowance_for(goal: Goal, at: Position, tol: float) -> float:
    """Return the error that may be added on the way from `at` to the goal."""
    least = _LEAST * tol * abs(goal.times.item(-1) - at.t) / goal.span
    return max(goal.share * tol - at.error, least)


class Budget:
    def __init__(self, total: float) -> None:
        self._total, self._reserve = total, _RESERVE * total
        self._summed = self._unresolved = 0.0

    @property
    def spent(self) -> float:
        return self._summed + self._unresolved

    @property
    def _rest(self) -> float:
        return max(self._total - self._reserve - self.spent, 0.0)

    def share(self, fraction: float) -> float:
        """Return the error for a window that does this fraction of the work that is left."""
        share = max(self._rest * fraction, _WITHDRAWAL * self._reserve)
        return min(share, _ONE_WINDOW * self._total)

    def judge(
        self, errors: ErrorTerms, signal: float, noise: float, fraction: float
    ) -> tuple[bool, float]:
        """Return whether to accept a window, and by what factor its error could have been larger.

        `signal` is the truncation error that its step answers to, and `noise` is the error that
        noise in the coefficients makes within it.
        """
        rounding, share, rest = errors.floor, self.share(fraction), self._rest
        floor = 2 * rounding + noise + 8 * EPS  # Shorter steps cannot get below this.
        ceiling = min(_UNRESOLVED * self._total, self._unresolved + rest / 2)
        ceiling = max(ceiling, self._unresolved, floor)
        most = max(share, min(_BORROWING * share, share + _AIM * (rest - share)))
        left = max(rest, share) - max(errors.unresolved - self._unresolved, 0)
        most = min(most, _ONE_WINDOW * self._total, left)
        accepted = errors.unresolved <= ceiling and errors.truncation <= max(most - rounding, floor)
        if signal + errors.unresolved < _INVISIBLE * floor:
            return accepted, math.inf
        # A window that misses its aim can borrow, but not past a hard limit.
        aim = min(share, _AIM * max(min(rest, _ONE_WINDOW * self._total), share))
        room = max(aim - rounding, floor / 2) / max(signal, _TINY)
        spare = _AIM * ceiling / max(errors.unresolved, _TINY)
        # The unresolved part need not shrink with the step, so one that fits does not cut it.
        spare = max(spare, 1.0) if errors.unresolved <= ceiling else spare
        return accepted, min(room, spare)

    def spend(self, errors: ErrorTerms, fraction: float) -> ErrorTerms:
        """Pay for a window. Return its errors, with only what is new of the unresolved part."""
        added = errors.truncation + errors.floor
        self._reserve -= min(max(added - self._rest * fraction, 0), _WITHDRAWAL * self._reserve)
        self._summed += added
        paid, self._unresolved = self._unresolved, max(self._unresolved, errors.unresolved)
        return errors._replace(unresolved=self._unresolved - paid)
