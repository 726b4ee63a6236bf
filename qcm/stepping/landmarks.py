"""Times at which a look at the coefficients misses none of their features, without a scan."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from qcm.arrays import Array, distinct
from qcm.coefficients.base import Traits
from qcm.coefficients.edges import find_edges
from qcm.coefficients.panels import TooManyPanelsError
from qcm.stepping.flow import GOLDEN, inside, spread_over
from qcm.stepping.options import Options
from qcm.stepping.sections import RESOLUTION

_FEW = 64  # times, where every feature is declared
_MOST_EDGES = 2**12  # More narrow features than this cannot all escape the even samples.
_AT_ONCE = 2**16  # even samples


def telling_times(traits: Traits, first: float, last: float, options: Options) -> Iterator[Array]:
    """In batches."""
    low, high = sorted((float(first), float(last)))
    resolution = options.resolution or RESOLUTION * (high - low)
    resolution = min(resolution, (options.max_step or math.inf) / 2)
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
