"""Times at which a look at the coefficients misses none of their features, without a scan."""

from contextlib import suppress

import numpy as np

from qcm.arrays import Array, distinct
from qcm.coefficients.base import Traits
from qcm.coefficients.edges import find_edges
from qcm.coefficients.panels import TooManyPanelsError
from qcm.stepping.flow import GOLDEN, inside, spread_over
from qcm.stepping.sections import RESOLUTION

_FEW = 64  # times, where every feature is declared
_MOST_EDGES = 2**12  # More narrow features than this cannot all escape the even samples.
_MOST = 2**17  # even samples


def telling_times(traits: Traits, first: float, last: float, resolution: float | None) -> Array:
    low, high = sorted((float(first), float(last)))
    resolution = resolution or RESOLUTION * (high - low)
    count = min((high - low) / resolution, _MOST) if traits.opaque else 0
    marks = [traits.peaks, traits.jumps]
    for switches in traits.switches:
        with suppress(TooManyPanelsError):
            breaks, _, peaks = find_edges(switches, low, high, resolution, _MOST_EDGES)
            marks += [breaks, peaks]
    edges = distinct(inside(low, high, np.concatenate(marks)), np.array([low, high]))
    evenly = spread_over(low, high, max(int(count), _FEW))
    return np.concatenate([evenly, edges[1:-1], edges[:-1] + GOLDEN * np.diff(edges)])
