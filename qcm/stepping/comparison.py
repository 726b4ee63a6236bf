"""Comparing whole trajectories, so that errors which cancel or decay are not paid for.

A coarse run that starts afresh in each window gives local errors, of which only the norms can be
added. One that goes on from its own last state differs from the fine run by the global error of all
those windows, with their cancellation and decay. That costs no further steps.

The estimate for this difference is called its *level*, and a window pays for what it raises the
level by. A fall is never refunded, since the error of the fine run need not have fallen with it.
"""

from typing import NamedTuple

from qcm.arrays import Array
from qcm.methods.base import Method

# A window's own error shows only as a change of the level, which must not exceed so many of its
# shares of tol. Beyond that, the coarse run starts afresh and the levels are added.
_MOST_SHARES = 16
# A method's guards multiply the difference by a factor, and the largest so far holds for all of it.
# Once they ask for only this part of that factor, it is cheaper to start afresh.
_RELAXED = 0.5


class Comparison(NamedTuple):
    """A coarse run that has kept beside the fine one since they last had the same state."""

    method: Method
    coarse: Array  # its state
    steps: int = 0  # that the fine run has taken meanwhile
    factor: float = 0.0  # the level over the size of the difference
    level: float = 0.0
    is_relaxed: bool = False

    def after(self, coarse: Array, steps: int, size: float, estimate: float) -> "Comparison":
        """Return it one window later, when a difference of this `size` gives this `estimate`."""
        factor = max(self.factor, estimate / size if size else 0.0)
        level = max(factor * size, estimate)
        is_relaxed = estimate < _RELAXED * level
        return Comparison(self.method, coarse, self.steps + steps, factor, level, is_relaxed)

    def may_go_on(self, method: Method, share: float) -> bool:
        """Return whether it can judge a window of this method, which has this share of tol.

        A method that damps destroys the same levels in both runs, so each window pays for its own.
        """
        is_alike = method is self.method and not (self.is_relaxed or method.damps)
        return is_alike and self.level < _MOST_SHARES * share
