"""Covering a span with panels, on each of which some signals are polynomials of low degree.

A panel that fails is halved, and two halves that pass together are joined, so a panel's width is
the local time scale. The samples are Chebyshev points: no periodic signal can hide between them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from qcm.arrays import EPS, Array
from qcm.linalg.kernels.jit import kernel, routine

Signals = Callable[[Array], Array]  # times (n,) → real values (signals, n)

POINTS = 17
DEGREE = 13  # The three samples to spare test the fit.
NODES = (1 - np.cos(np.linspace(0, np.pi, POINTS))) / 2
WIDEST_GAP = float(np.diff(NODES).max())
VALUE_ROUNDING = 100 * EPS  # of a coefficient that takes many operations
_TIME_ROUNDING = 4 * POINTS  # in grains: takes the median rise to a bound on the steepest


class TooManyPanelsError(Exception):
    """The span must be scanned in shorter parts, or memory would run out."""


def _basis(points: Array) -> Array:
    return chebyshev.chebvander(2 * points - 1, DEGREE)


def _misfit_matrix(points: Array) -> Array:
    """From values at `points` to what their least-squares fit leaves of them."""
    return np.eye(len(points)) - _basis(points) @ np.linalg.pinv(_basis(points))


TO_CHEBYSHEV = np.linalg.pinv(_basis(NODES)).T  # from a panel's values to their fit
_BOTH_HALVES = np.concatenate([NODES, 1 + NODES]) / 2
_MISFIT, _JOINT_MISFIT = _misfit_matrix(NODES), _misfit_matrix(_BOTH_HALVES)
_JOINED = (_basis(NODES) @ np.linalg.pinv(_basis(_BOTH_HALVES))).T.copy()


@cache
def derivative_matrices(orders: int) -> Array:
    """From a panel's values to the first derivatives of their fit at the nodes, for width 1."""
    series = (chebyshev.chebder(TO_CHEBYSHEV.T, order, scl=2) for order in range(orders))
    return np.array([chebyshev.chebval(2 * NODES - 1, each) for each in series])


def grain_of(first: float, last: float) -> float:
    """Times closer than this cannot be told apart safely."""
    return 2 * EPS * max(abs(first), abs(last))


@kernel
def sample_times(start: Array, end: Array, grain: float) -> Array:
    """(panels, points). The ends move just inside: a signal may jump or end there."""
    times = np.empty((len(start), POINTS))
    for p in range(len(start)):
        inset = min(grain, (end[p] - start[p]) / 2)
        for i in range(POINTS):
            times[p, i] = start[p] + inset + (end[p] - start[p] - 2 * inset) * NODES[i]
    return times


def sample(signals: Signals, times: Array) -> Array:
    """(panels, signals, points), from times (panels, points)."""
    values = signals(times.ravel()).reshape(-1, *times.shape)
    return np.ascontiguousarray(values.transpose(1, 0, 2))


