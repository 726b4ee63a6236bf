"""Smooth coefficients with a formula."""

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.base import Coefficient, Traits
from qcm.coefficients.fields import Number, Positive, Real
from qcm.coefficients.formula import sech


class Cosine(Coefficient):
    """amplitude·cos(omega·t + phase), with omega in radians per unit of time."""

    amplitude: Number = 1.0
    omega: Real = 1.0
    phase: Real = 0.0

    def _values(self, t: Array) -> Array:
        return self.amplitude * np.cos(self.omega * t + self.phase)

    def _traits(self) -> Traits:
        return Traits(real=self.amplitude.imag == 0)


class _Pulse(Coefficient):
    amplitude: Number = 1.0
    center: Real = 0.0
    width: Positive = 1.0

    def _bracket(self, reach: float) -> Traits:
        """`reach` is where, in widths, the pulse has fallen below rounding."""
        peaks = self.center + self.width * np.array([-reach, 0, reach])
        return Traits(real=self.amplitude.imag == 0, peaks=peaks)


class Gaussian(_Pulse):
    """amplitude·exp(−(t − center)²/2σ²), where σ is `width`."""

    def _values(self, t: Array) -> Array:
        widths = np.minimum(np.abs(t - self.center) / self.width, 1e3)  # The square could overflow.
        return self.amplitude * np.exp(-0.5 * widths**2)

    def _traits(self) -> Traits:
        return self._bracket(9)


class Sech(_Pulse):
    """amplitude/cosh((t − center)/width)."""

    def _values(self, t: Array) -> Array:
        return self.amplitude * sech((t - self.center) / self.width)

    def _traits(self) -> Traits:
        return self._bracket(40)
