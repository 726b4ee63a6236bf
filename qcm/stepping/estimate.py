"""Taking a window twice, in fine and in coarse steps, and telling the fine run's error.

For a method of order p that error is the difference of the runs over 2ᵖ − 1, but only at energies
that the steps resolve. Higher up the runs are equally wrong, and far higher they even agree, for
every map tends to ±1. So the difference is weighted by the energies that it holds.

A rational method gives the part of the state at unresolved energies a meaningless phase. The error
is then about the size of that part, however long the run: a ripple, which is paid for only once.
"""

import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.norms import frobenius, spectral
from qcm.linalg.solves.rational import Rational, SingularMapError
from qcm.methods.product import Method, Mode
from qcm.methods.response import RESONANCE
from qcm.stepping.flow import Flow, Snapshot
from qcm.stepping.route import Window

_SAFETY = 2.5
_HIGHEST_ORDER = 6  # No method is trusted to gain more than 2⁶ from halving its step.

# Butterworth's low-pass filter of order 4: Π p/(p + iK), of modulus 1/√(1 + K⁸).
_POLES = np.exp(1j * np.pi * np.array([-3, -1, 1, 3]) / 8)
_LOW_PASS = Rational(1 / _POLES.real, _POLES.imag / _POLES.real, _POLES / _POLES.real, 0 * _POLES)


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


class Errors(NamedTuple):
    truncation: float
    ripple: float = 0.0
    rounding: float = 0.0


class Trial(NamedTuple):
    frames: Array  # of the fine run
    end: Array  # the last of them
    difference: Array  # at the end
    errors: Errors
    snapshot: Snapshot  # H where it was widest


class Estimator:
    def __init__(self, flow: Flow, scale: Scale) -> None:
        self._flow, self._scale = flow, scale
        self.splits_ripple = True  # The filter needs a flow that does not amplify.

    def attempt(self, method: Method, window: Window, x: Array, share: float, exact: bool) -> Trial:
        """An `exact` method is not checked. `share` is about the error that would be accepted."""
        flow, fine = self._flow, window.fine
        # The coarse run is thrown away, so its series need not reach rounding.
        cut = max(0.003 * share / (len(fine.sizes) * method.maps), Mode().cut)
        try:
            coarse = None if exact else flow.run(method, x, window.coarse, Mode(True, cut))
            frames = flow.run(method, x, fine, Mode(True))
        except SingularMapError:
            return Trial(x, x, x, Errors(math.inf), flow.hardest()[0])
        snapshot, travel = flow.hardest()
        end = frames[-1]
        size = float(frobenius(end)) / self._scale.frobenius
        if not size < 1e150:
            if float(frobenius(x)) > 1e120:
                raise ValueError(f"the state overflows soon after t = {fine.first:.9g}")
            return Trial(x, x, x, Errors(math.inf), snapshot)
        difference, errors = x, (0.0, 0.0)
        if coarse is not None:
            differences = frames[window.shared] - coarse
            difference, errors = (
                differences[-1],
                self._weigh(method, window, snapshot, x, differences),
            )
        rounding = size * _rounding(method, window, snapshot, travel, end)
        return Trial(frames, end, difference, Errors(*errors, rounding), snapshot)

    def _weigh(
        self, method: Method, window: Window, snapshot: Snapshot, x: Array, differences: Array
    ) -> tuple[float, float]:
        """The truncation error and the ripple, at the worst stop."""
        sizes = frobenius(differences)
        difference, size = differences[sizes.argmax()], float(sizes.max())
        if not 0 < size < 1e150:
            return (0.0 if size == 0 else math.inf), 0.0
        response, steps, family = method.response, len(window.fine.sizes), snapshot.family
        weights = math.copysign(window.longest, window.fine.sizes[0]) * snapshot.weights
        offset = float(weights @ family.energies(x, response.rational))
        relative, resolved = self._scale.relative(difference) / size, response.resolved(steps)

        def moments(vector: Array) -> tuple[float, float]:
            once = family.operators.apply(weights, offset, vector)
            twice = family.operators.apply(weights, offset, once)
            return float(frobenius(once)), float(frobenius(twice))

        first, second = moments(difference)
        # A part ε at a huge z = hE has an error up to 2ε, and differs by ¾ε·steps·slope/z.
        hidden = first * 8 / 3 / (steps * response.stiff_slope)
        ripple = 0.0
        if self.splits_ripple and second > 0.5 * size * resolved**2:
            smooth = family.filter(difference, weights / resolved, offset / resolved, _LOW_PASS)
            smooth_size = float(frobenius(smooth))
            ripple = _SAFETY * max(math.sqrt(max(size**2 - smooth_size**2, 0)), hidden)
            size, second, hidden = smooth_size, moments(smooth)[1], 0.0
        least = size / (2 ** min(method.order, _HIGHEST_ORDER) - 1)
        unresolved = min(second / min(resolved, RESONANCE) ** 2, _SAFETY * size)
        if response.rational is None:
            # Exact phases leave no trace of a high level in the difference, yet through the drive
            # it still spoils the order. So the whole spectrum counts.
            width = 2 * window.longest * snapshot.radius
            if width > 0.9 * response.stroboscopic:
                return math.inf, 0.0
            unresolved = max(unresolved, size * min((0.75 * width / RESONANCE) ** 4, _SAFETY))
        return relative * max(_SAFETY * least, unresolved, hidden), relative * ripple


def _rounding(method: Method, window: Window, snapshot: Snapshot, travel: Array, x: Array) -> float:
    """What rounding adds in a window, relative to the state x at its end."""
    family, steps = snapshot.family, window.fine
    # A solve perturbs each entry of H in its last digit; a series, H as a whole.
    exact = method.response.rational is None
    sizes = family.operators.norms if exact else family.survey(x)[1]
    phase = abs(steps.last - steps.first) * float(np.abs(snapshot.weights) @ sizes)
    clock = max(abs(steps.first), abs(steps.last)) * float(travel @ sizes)
    count = len(steps.sizes)
    return EPS * ((1 if exact else 0.25) * count * method.maps + phase + clock / math.sqrt(count))
