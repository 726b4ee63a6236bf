"""Smooth coefficients with a formula."""

from typing import ClassVar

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

    def _bandwidth(self, t: Array) -> float:
        return abs(self.omega) if self.amplitude else -np.inf

    def _traits(self) -> Traits:
        return Traits(real=self.amplitude.imag == 0)


class _Pulse(Coefficient):
    amplitude: Number = 1.0
    center: Real = 0.0
    width: Positive = 1.0
    _reach: ClassVar[float]  # in widths: where the pulse has fallen below rounding

    def _bandwidth(self, t: Array) -> Array:
        return np.where(np.abs(t - self.center) < self._reach * self.width, 1 / self.width, -np.inf)

    def _traits(self) -> Traits:
        peaks = self.center + self.width * self._reach * np.array([-1, 0, 1])
        return Traits(real=self.amplitude.imag == 0, peaks=peaks)


class Gaussian(_Pulse):
    """amplitude·exp(−(t − center)²/2σ²), where σ is `width`."""

    _reach: ClassVar[float] = 9

    def _values(self, t: Array) -> Array:
        widths = np.minimum(np.abs(t - self.center) / self.width, 1e3)  # The square could overflow.
        return self.amplitude * np.exp(-0.5 * widths**2)


class Sech(_Pulse):
    """amplitude/cosh((t − center)/width)."""

    _reach: ClassVar[float] = 40

    def _values(self, t: Array) -> Array:
        return self.amplitude * sech((t - self.center) / self.width)
