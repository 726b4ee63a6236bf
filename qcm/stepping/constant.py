"""Runs under a constant generator of moderate size: one exponential, and then products.

There is no truncation error, so there is no scan and no step control. The general driver takes the
runs for which this would be slower, and those in which it would lose too many digits.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.equation import Equation
from qcm.equations.spaces import ErrorNorm, Kets, widened
from qcm.linalg.series.constant_matrix import ConstantMatrix
from qcm.linalg.series.powers import Powers, rounded
from qcm.stepping.accounting import NO_ERROR, ErrorTerms, account
from qcm.stepping.flow import most_frames
from qcm.stepping.legs import ARRIVED, Goal, Leg, Pace, Position, Work
from qcm.stepping.options import Options

LARGEST = 640  # rows, at which the squares take seconds
_LARGEST_HERMITIAN = 256  # Beyond this, the general driver makes better use of the structure of H.
_KEPT_UP_TO = 256  # rows, up to which the squares stay with the problem for later calls
_GENERAL = 1.5e6  # nanoseconds that a call of the general driver takes, besides its products
_EVEN = 16 * EPS  # of the latest time: outputs that are this close to equal steps count as those


def may_serve(equation: Equation, options: Options) -> bool:
    is_plain = options.method == "auto" and options.quadrature is None and not options.max_step
    return is_plain and equation.variations is None and equation.is_constant


class ConstantRun:
    """The shortcut for one run. It remembers its exponential from one call to the next."""

    def __init__(self, equation: Equation, space: Kets, norm: ErrorNorm, start: Position) -> None:
        self._equation, self._space, self._norm = equation, space, norm
        explicit, self._rows = equation.with_entries(start.x, LARGEST)
        largest = _LARGEST_HERMITIAN if equation.hermitian else LARGEST
        self._h: ConstantMatrix | None = None
        if explicit is not None and explicit.dim <= largest:

            def build() -> ConstantMatrix:
                return ConstantMatrix(explicit.operators, explicit.weights(np.array([start.t])))

            self._explicit, self._h = explicit, explicit.kept(ConstantMatrix, None, build, 1)
            space.notice(explicit, self._h.weights)
        self._powers: dict[bool, Powers] = {}  # by whether time runs forwards
        self._is_worthwhile = False
        self._spent = 0.0  # the nanoseconds that the general driver would have taken so far
        # Gain raises the errors of earlier calls too. So these are the position after the last
        # call, and since time last turned round: the error before any gain, and the time elapsed.
        self._last, self._unamplified, self._elapsed = start, start.error, 0.0

    def legs(self, goal: Goal, at: Position, allowance: float) -> Iterator[Leg] | None:
        if (h := self._h) is None:
            return None
        times, last = goal.times, goal.times.item(-1)
        times = times[1:] if times.item(0) == at.t else times[(times - at.t) * (last - at.t) > 0]
        if not self._is_worthwhile:
            ours, theirs = h.costs(abs(last - at.t), len(times), len(at.x))
            self._spent += _GENERAL + theirs
            if not ours < self._spent:
                return None
            self._is_worthwhile = True
        count = most_frames(self._equation, at.x)
        errors, growth = self._errors(h, at, last, len(times), -(-len(times) // count))
        if not errors.total <= allowance:
            return None
        at = at._replace(growth=at.growth + growth) if growth else at
        return self._legs(h, times, count, at, errors)

    def _squares(self, h: ConstantMatrix, duration: float, outputs: int) -> Powers:
        """Return the exponential for this direction of time. The first call chooses its step."""
        if (duration > 0) not in self._powers:
            step, explicit = duration / outputs, self._explicit
            if outputs == 1 and explicit.is_restarted:  # One serves for every length.
                step = math.copysign(1 / (h.norm or 1), duration)
            build = partial(h.powers, step := rounded(step))
            is_kept = explicit.dim <= _KEPT_UP_TO or explicit.is_restarted
            with np.errstate(over="ignore", invalid="ignore"):
                squares = explicit.kept(Powers, step, build, 2) if is_kept else build()
            self._powers[duration > 0] = squares
        return self._powers[duration > 0]

    def _errors(
        self, h: ConstantMatrix, at: Position, last: float, outputs: int, legs: int
    ) -> tuple[ErrorTerms, float]:
        """Return the error that the way to `last` adds, and the logarithm of its amplification."""
        duration, amplification, inherited = last - at.t, self._norm.over_frobenius, NO_ERROR
        if self._equation.hermitian:
            roundings = h.eigenbasis_roundings(abs(duration), legs)
        else:
            roundings = legs * self._squares(h, duration, outputs).roundings(abs(duration) / legs)
        gain = 1.0
        if not self._equation.hermitian and self._equation.growth.may_amplify:
            if at is not self._last or duration * self._elapsed < 0:
                self._unamplified, self._elapsed = at.error, 0.0
            self._elapsed += duration
            with np.errstate(over="ignore", invalid="ignore"):
                gain = self._squares(h, duration, outputs).amplification(abs(self._elapsed))
            if gain == math.inf:
                return ErrorTerms(rounding=gain), gain
            inherited = ErrorTerms(
                rounding=max(self._unamplified - at.error / gain, 0) / amplification
            )
            self._unamplified += EPS * roundings * amplification
        errors = account(
            truncation=0.0,
            unresolved=0.0,
            roundings=roundings * self._norm.frobenius / self._norm.spectral,
            # Outputs that are nearly evenly spaced are taken to be exactly so.
            latest=max(abs(at.t), abs(last)),
            variation=_EVEN / EPS * h.norm * (outputs > 1 and not self._equation.hermitian),
            inherited=inherited,
            amplification=amplification * gain,
        )
        return errors, math.log(gain)

    def _legs(
        self, h: ConstantMatrix, times: Array, count: int, at: Position, errors: ErrorTerms
    ) -> Iterator[Leg]:
        rows, is_hermitian = self._rows, self._equation.hermitian
        for first in range(0, len(times), count):
            some, x = times[first : first + count], at.x if rows is None else at.x[:, rows]
            if is_hermitian:
                frames = h.by_eigenbasis(x, some - at.t)
                work = Work("eigenbasis", "diagonalisation", len(some), len(some))
            else:
                slip = _EVEN * max(abs(at.t), abs(last := some.item(-1)))
                frames = self._powers[last > at.t].at_times(x, np.abs(some - at.t), slip)
                work = Work("squaring", "dense exponential", len(some), len(some))
            frames = frames if rows is None else widened(frames, rows, self._equation.dim)
            self._last = at = at.advanced(some.item(-1), frames[-1], errors, work)
            errors, progress = NO_ERROR, len(some) / (len(times) - first)
            yield Leg(frames, at, ARRIVED if progress == 1 else Pace(progress, 0.0, "accuracy"))
