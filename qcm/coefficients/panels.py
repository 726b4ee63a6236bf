"""Covering a span with panels, on each of which some signals are polynomials of low degree.

A panel that fails is halved, and two halves that pass together are joined, so a panel's width is
the local time scale. The samples are Chebyshev points: no periodic signal can hide between them.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from qcm.arrays import EPS, Array

Signals = Callable[[Array], Array]  # times (n,) → real values (signals, n)

POINTS = 17
_DEGREE = 13  # The three samples to spare test the fit.
NODES = (1 - np.cos(np.linspace(0, np.pi, POINTS))) / 2
WIDEST_GAP = float(np.diff(NODES).max())
VALUE_ROUNDING = 100 * EPS  # of a coefficient that takes many operations
_TIME_ROUNDING = 4 * POINTS  # in grains: takes the median rise to a bound on the steepest


class TooManyPanelsError(Exception):
    """The span must be scanned in shorter parts, or memory would run out."""


def _fit(points: Array) -> tuple[Array, Array]:
    """Matrices from values at `points` to the misfit there, and to the fit on `NODES`."""
    basis = chebyshev.chebvander(2 * points - 1, _DEGREE)
    solve = np.linalg.pinv(basis)
    misfit = np.eye(len(points)) - basis @ solve
    return misfit.T.copy(), (chebyshev.chebvander(2 * NODES - 1, _DEGREE) @ solve).T.copy()


_MISFIT = _fit(NODES)[0]
_JOINT_MISFIT, _JOINED = _fit(np.concatenate([NODES, 1 + NODES]) / 2)


def derivative_matrix(order: int) -> Array:
    """From a panel's values to a derivative of their fit at the nodes, for a width of 1."""
    solve = np.linalg.pinv(chebyshev.chebvander(2 * NODES - 1, _DEGREE))
    return chebyshev.chebval(2 * NODES - 1, chebyshev.chebder(solve, order, scl=2))


def grain_of(first: float, last: float) -> float:
    """Times closer than this cannot be told apart safely."""
    return 2 * EPS * max(abs(first), abs(last))


def sample_times(start: Array, end: Array, grain: float) -> Array:
    """(panels, points). The ends move just inside: a signal may jump or end there."""
    width = end - start
    inset = np.minimum(grain, width / 2)
    return (start + inset)[:, None] + (width - 2 * inset)[:, None] * NODES


def sample(signals: Signals, times: Array) -> Array:
    """(panels, signals, points), from times (panels, points)."""
    return signals(times.ravel()).reshape(-1, *times.shape).transpose(1, 0, 2)


def misfit(values: Array, width: Array, grain: float, matrix: Array = _MISFIT) -> Array:
    """(panels, signals): how far the values are from a polynomial, beyond what rounding does."""
    rows = values.reshape(-1, values.shape[2])
    error = np.abs(rows @ matrix).max(axis=1) - VALUE_ROUNDING * np.abs(rows).max(axis=1)
    if (rough := np.flatnonzero(error > 0)).size:
        # Times are rounded too. The median rise between samples is blind to a jump.
        rises = np.sort(np.abs(np.diff(rows[rough])))[:, rows.shape[1] // 2]
        error[rough] -= _TIME_ROUNDING * rises * grain / width[rough // values.shape[1]]
    return error.reshape(values.shape[:2])


def cover(starts: Array, ends: Array, density: Array | float, most: int) -> tuple[Array, ...]:
    """Start, end and node of a power of two of equal panels in each stretch, `density` a time."""
    counts = 2 ** np.ceil(np.log2(np.maximum((ends - starts) * density, 1)) - 1e-9)
    if counts.sum() > most:
        raise TooManyPanelsError
    counts = counts.astype(np.intp)
    stretch = np.repeat(np.arange(len(starts)), counts)
    k, count = np.arange(len(stretch)) - (np.cumsum(counts) - counts)[stretch], counts[stretch]
    start = starts[stretch] + (ends - starts)[stretch] * (k / count)
    end = np.where(k + 1 == count, ends[stretch], np.append(start[1:], 0))
    return start, end, count + k


def halve(start: Array, end: Array, node: Array) -> tuple[Array, Array, Array]:
    """All the left halves, then all the right ones."""
    middle = (start + end) / 2
    return np.append(start, middle), np.append(middle, end), np.append(2 * node, 2 * node + 1)


class Panels(NamedTuple):
    start: Array
    end: Array
    node: Array  # place in the tree of halvings: 1 at a root, 2k and 2k + 1 below k
    values: Array  # (panels, signals, points)

    def where(self, which: Array) -> "Panels":
        return Panels(*(field[which] for field in self))

    @classmethod
    def in_order(cls, parts: list[Self]) -> "Panels":
        if len(parts) == 1:
            return parts[0]
        panels = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return panels.where(np.argsort(panels.start))

    def joined(self, threshold: float, grain: float) -> "Panels":
        """With two halves replaced by their parent wherever it passes, up the tree."""
        panels, fresh = Panels(*(field.copy() for field in self)), np.ones(len(self.node), bool)
        while True:
            start, end, node, values = panels
            halves = (node[:-1] % 2 == 0) & (node[1:] == node[:-1] + 1) & (end[:-1] == start[1:])
            left = np.flatnonzero(halves & (fresh[:-1] | fresh[1:]))
            both = np.concatenate([values[left], values[left + 1]], axis=2)
            error = misfit(both, end[left + 1] - start[left], grain, _JOINT_MISFIT)
            passes = (error <= threshold).all(axis=1)
            if not passes.any():
                return panels
            left = left[passes]
            end[left], node[left] = end[left + 1], node[left] // 2
            values[left] = both[passes] @ _JOINED
            kept, fresh = np.ones(len(node), bool), np.zeros(len(node), bool)
            kept[left + 1], fresh[left] = False, True
            panels, fresh = panels.where(kept), fresh[kept]
