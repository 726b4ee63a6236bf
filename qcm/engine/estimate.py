"""The error of a window, from the difference between its fine and its coarse run.

For a method of order p the fine run's error is the difference over 2ᵖ − 1, but only at energies
that the steps resolve. At higher ones the two runs are equally wrong, and at far higher ones
they even agree, for every map tends to ±1. So the difference is weighted by the energies that it
holds, which two products with H measure.
"""

import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.engine.flow import Snapshot
from qcm.engine.product import Method
from qcm.engine.route import Window
from qcm.linalg.norms import frobenius, spectral

_SAFETY = 2.5
_HIGHEST_ORDER = 6  # No method is trusted to gain more than 2⁶ from halving its step.


class Scale(NamedTuple):
    """The norms of the first state, which errors are relative to."""

    frobenius: float
    spectral: float

    @classmethod
    def of(cls, x: Array) -> "Scale":
        return cls(float(frobenius(x)) or 1.0, float(spectral(x)) or 1.0)

    def relative(self, x: Array) -> float:
        size = float(frobenius(x)) / self.frobenius
        return size if len(x) == 1 else max(size, float(spectral(x)) / self.spectral)


def truncation(
    method: Method, window: Window, snapshot: Snapshot, x: Array, differences: Array, scale: Scale
) -> float:
    """The largest error at the window's stops. x is the state at its start."""
    sizes = frobenius(differences)
    worst = int(sizes.argmax())
    size, difference = float(sizes[worst]), differences[worst]
    if not 0 < size < 1e150:
        return 0.0 if size == 0 else math.inf
    response, steps = method.response, len(window.fine.sizes)
    operators, weights = snapshot.family.operators, window.longest * snapshot.weights
    offset = float(weights @ snapshot.family.energies(x, response.rational))
    once = operators.apply(weights, offset, difference)
    twice = operators.apply(weights, offset, once)
    least = _SAFETY / (2 ** min(method.order, _HIGHEST_ORDER) - 1)
    unresolved = float(frobenius(twice)) / size / response.resolved(steps) ** 2
    # A part ε at a huge z = hE has an error up to 2ε, and differs by ¾ε·steps·slope/z.
    blind = float(frobenius(once)) / size * 8 / 3 / (steps * response.stiff_slope)
    return scale.relative(difference) * max(least, min(unresolved, 1.0), blind)


def rounding(method: Method, window: Window, snapshot: Snapshot, travel: Array, x: Array) -> float:
    """What rounding adds in a window, relative to the state x at its end."""
    operators, steps = snapshot.family.operators, window.fine
    # A solve perturbs each entry of H in its last digit; a series, H as a whole.
    exact = method.response.rational is None
    sizes = operators.norms if exact else operators.survey(x)[1]
    phase = abs(steps.last - steps.first) * float(np.abs(snapshot.weights) @ sizes)
    clock = max(abs(steps.first), abs(steps.last)) * float(travel @ sizes)
    count = len(steps.sizes)
    return EPS * ((1 if exact else 0.25) * count * method.maps + phase + clock / math.sqrt(count))
