"""What a step does to an eigenvector of a constant H, as a function of z = h·E."""

import math
from functools import cached_property

import numpy as np

from qcm.arrays import Array
from qcm.linalg.solves.rational import Rational

RESONANCE = 6.0  # At h·ΔE = 2π the errors of successive steps add in phase.


class Response:
    """Of the product of `rational` at these multiples of z; without it, of exact exponentials."""

    def __init__(self, weights: tuple[float, ...] = (), rational: Rational | None = None) -> None:
        self.rational = rational
        self._weights = np.array(weights)

    @cached_property
    def _errors(self) -> tuple[Array, Array]:
        assert self.rational is not None
        z = np.geomspace(1e-3, 100, 150)
        scale, shift, alpha, beta = self.rational.maps
        k = np.multiply.outer(np.outer(z, self._weights), scale) + shift
        step = np.prod(alpha / (1 + 1j * k) + beta, axis=(1, 2))
        return z, np.maximum.accumulate(np.abs(step - np.exp(-1j * z)))

    def resolved(self, steps: int) -> float:
        """The z past which this many steps, taken in pairs, have lost the phase."""
        if self.rational is None:
            return math.inf
        z, errors = self._errors
        return float(z[max(int(errors.searchsorted(0.05 / steps)) - 1, 0)])

    @cached_property
    def stroboscopic(self) -> float:
        """The z at which every exponential is the identity, in a step and in its double alike."""
        is_even = self.rational is None and len(set(self._weights)) == 1
        return 2 * math.pi / self._weights[0] if is_even else math.inf

    @cached_property
    def stiff_slope(self) -> float:
        """For large z a step's phase tends to a multiple of π, as this number over z."""
        if self.rational is None or self.rational.numerator is None:
            return math.inf
        slope = np.sum(1 / self._weights[self._weights != 0]) * np.sum(2 / self.rational.scale)
        return max(abs(float(slope)), 1.0)
