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
_BEFORE = 1e-6  # of a period: far more than the rounding of a time
_CHECKED = 3  # periods, over which H is seen to repeat when only one is run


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
    if traits.kicks:
        _compare_kicks(equation, first, last, options)
        equation = equation.between_kicks
    # Each later feature must be in the first period, and each of that in the second and the last.
    for t in telling_times(traits, first + period * max(known / abs(period), 1), last, options):
        _compare(equation, t, first, last, period, options)
    turns = math.floor((last - first) / period)
    for t in telling_times(traits, first, first + period, options):
        moved = [t + n * period for n in sorted({1, max(turns - 1, 1), turns})]
        _compare(equation, np.concatenate(moved), first, last, period, options)


def check_first_periods(equation: Equation, t0: float, options: Options) -> None:
    """Refuse a period by which H does not repeat after t0, as far as its tables and kicks reach."""
    assert options.period is not None
    period, smooth = options.period, equation.between_kicks
    check_period(
        smooth, t0, max(min([t0 + _CHECKED * period, *smooth.traits.jumps[-1:]]), t0), options
    )
    if not equation.traits.kicks:
        return
    kicks = equation.kicks
    own, is_at_start = kicks.between(t0, t0 + period), (kicks.opens <= t0) & (t0 <= kicks.closes)
    if own.start == own.stop:
        raise ValueError(
            f"period: there is no kick after t0 = {t0:.9g} and up to {t0 + period:.9g}. A kick at "
            "the first time does not act, so write it at the end of the period"
        )
    # A kick at t0 does not act, but says that there must be one at the end of the period.
    first = t0 - _BEFORE * period if is_at_start.any() else t0
    last = max(min(t0 + _CHECKED * period, kicks.times[-1]), t0 + period)
    _compare_kicks(equation, first, last, options)


def _compare_kicks(equation: Equation, first: float, last: float, options: Options) -> None:
    """Compare the kicks of a run with those of its first period, repeated."""
    assert options.period is not None
    kicks, sign = equation.kicks, 1 if last > first else -1
    some, period = kicks.between(first, last), sign * options.period
    sizes = (kicks.weights(some) * equation.operators.norms)[::sign]
    acts, own = np.count_nonzero(sizes, axis=1) > 0, kicks.between(first, first + period)
    times, sizes = kicks.times[some][::sign][acts], sizes[acts]
    if not len(times):
        return
    if count := np.count_nonzero(acts[: own.stop - own.start]):
        # This goes one beyond the kicks that there are, to see whether they end too early.
        turns, places = np.divmod(np.arange(len(times) + 1), count)
        expected = times[places] + turns * period
        slips = SLIP * (np.abs(expected) + abs(first))
        gaps = np.abs(sizes - sizes[places[:-1]]).max(axis=1)
        allowed = _ROUNDING * np.abs(sizes).max() + _MISMATCH * (options.tol or DEFAULT_TOL) / len(
            times
        )
        is_wrong = (np.abs(times - expected[:-1]) > 2 * slips[:-1]) | (gaps > allowed)
        is_short = (expected[-1] - slips[-1] <= last) == (sign > 0)
        if not (is_wrong.any() or is_short):
            return
        k = int(np.append(is_wrong, True).argmax())
        when = min([*times[k : k + 1], expected[k]], key=lambda t: sign * t)
    else:
        when = times[0]
    raise ValueError(
        f"period: the Kicks do not repeat after {options.period:.17g}: at t = {when:.9g} they "
        "differ from those of the first period. Write the kicks out for every period, as in "
        "Kicks(period * np.arange(1, n + 1), strength)"
    )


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
