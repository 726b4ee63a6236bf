"""Why a panel fits no polynomial, however often it is halved: a break, or noise."""

from functools import cache
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.panels import (
    POINTS,
    VALUE_ROUNDING,
    Panels,
    Signals,
    derivative_matrices,
    misfit,
    sample,
    sample_times,
)

_ORDER = 4  # of the differences: they see a jump in any derivative below this
_ORDERS = np.arange(_ORDER)
_UNIFORM = np.linspace(0, 1, POINTS)
_ZOOM = (POINTS - 1) // _ORDER
_SMOOTH = _ZOOM ** (_ORDER - 0.5)  # Differences that shrink faster than this hold no break.

_PROBES = 32
_DENSE = 2.0**-21  # of the span: what is rough at this scale is not worth following
_FINEST = 2.0**10  # in grains: only noise is still rough at this scale
_SINGLE_PRECISION = 1e-5  # relative to the signal, after a few operations in float32


class Noise(NamedTuple):
    level: float
    signal: int  # the noisiest
    time: float
    is_random: bool  # rough at every scale, unlike the staircase that rounding makes


def locate_breaks(
    signals: Signals, start: Array, end: Array, threshold: float, grain: float
) -> tuple[Array, Array, Array]:
    """Which panels hold a jump or a kink, and two times that bracket it.

    The bracket closes on the largest fourth difference, until that is below `threshold` or the
    times are adjacent doubles. This is Chebfun's edge detection (Pachón, Platte and Trefethen).
    """
    left, right = sample_times(start, end, grain)[:, [0, -1]].T.copy()
    found, active = np.zeros(len(start), bool), np.arange(len(start))
    before = np.zeros(len(start))
    while len(active):
        t = left[active, None] + (right - left)[active, None] * _UNIFORM
        values, rows = sample(signals, t), np.arange(len(active))
        rises = np.abs(np.diff(values))
        cell = (right - left)[active] / (POINTS - 1)
        rounding = VALUE_ROUNDING * np.abs(values).max(axis=2)
        rounding += 2**_ORDER * np.median(rises, axis=2) * (grain / cell)[:, None]
        excess = (np.abs(np.diff(values, _ORDER)) - rounding[:, :, None]).max(axis=1)
        size = excess.max(axis=1)

        adjacent = cell <= np.maximum(np.spacing(np.abs(t).max(axis=1)), grain / _FINEST)
        is_smooth = before[active] > _SMOOTH * np.maximum(size, threshold)
        is_small = size <= threshold
        # A bracket a few grains wide is all rounding to the differences, but a jump still shows.
        is_small &= (cell > 2**_ORDER * grain) | (before[active] == 0)
        is_smooth &= cell > 2**_ORDER * grain
        by_rise = cell <= 2**_ORDER * grain
        k = np.where(by_rise, rises.max(axis=1).argmax(axis=1), excess.argmax(axis=1))
        reach = np.where(by_rise, 1, _ORDER)
        closing = active[~is_small]
        left[closing], right[closing] = t[rows, k][~is_small], t[rows, k + reach][~is_small]
        found[active] = ~is_smooth & (before[active] > 0)
        before[active] = np.maximum(size, threshold)
        active = active[~(is_smooth | is_small | adjacent)]
    return found, left[found], right[found]


@cache
def _at_ends() -> Array:
    """From a panel's values to the derivatives at its start, then its end, each of unit gain."""
    matrix = np.hstack([derivative_matrices(_ORDER)[:, :, end].T for end in (0, -1)])
    return matrix / np.abs(matrix).sum(axis=0)


def seams(signals: Signals, panels: Panels, known: Array, threshold: float, grain: float) -> Array:
    """Breaks that fall exactly between two panels, as those at round times do; but not `known`."""
    width, at = panels.end - panels.start, panels.start[1:]
    inner = (panels.end[:-1] == at) & (known.take(known.searchsorted(at), mode="clip") != at)
    # Only where the two fits disagree at the seam, by more than their errors can explain.
    ends = panels.values @ _at_ends()
    scales = (np.minimum(width[:-1], width[1:]) / [width[:-1], width[1:]])[
        ..., None, None
    ] ** _ORDERS
    mismatch = np.abs(ends[:-1, :, _ORDER:] * scales[0] - ends[1:, :, :_ORDER] * scales[1])
    inner &= (mismatch > threshold).any(axis=(1, 2))
    at, reach = at[inner], np.minimum(width[:-1], width[1:])[inner] / 4
    at, reach = at[reach > _FINEST * grain], reach[reach > _FINEST * grain]
    if not len(at):
        return at
    values = sample(signals, sample_times(at - reach, at + reach, grain))
    return at[(misfit(values, 2 * reach, grain, threshold) > threshold).any(axis=1)]


def noise_in(
    signals: Signals, rough: Panels, span: float, threshold: float, grain: float
) -> Noise | None:
    """The noise, if that is what makes most of these panels rough."""
    some = rough.where(np.linspace(0, len(rough.start) - 1, _PROBES).astype(np.intp))
    room = (some.end - some.start) / 2
    start = some.start + room * 0.381966  # No round time is among these.

    def misfit_over(width: float) -> Array:
        widths = np.minimum(max(width, _FINEST * grain), room)
        values = sample(signals, sample_times(start, start + widths, grain))
        return misfit(values, widths, grain, threshold)

    error = misfit_over(_DENSE * span)
    if np.median(error.max(axis=1)) <= threshold:
        return None
    probe, signal = np.unravel_index(error.argmax(), error.shape)
    is_random = bool(np.median(misfit_over(0)[:, signal]) > threshold)
    if is_random or error.max() < _SINGLE_PRECISION * np.abs(rough.values[:, signal]).max():
        return Noise(float(error.max()), int(signal), float(start[probe]), is_random)
    return None
