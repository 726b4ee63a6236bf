"""The coefficients through which a vector potential A(t) enters the kinetic energy of a grid."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.base import AnyCoefficient, Coefficient, Slope, Traits


class RealField(Coefficient):
    """A coefficient that cannot promise to be real, such as a Python function, and must be."""

    of: AnyCoefficient

    def _values(self, t: Array) -> Array:
        values = self.of._values(t)
        if values.imag.any():
            k = int(values.imag.ravel().nonzero()[0][0])
            raise ValueError(
                f"expected real numbers, got {values.flat[k]} at t = {t[k % len(t)]:g}"
            )
        return values.real

    def _slopes(self, t: Array) -> Iterator[Slope]:
        return (slope._replace(factor=slope.factor.real) for slope in self.of._slopes(t))

    def _bandwidth(self, t: Array) -> Array | float:
        return self.of._bandwidth(t)

    def _traits(self) -> Traits:
        return self.of._traits()._replace(real=True)


class PeierlsFactor(Coefficient):
    """sin θ, or the versine 1 − cos θ, for the phase θ = scale·A(t) of a hop between two points."""

    of: AnyCoefficient
    scale: float
    part: Literal["sine", "versine"]

    def _values(self, t: Array) -> Array:
        angle = self.scale * self.of._values(t)
        # On a fine grid θ is small, and 1 − cos θ as it stands would cancel to few digits.
        return np.sin(angle) if self.part == "sine" else 2 * np.sin(angle / 2) ** 2

    def _slopes(self, t: Array) -> Iterator[Slope]:
        derivative = np.cos if self.part == "sine" else np.sin
        factor = self.scale * derivative(self.scale * self.of._values(t))
        return (slope.times(factor) for slope in self.of._slopes(t))

    def _bandwidth(self, t: Array) -> Array | float:
        """That of the leading power of θ. The scan finds what the higher ones add."""
        return self.of._bandwidth(t) * (1 if self.part == "sine" else 2)

    def _traits(self) -> Traits:
        """A ramp in A makes this oscillate, at a frequency that nothing declares."""
        traits = self.of._traits()
        opaque = traits.opaque or traits.degree > 0
        return traits._replace(opaque=opaque, shaping=traits.parameters)
