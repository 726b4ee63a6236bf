"""Finding where signals jump, and how fast they vary, before any step is taken.

The span is covered by panels on which every signal is a polynomial of low degree, to within a
threshold. Panels that fail are halved, and neighbours that pass together are joined. So a
panel's width is the local time scale, and a jump shows as a panel that can be halved no further.
The samples are Chebyshev points: no periodic signal can hide between them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qcm.arrays import EPS, Array

Signals = Callable[[Array], Array]  # times (n,) → real values (signals, n)

_POINTS, _DEGREE = 17, 13
_NODES = (1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2
_GAP = float(np.diff(_NODES).max())
FINEST = 1 / 5200  # of the span: what takes 512 panels
_PANELS = 16  # in the span, where nothing can hide
_MOST_PANELS = 2**17  # past this the rest is left to step control
_SLIVER = 2.0**-26  # of the span: a panel this narrow marks a jump or a kink


def _fit(points: Array) -> tuple[Array, Array]:
    """Matrices from values at `points` to the misfit there, and to the fit on `_NODES`."""
    basis = chebyshev.chebvander(2 * points - 1, _DEGREE)
    solve = np.linalg.pinv(basis)
    misfit = np.eye(len(points)) - basis @ solve
    return misfit.T.copy(), (chebyshev.chebvander(2 * _NODES - 1, _DEGREE) @ solve).T.copy()


_MISFIT = _fit(_NODES)[0]
_JOINT_MISFIT, _JOINED = _fit(np.concatenate([_NODES, 1 + _NODES]) / 2)


class Landscape(NamedTuple):
    edges: Array  # of the panels
    longest: Array  # per panel, the longest step that follows the signals; inf if they are flat
    jumps: Array  # found by the scan
    doubts: Array  # for each of them, the area of signal that was too narrow to resolve
    low: Array  # the range of each signal
    high: Array


class _Panels(NamedTuple):
    start: Array
    end: Array
    node: Array  # place in the tree of halvings: 1 at a root, 2k and 2k + 1 below k
    values: Array  # (panels, signals, points)

    def where(self, which: Array) -> "_Panels":
        return _Panels(*(field[which] for field in self))


def scan(signals: Signals, edges: Array, span: float, threshold: float, finest: float) -> Landscape:
    """Scan between rising `edges`, part of a run of length `span`.

    Any feature that lasts `finest` holds a sample; 0 says that the signals hide none. The edges
    themselves are never sampled: a signal may jump or end there.
    """
    density = min(_GAP / finest, _MOST_PANELS / span) if finest else _PANELS / span
    grain = 2 * EPS * max(abs(edges[0]), abs(edges[-1]))
    panels = _resolve(signals, edges[:-1], edges[1:], density, threshold, grain)
    narrow = max(_SLIVER * (edges[-1] - edges[0]), 8 * grain)

    def find_breaks(panels: _Panels) -> Array:
        left, right, doubts = _slivers(panels, narrow)
        seams = _seams(signals, panels, 8 * threshold, grain) if finest else left[:0]
        seams = seams[left.searchsorted(seams, "right") == right.searchsorted(seams)]
        return np.hstack([[left, right, doubts], [seams, seams, 0 * seams]])

    breaks = find_breaks(panels)
    if breaks.size:
        # Cut them out and look again, or the panels would stay graded towards each jump.
        left, right = np.sort(breaks[:2])
        cuts = np.unique(np.concatenate([edges, left, right]))
        kept = left.searchsorted(cuts[:-1], "right") == right.searchsorted(cuts[1:])
        if kept.any():
            starts, ends = cuts[:-1][kept], cuts[1:][kept]
            panels = _resolve(signals, starts, ends, density, 8 * threshold, grain)
            breaks = np.hstack([breaks, find_breaks(panels)])
    low, high = panels.values.min(axis=2), panels.values.max(axis=2)
    flat = (high - low <= threshold + 64 * EPS * np.abs(high)).all(axis=1)
    bounds = np.concatenate([edges[:1], panels.start[1:], edges[-1:]])
    # Step control compares one step with two, so a whole stretch cannot take fewer than two.
    longest = np.where(flat, np.inf, np.diff(bounds) / np.where(panels.node == 1, 2, 3))
    left, right, doubts = breaks
    return Landscape(bounds, longest, (left + right) / 2, doubts, low.min(axis=0), high.max(axis=0))


def _slivers(panels: _Panels, narrow: float) -> tuple[Array, Array, Array]:
    """Where each run of narrowest panels begins and ends, and the area that it leaves in doubt."""
    width = panels.end - panels.start
    if width.min() >= narrow:
        return width[:0], width[:0], width[:0]
    beside = np.concatenate([[np.inf], width, [np.inf]])
    # Rounding makes the two halves of a panel differ, so "narrowest" needs some slack.
    lowest = (width < 1.5 * beside[:-2]) & (width < 1.5 * beside[2:])
    start, end, _, values = panels.where(lowest & (width < narrow) & (panels.node > 1))
    first = np.flatnonzero(start > np.append(-np.inf, end[:-1]))
    areas = np.abs(values @ _MISFIT).max(axis=(1, 2)) * (end - start)
    return start[first], np.maximum.reduceat(end, first), 10 * np.add.reduceat(areas, first)


def _sample(signals: Signals, start: Array, end: Array, grain: float) -> Array:
    inset = np.minimum(grain, end - start)[:, None] * (0.5 - _NODES)
    times = start[:, None] + (end - start)[:, None] * _NODES + inset
    return signals(times.ravel()).reshape(-1, *times.shape).transpose(1, 0, 2)


def _seams(signals: Signals, panels: _Panels, threshold: float, grain: float) -> Array:
    """Jumps and kinks that fall exactly between two panels, as those at round times do."""
    width, node = panels.end - panels.start, panels.node[1:]
    inner = node & (node - 1) != 0  # The first panel of a stretch has a power of two.
    at, reach = panels.start[1:][inner], np.minimum(width[:-1], width[1:])[inner] / 4
    if not len(at) or len(at) > _MOST_PANELS // 2:
        return at[:0]
    values = _sample(signals, at - reach, at + reach, grain)
    return at[~_fits(values, _MISFIT, 2 * reach, threshold, grain)]


def _resolve(
    signals: Signals, starts: Array, ends: Array, density: float, threshold: float, grain: float
) -> _Panels:
    """Panels in order of time, each as wide as the signals allow."""
    counts = 2 ** np.ceil(np.log2(np.maximum((ends - starts) * density, 1)) - 1e-9).astype(int)
    root = np.repeat(np.arange(len(starts)), counts)
    k, count = np.arange(len(root)) - (np.cumsum(counts) - counts)[root], counts[root]
    start = starts[root] + (ends - starts)[root] * (k / count)
    end = np.where(k + 1 == count, ends[root], np.append(start[1:], 0))
    node, done = count + k, []
    while True:
        values = _sample(signals, start, end, grain)
        panels = _Panels(start, end, node, values)
        rough = ~_fits(values, _MISFIT, end - start, threshold, grain) & (end - start > 2 * grain)
        if not rough.any() or 2 * rough.sum() > _MOST_PANELS:
            break
        done.append(panels.where(~rough))
        start, end, node = start[rough], end[rough], node[rough]
        middle = (start + end) / 2
        start, end = np.append(start, middle), np.append(middle, end)
        node = np.append(2 * node, 2 * node + 1)
    if done:
        panels = _Panels(*map(np.concatenate, zip(*done, panels, strict=True)))
        panels = panels.where(np.argsort(panels.start))
    return _join(panels, threshold, grain)


def _fits(values: Array, misfit: Array, width: Array, threshold: float, grain: float) -> Array:
    flat = values.reshape(-1, values.shape[2])
    error = np.abs(flat @ misfit).max(axis=1) - 100 * EPS * np.abs(flat).max(axis=1)
    if (doubtful := np.flatnonzero(error > threshold)).size:
        # Times are rounded too. The median rise between samples is blind to a jump.
        rises = np.sort(np.abs(np.diff(flat[doubtful])))[:, flat.shape[1] // 2]
        error[doubtful] -= 4 * flat.shape[1] * rises * grain / width[doubtful // values.shape[1]]
    return (error <= threshold).reshape(values.shape[:2]).all(axis=1)


def _join(panels: _Panels, threshold: float, grain: float) -> _Panels:
    """Replace two halves by their parent wherever it passes, up the tree."""
    panels = panels._replace(values=panels.values.copy())
    fresh = np.ones(len(panels.node), bool)
    while True:
        start, end, node, values = panels
        halves = (node[:-1] % 2 == 0) & (node[1:] == node[:-1] + 1)
        left = np.flatnonzero(halves & (fresh[:-1] | fresh[1:]))
        both = np.concatenate([values[left], values[left + 1]], axis=2)
        passes = _fits(both, _JOINT_MISFIT, end[left + 1] - start[left], threshold, grain)
        if not passes.any():
            return panels
        left = left[passes]
        end[left], node[left], values[left] = end[left + 1], node[left] // 2, both[passes] @ _JOINED
        kept, fresh = np.ones(len(node), bool), np.zeros(len(node), bool)
        kept[left + 1], fresh[left] = False, True
        panels, fresh = panels.where(kept), fresh[kept]
