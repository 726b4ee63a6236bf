"""What a step does to an eigenvector of a constant H, as a function of z = h·E."""

import math
from functools import cached_property

import numpy as np

from qcm.arrays import Array
from qcm.linalg.solves.rational import Rational

_LOST = 0.05  # radians in the fine run; the coarse one is then wrong by several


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
        return float(z[max(int(errors.searchsorted(_LOST / steps)) - 1, 0)])

    @cached_property
    def stroboscopic(self) -> float:
        """The z at which every exponential is the identity, in a step and in its double alike."""
        is_even = self.rational is None and len(set(self._weights)) == 1
        return 2 * math.pi / self._weights[0] if is_even else math.inf

    @property
    def is_damped(self) -> bool:
        """Whether a step tends to 0 for large z, and not to ±1."""
        return self.rational is not None and self.rational.numerator is None
