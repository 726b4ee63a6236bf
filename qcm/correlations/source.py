"""The right side x = bρ − ⟨b⟩ρ of the equations for a spectrum, and how well it is known.

In weak light the two terms nearly cancel, so x needs more digits of ρ than a double holds.
"""

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from qcm.arrays import EPS, Array
from qcm.correlations.operands import norm_bound
from qcm.stationary import constant
from qcm.stationary.liouvillian import Liouvillian
from qcm.stationary.solver import WORST_ERROR, Watcher

_BEST_STATE_TOL = 1e-14  # that is asked of a state in doubles
_EXTENDED_EPS = float(np.finfo(np.longdouble).eps)


class Source:
    """x on the `places` that it can reach, and the estimated norm of its `error`."""

    def __init__(
        self, liouvillian: Liouvillian, b: sparse.csr_array, state_tol: float, watch: Watcher
    ) -> None:
        self._liouvillian, self._b, self._watch = liouvillian, b, watch
        # An error in ρ enters x through bρ, and through the mean that is taken from it.
        self._leverage = 2 * norm_bound(b)
        self._state_tol, self._is_final = max(state_tol, _BEST_STATE_TOL), False
        self.solution = constant.solve(liouvillian, None, self._state_tol, watch)
        self.places = _places(liouvillian, self.solution.state, b)
        self.trace = (self.places % (liouvillian.levels + 1) == 0).astype(float)
        self.x, self.error = self._of(self.solution.state), self._leverage * self.solution.error

    def improve(self, goal: float) -> None:
        """Bring the error below this goal, as far as that can be done."""
        if self._is_final:
            return
        needed = max(goal / self._leverage, _BEST_STATE_TOL)
        if needed < min(self.solution.error, self._state_tol):
            self._state_tol = needed
            self.solution = constant.solve(self._liouvillian, None, needed, self._watch)
            self.x, self.error = self._of(self.solution.state), self._leverage * self.solution.error
        if self.error > goal and self.solution.error < WORST_ERROR:
            self._extend()

    def _extend(self) -> None:
        rho, change, hidden = constant.in_extended_precision(
            self._liouvillian, self.solution, self._watch
        )
        x = self._of(rho)
        shown = norm(self._of(rho + change) - x)
        rounding = EPS * norm(x) + 2 * _EXTENDED_EPS * norm(abs(self._b) @ abs(rho))
        error = float(2 * shown + rounding + self._leverage * hidden)
        if error < self.error and x.any():
            self.x, self.error = x.astype(complex), error
        self._is_final = True

    def _of(self, rho: Array) -> Array:
        """Return x, in the precision of ρ."""
        x = (self._b @ rho).ravel()[self.places]
        return x - (self.trace @ x) * rho.ravel()[self.places]


def _places(liouvillian: Liouvillian, rho: Array, b: sparse.csr_array) -> Array:
    """Return the entries that bρ can reach. If there are populations, those of ρ are included."""
    seeds = abs(b) @ np.abs(rho)
    if not seeds.any():
        return np.zeros(0, np.intp)
    places = liouvillian.reachable(seeds)
    has_populations = (places % (liouvillian.levels + 1) == 0).any()
    if has_populations and len(places) < rho.size:
        return liouvillian.reachable(seeds + np.abs(rho))
    return places
