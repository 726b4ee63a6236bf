"""Checking a period that the user has declared. A wrong one would give a wrong answer silently."""

import math

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.equation import Equation
from qcm.stepping.options import DEFAULT_TOL, Options
from qcm.stepping.times import telling_times

SLIP = 8 * EPS  # of a time: the rounding of the period, and of a phase that is computed from it
_ROUNDING = 1e3 * EPS  # of a coefficient
_MISMATCH = 1e-2  # of tol, over the whole run


def check_period(
    equation: Equation, first: float, last: float, options: Options, known: float = 0
) -> None:
    """Refuse a period by which H does not repeat between these times.

    It is `known` to repeat for that long from the first.
    """
    assert options.period is not None
    period, traits = math.copysign(options.period, last - first), equation.traits
    if abs(last - first) <= abs(period) or not equation.labels:
        return
    # Each later feature must be in the first period, and each of that in the second and the last.
    for t in telling_times(traits, first + period * max(known / abs(period), 1), last, options):
        _compare(equation, t, first, last, period, options)
    turns = math.floor((last - first) / period)
    for t in telling_times(traits, first, first + period, options):
        moved = [t + n * period for n in sorted({1, max(turns - 1, 1), turns})]
        _compare(equation, np.concatenate(moved), first, last, period, options)


def _compare(
    equation: Equation, t: Array, first: float, last: float, period: float, options: Options
) -> None:
    """Compare H at these times with H at the same times of the first period."""
    t = t[(t - last) * period < 0]
    folded = t - np.floor((t - first) / period) * period
    slip, (low, high) = SLIP * np.maximum(np.abs(t), abs(first)), sorted((first, first + period))
    is_inner = (folded - slip > low) & (folded + slip < high)
    t, folded, slip = t[is_inner], folded[is_inner], slip[is_inner]
    if not len(t):
        return
    values, near = equation.signals(t), [equation.signals(folded + side * slip) for side in (-1, 1)]
    gaps = np.maximum(np.minimum(*near) - values, values - np.maximum(*near))
    allowed = _ROUNDING * np.abs(values).max(axis=1, keepdims=True)
    excess = gaps - allowed - _MISMATCH * (options.tol or DEFAULT_TOL) / abs(last - first)
    if excess.max() > 0:
        j, k = np.unravel_index(excess.argmax(), excess.shape)
        raise ValueError(
            f"period: H does not repeat after {abs(period):.17g}: {equation.labels[j]} differs by "
            f"{gaps[j, k]:.2g} between t = {folded[k]:.9g} and {t[k]:.9g}. Write a pulse out "
            "for every period, and give all digits of the times, as in 2*np.pi/omega"
        )
