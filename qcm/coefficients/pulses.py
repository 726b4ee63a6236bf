"""Smooth coefficients with a formula."""

import operator
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.base import Coefficient, Slope, Traits
from qcm.coefficients.formula import Node, applied, sech
from qcm.coefficients.parameter import (
    Parameter,
    TunableNumber,
    TunablePositive,
    TunableReal,
    among,
    present,
)

_FAR = 1e3  # widths: any pulse is zero there, and further out a square could overflow


def _traits_of(amplitude: object, *shape: object) -> Traits:
    real = present(amplitude).imag == 0
    return Traits(real, parameters=among(amplitude, *shape), shaping=among(*shape))


class Cosine(Coefficient):
    """amplitude·cos(omega·t + phase), with omega in radians per unit of time."""

    amplitude: TunableNumber = 1.0
    omega: TunableReal = 1.0
    phase: TunableReal = 0.0

    def _angle(self, t: Array) -> Array:
        return present(self.omega) * t + present(self.phase)

    def _values(self, t: Array) -> Array:
        return present(self.amplitude) * np.cos(self._angle(t))

    def _slopes(self, t: Array) -> Iterator[Slope]:
        if isinstance(self.amplitude, Parameter):
            yield Slope(self.amplitude.name, np.cos(self._angle(t)))
        for field, inner in ((self.omega, t), (self.phase, 1.0)):
            if isinstance(field, Parameter):
                yield Slope(field.name, -present(self.amplitude) * inner * np.sin(self._angle(t)))

    def _bandwidth(self, t: Array) -> float:
        return -np.inf if self.amplitude == 0 else abs(present(self.omega))

    def _traits(self) -> Traits:
        return _traits_of(self.amplitude, self.omega, self.phase)

    def _tree(self) -> Node:
        """Spell it out, so that the edges of a square wave that is made from it can be found."""
        fields = self.amplitude, self.omega, self.phase
        amplitude, omega, phase = (np.asarray(present(field))[()] for field in fields)
        angle = operator.add, (operator.mul, omega, "t"), phase
        return applied(operator.mul, amplitude, (np.cos, angle))


class _Pulse(Coefficient):
    amplitude: TunableNumber = 1.0
    center: TunableReal = 0.0
    width: TunablePositive = 1.0

    _reach: ClassVar[float]  # in widths: where the pulse has fallen below rounding

    def _shape(self, u: Array) -> Array:
        raise NotImplementedError

    def _decay(self, u: Array) -> Array:
        """−d log(shape)/du."""
        raise NotImplementedError

    def _widths(self, t: Array) -> Array:
        return np.minimum(np.maximum((t - present(self.center)) / present(self.width), -_FAR), _FAR)

    def _values(self, t: Array) -> Array:
        return present(self.amplitude) * self._shape(self._widths(t))

    def _slopes(self, t: Array) -> Iterator[Slope]:
        if isinstance(self.amplitude, Parameter):
            yield Slope(self.amplitude.name, self._shape(self._widths(t)))
        if among(self.center, self.width):
            u = self._widths(t)
            shift = self._values(t) * self._decay(u) / present(self.width)
            yield from (Slope(center.name, shift) for center in among(self.center))
            yield from (Slope(width.name, shift * u) for width in among(self.width))

    def _bandwidth(self, t: Array) -> Array:
        width = present(self.width)
        return np.where(np.abs(t - present(self.center)) < self._reach * width, 1 / width, -np.inf)

    def _traits(self) -> Traits:
        peaks = present(self.center) + present(self.width) * self._reach * np.array([-1, 0, 1])
        return _traits_of(self.amplitude, self.center, self.width)._replace(peaks=peaks)


class Gaussian(_Pulse):
    """amplitude·exp(−(t − center)²/2σ²), where σ is `width`."""

    _reach: ClassVar[float] = 9

    def _shape(self, u: Array) -> Array:
        return np.exp(-0.5 * u**2)

    def _decay(self, u: Array) -> Array:
        return u


class Sech(_Pulse):
    """amplitude/cosh((t − center)/width)."""

    _reach: ClassVar[float] = 40

    def _shape(self, u: Array) -> Array:
        return sech(u)

    def _decay(self, u: Array) -> Array:
        return np.tanh(u)
