"""What lies ahead of a run, from the scan of its coefficients."""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.scan import FINEST, Landscape, scan
from qcm.models.system import System
from qcm.stepping.flow import inside
from qcm.stepping.options import Options
from qcm.stepping.route import Route


class Terrain(NamedTuple):
    route: Route
    doubt: float  # the error from jumps that are placed only to rounding
    may_amplify: bool


def explore(system: System, times: Array, options: Options, tol: float, span: float) -> Terrain:
    """From the first to the last of `times`, which are part of a run of length `span`."""
    first, last = times[0], times[-1]
    breaks = inside(first, last, np.append(options.breakpoints, system.traits.jumps))
    peaks = inside(first, last, system.traits.peaks)
    edges = np.unique(np.concatenate([[first, last], breaks, peaks]))
    if system.labels:
        finest = min(FINEST * span, (options.max_step or np.inf) / 2)
        threshold = 1e-3 * min(tol, 1e-4) / span
        landscape = scan(system.signals, edges, span, threshold, finest * system.traits.opaque)
    else:  # H = 0
        landscape = Landscape(edges[[0, -1]], np.array([np.inf]), *np.zeros((4, 0)))
    if landscape.doubts.max(initial=0) > max(tol, 1e-6):
        t = landscape.jumps[landscape.doubts.argmax()]
        label = system.labels[np.maximum(-landscape.low, landscape.high).argmax()]
        raise ValueError(f"{label} is singular near t = {t:.9g}: no step can resolve it")
    route = Route(times, np.append(breaks, landscape.jumps), landscape)
    return Terrain(
        route, float(landscape.doubts.sum()), _may_amplify(system, landscape, last - first)
    )


def _may_amplify(system: System, landscape: Landscape, duration: float) -> bool:
    if system.hermitian or system.may_gain_unseen:
        return system.may_gain_unseen
    operators = system.operators
    ends = np.array([landscape.low, landscape.high])[:, : operators.count] / operators.norms
    gains = np.array([operators.bounds.low_gain, operators.bounds.high_gain])
    return bool((duration * ends[:, None] * gains).max(axis=(0, 1)).sum() > 0.01)