@routine
def _error(values: Array, matrix: Array, slip: float, threshold: float, work: Array) -> float:
    """How far values are from a polynomial, beyond rounding. `slip` is the grain over the width."""
    count, size, is_constant = len(values), 0.0, True
    for i in range(count):
        work[i], size = 0.0, max(size, abs(values[i]))
        is_constant = is_constant and values[i] == values[0]
    if is_constant:
        return 0.0
    for j in range(count):
        for i in range(count):
            work[i] += values[j] * matrix[j, i]
    error = 0.0
    for i in range(count):
        error = max(error, abs(work[i]))
    error -= VALUE_ROUNDING * size
    if not threshold < error < 2 * _TIME_ROUNDING * size * slip + threshold:
        return error
    for i in range(count - 1):  # Times are rounded too. The median rise is blind to a jump.
        j, rise = i, abs(values[i + 1] - values[i])
        while j > 0 and work[j - 1] > rise:
            work[j], j = work[j - 1], j - 1
        work[j] = rise
    return error - _TIME_ROUNDING * work[count // 2] * slip


@kernel
def misfit(values: Array, width: Array, grain: float, threshold: float) -> Array:
    """(panels, signals): the error of each fit. One below `threshold` may be overstated."""
    errors, work = np.empty(values.shape[:2]), np.empty(POINTS)
    for p in range(values.shape[0]):
        for s in range(values.shape[1]):
            errors[p, s] = _error(values[p, s], _MISFIT, grain / width[p], threshold, work)
    return errors


def cover(starts: Array, ends: Array, density: Array, most: int) -> tuple[Array, Array, Array]:
    """Start, end and node of a power of two of equal panels in each stretch, `density` a time."""
    start, end, node = _cover(starts, ends, density, most)
    if not len(start):
        raise TooManyPanelsError
    return start, end, node


@kernel
def _cover(starts: Array, ends: Array, density: Array, most: int) -> tuple[Array, Array, Array]:
    counts, total = np.empty(len(starts), np.intp), 0
    for k in range(len(starts)):
        counts[k] = 1
        while counts[k] <= most and counts[k] < (ends[k] - starts[k]) * density[k]:
            counts[k] *= 2
        total += counts[k]
    total *= total <= most
    start, end, node, p = np.empty(total), np.empty(total), np.empty(total, np.intp), 0
    for k in range(len(starts) if total else 0):
        for i in range(counts[k]):
            start[p], node[p] = end[p - 1] if i else starts[k], counts[k] + i
            end[p] = starts[k] + (ends[k] - starts[k]) * ((i + 1) / counts[k])
            p += 1
        end[p - 1] = ends[k]
    return start, end, node


def halve(start: Array, end: Array, node: Array) -> tuple[Array, Array, Array]:
    """All the left halves, then all the right ones."""
    middle, both = (start + end) / 2, np.concatenate
    return both([start, middle]), both([middle, end]), both([2 * node, 2 * node + 1])


class Panels(NamedTuple):
    start: Array
    end: Array
    node: Array  # place in the tree of halvings: 1 at a root, 2k and 2k + 1 below k
    values: Array  # (panels, signals, points)

    def where(self, which: Array | slice) -> "Panels":
        return Panels(self.start[which], self.end[which], self.node[which], self.values[which])

    @classmethod
    def in_order(cls, parts: list[Self]) -> "Panels":
        panels = (
            parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))
        )
        return panels.where(np.argsort(panels.start)) if len(parts) > 1 else panels

    def joined(self, threshold: float, grain: float) -> "Panels":
        """With two halves replaced by their parent wherever it passes. It uses up these panels."""
        return self.where(slice(_join(*self, threshold, grain)))


@kernel
def _join(
    start: Array, end: Array, node: Array, values: Array, threshold: float, grain: float
) -> int:
    """In place, with the front of the arrays as a stack. Returns the number of panels left."""
    signals, top = values.shape[1], -1
    both, work = np.empty((signals, 2 * POINTS)), np.empty(2 * POINTS)
    for p in range(len(start)):
        top += 1
        start[top], end[top], node[top] = start[p], end[p], node[p]
        for s in range(signals):
            for i in range(POINTS):
                values[top, s, i] = values[p, s, i]
        while (
            top and node[top] == node[top - 1] + 1 and node[top] % 2 and end[top - 1] == start[top]
        ):
            slip, passes = grain / (end[top] - start[top - 1]), True
            for s in range(signals):
                for i in range(POINTS):
                    both[s, i], both[s, POINTS + i] = values[top - 1, s, i], values[top, s, i]
                passes = (
                    passes and _error(both[s], _JOINT_MISFIT, slip, threshold, work) <= threshold
                )
            if not passes:
                break
            top -= 1
            end[top], node[top] = end[top + 1], node[top] // 2
            for s in range(signals):
                for i in range(POINTS):  # From the first value, so that a constant stays exact.
                    values[top, s, i] = both[s, 0]
                for j in range(1, 2 * POINTS):
                    for i in range(POINTS):
                        values[top, s, i] += (both[s, j] - both[s, 0]) * _JOINED[j, i]
    return top + 1


def evaluate(domains: Array, series: Array, t: Array) -> Array:
    """Chebyshev series (panels, degree + 1). `domains` has the panels' starts, and their first and
    last samples' times.
    """
    return _clenshaw(domains, series, t, domains[0, 1:].searchsorted(t, "right"))


@kernel
def _clenshaw(domains: Array, series: Array, t: Array, panel: Array) -> Array:
    values = np.empty(len(t))
    for k in range(len(t)):
        p = panel[k]
        width = domains[2, p] - domains[1, p]
        x = 2 * (t[k] - domains[1, p]) / width - 1 if width else 0.0
        last = before = 0.0
        for n in range(DEGREE, 0, -1):
            last, before = series[p, n] + 2 * x * last - before, last
        values[k] = series[p, 0] + x * last - before
    return values
