"""The shortcut for short runs under dense Hermitian matrices: a power series in t, in one leg."""

from collections.abc import Iterator

import numpy as np

from qcm.arrays import distinct
from qcm.equations.equation import Equation
from qcm.equations.spaces import ErrorNorm, Kets
from qcm.methods.dense_series import SeriesInTime
from qcm.stepping.accounting import NO_ERROR, account
from qcm.stepping.flow import most_frames
from qcm.stepping.legs import ARRIVED, Goal, Leg, Position, Work
from qcm.stepping.options import Options
from qcm.stepping.sweep_features import declared_bandwidth
from qcm.stepping.times import inside


class DenseRun:
    def __init__(self, equation: Equation, options: Options, space: Kets, norm: ErrorNorm) -> None:
        self._equation, self._series, self._space = equation, SeriesInTime(equation), space
        self._marks = distinct(options.breakpoints, equation.traits.jumps, equation.traits.peaks)
        self._max_step, self._size = options.max_step or np.inf, norm.frobenius / norm.spectral

    def legs(self, goal: Goal, at: Position, allowance: float) -> Iterator[Leg] | None:
        first, last = at.t, goal.times.item(-1)
        outputs = np.append(inside(first, last, goal.times), last)
        if len(outputs) > most_frames(self._equation, at.x):
            return None
        knots = np.r_[first, inside(first, last, self._marks)[:: 1 if last > first else -1], last]
        limits = declared_bandwidth(self._equation, knots), self._max_step, allowance
        if (taken := self._series.take(at.x, knots, outputs, *limits)) is None:
            return None
        (frames, terms, defect, roundings), fits, misfit, variation = taken
        self._space.notice(self._equation, fits.values)
        errors = account(
            truncation=self._size * defect + misfit,
            unresolved=0.0,
            roundings=self._size * roundings,
            latest=max(abs(first), abs(last)),
            variation=variation,
            inherited=NO_ERROR,
            amplification=1.0,
        )
        work = Work("power series", "stacked Taylor", len(fits.powers), terms)
        leg = Leg(frames, at.advanced(last, frames[-1], errors, work), ARRIVED)
        return iter([leg]) if errors.total <= allowance else None
