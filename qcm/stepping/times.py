"""Sets of times within a span, at which the coefficients are looked at before any step."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from qcm.arrays import EPS, Array, distinct
from qcm.coefficients.base import Traits
from qcm.coefficients.edges import find_edges
from qcm.coefficients.panels import TooManyPanelsError
from qcm.stepping.options import Options

GOLDEN = 0.381966  # a fraction of a span at which no round time falls
_FEW = 64  # times, where every feature is declared
_MOST_EDGES = 2**12  # More narrow features than this cannot all escape the even samples.
_AT_ONCE = 2**16  # even samples


def inside(first: float, last: float, times: Array) -> Array:
    """Return the times strictly between two, which may come in either order."""
    return times[(times > min(first, last)) & (times < max(first, last))]


def spread_over(first: float, last: float, count: int) -> Array:
    """Return times all over a span, and as close to its ends as the nodes of a step can come."""
    inset = min(2 * EPS * max(abs(first), abs(last)) / (abs(last - first) or 1), 0.5)
    golden = (np.arange(count - 2) + GOLDEN) / max(count - 2, 1)
    return first + (last - first) * np.concatenate([[inset], golden, [1 - inset]])


def telling_times(traits: Traits, first: float, last: float, options: Options) -> Iterator[Array]:
    """Yield batches of times that miss no feature of the coefficients. That is less than a scan."""
    low, high = sorted((float(first), float(last)))
    resolution = options.resolution_for(high - low)
    marks = [traits.peaks, traits.jumps, options.breakpoints]
    for switches in traits.switches:
        with suppress(TooManyPanelsError):
            breaks, _, peaks = find_edges(switches, low, high, resolution, _MOST_EDGES)
            marks += [breaks, peaks]
    edges = distinct(inside(low, high, np.concatenate(marks)), np.array([low, high]))
    marked = np.concatenate([edges[1:-1], edges[:-1] + GOLDEN * np.diff(edges)])
    count = max(math.ceil((high - low) / resolution) if traits.opaque else 0, _FEW)
    batches = -(-count // _AT_ONCE)
    for start, end in pairwise(np.linspace(low, high, batches + 1)):
        evenly = spread_over(start, end, -(-count // batches))
        yield np.append(evenly, marked) if start == low else evenly
