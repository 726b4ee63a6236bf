"""When an equation is kicked, and by what.

A kick is exp(−iΣ wⱼHⱼ), with the equation's own operators Hⱼ. The operators of kicked terms are
thus among those from which the reachable rows are found, and between kicks their weights are zero.
"""

from typing import TYPE_CHECKING

import numpy as np

from qcm.arrays import EPS, Array, distinct
from qcm.coefficients.base import Constant
from qcm.coefficients.kicks import ZERO, at_kicks

if TYPE_CHECKING:
    from qcm.equations.equation import Equation

# Relative to a time: two ways to compute it, as by `arange` and by `linspace`, differ by less.
_SAME_TIME = 8 * EPS


class Schedule:
    """The kicks of an equation, in order. Those whose times differ only by rounding are one kick.

    Kick k covers the times from `opens[k]` to `closes[k]`. The state at any of those is the one
    after the kick, so an output never misses a kick because a time was rounded.
    """

    def __init__(self, equation: "Equation") -> None:
        # Of the lists of terms of an open system, the first is that of H.
        in_h = (getattr(term, "coefficient", ZERO) for term in equation.term_lists[0])
        if sum(len(each._traits().kicks) for each in in_h) < len(equation.traits.kicks):
            raise ValueError(KICKED_JUMP)
        self._given = given = distinct(*equation.traits.kicks)
        # A time near zero has the rounding of the negative one that it was counted from.
        slips = _SAME_TIME * np.maximum(np.abs(given), -given[0])
        is_first = np.append(True, np.diff(given) > slips[1:] + slips[:-1])
        self._marks = np.append(np.flatnonzero(is_first), len(given))
        self.times = given[is_first]
        self.opens, self.closes = (given - slips)[is_first], (given + slips)[self._marks[1:] - 1]
        self.strengths = equation.with_coefficients(at_kicks, checked=False)
        still = equation.with_coefficients(
            lambda f: f if isinstance(f, Constant) else ZERO, checked=False
        )
        self._constants = still.weights(given[:1])

    def passed(self, t: float) -> int:
        """Return the number of kicks that the state at t has had."""
        return int(self.opens.searchsorted(t, "right"))

    def between(self, first: float, last: float) -> slice:
        """Return the kicks that a run between two times applies or, backwards, undoes."""
        return slice(*sorted((self.passed(first), self.passed(last))))

    def given_times(self, kicks: slice) -> Array:
        """Return the times of these kicks as they were written, at which `strengths` has them."""
        return self._given[self._marks[kicks.start] : self._marks[kicks.stop]]

    def weights(self, kicks: slice) -> Array:
        """Return the wⱼ of these kicks, as (kicks, operators)."""
        if not len(t := self.given_times(kicks)):
            return np.zeros((0, len(self._constants)))
        each = (self.strengths.weights(t) - self._constants).T
        return np.add.reduceat(each, self._marks[kicks] - self._marks[kicks.start])

    def snapped(self, t: Array, slips: Array) -> Array:
        """Move each time onto the kick, if any, that is within its slip."""
        nearest = self.times[self.times.searchsorted(t - slips).clip(max=len(self.times) - 1)]
        return np.where(np.abs(nearest - t) <= slips, nearest, t)


KICKED_JUMP = (
    "jumps: Kicks cannot be part of a jump, whose rate would be the square of a delta function. "
    "For sudden loss use a short, strong pulse, such as qcm.Piecewise"
)
