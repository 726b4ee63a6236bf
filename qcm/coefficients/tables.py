"""Coefficients given by a table of values."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from qcm.arrays import EPS, Array, numbers
from qcm.coefficients.base import Coefficient, Traits
from qcm.coefficients.fields import Times, Values
from qcm.linalg.jit import kernel


class Piecewise(Coefficient):
    """values[k] for edges[k] ≤ t < edges[k + 1], and zero outside the edges.

    Args:
        edges: n + 1 rising times.
        values: n numbers.
    """

    edges: Times
    values: Values

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.values) != len(self.edges) - 1:
            raise ValueError(
                f"values: expected {len(self.edges) - 1} for {len(self.edges)} edges, "
                f"got {len(self.values)}"
            )
        return self

    def _values(self, t: Array) -> Array:
        k = np.searchsorted(self.edges, t, side="right") - 1
        return np.where((k >= 0) & (k < len(self.values)), self.values.take(k, mode="clip"), 0.0)

    def _bandwidth(self, t: Array) -> Array:
        return np.where(self._values(t) != 0, 0, -np.inf)

    def _traits(self) -> Traits:
        return Traits(real=np.isrealobj(self.values), jumps=self.edges)


class Sampled(Coefficient):
    """Interpolates samples. Use outside their range is an error.

    Args:
        times: n rising times.
        values: n numbers.
        interpolation: "hold" keeps each value until the next time; "linear"; or "cubic", a
            not-a-knot spline.
    """

    times: Times
    values: Values
    interpolation: Literal["hold", "linear", "cubic"]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.values) != len(self.times):
            raise ValueError(f"got {len(self.times)} times but {len(self.values)} values")
        return self

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.times, self.values)

    def _values(self, t: Array) -> Array:
        first, last = self.times[0], self.times[-1]
        slack = 8 * EPS * max(abs(first), abs(last))
        outside = (t < first - slack) | (t > last + slack)
        if outside.any():
            raise ValueError(
                f"the samples cover {first:.12g} to {last:.12g}, "
                f"but t = {t[outside][0]:.12g} is outside that range"
            )
        if self.interpolation == "hold":
            return self.values[np.searchsorted(self.times[1:], t, side="right")]
        if self.interpolation == "linear":
            return np.interp(t, self.times, self.values)
        return self._spline(t)

    def _traits(self) -> Traits:
        return Traits(real=np.isrealobj(self.values), jumps=self.times)


class Spline(Coefficient):
    """A piecewise polynomial that holds its end values, as QuTiP makes of an array.

    `powers` has a column for each knot, with the highest power of t − knot first.
    """

    knots: Times
    powers: Annotated[Any, PlainValidator(lambda value: numbers(value, "powers"))]

    def _values(self, t: Array) -> Array:
        return _horner(self.knots, self.powers, t + 0.0)

    def _traits(self) -> Traits:
        return Traits(real=np.isrealobj(self.powers), jumps=self.knots)


@kernel
def _horner(knots: Array, powers: Array, t: Array) -> Array:
    values, k = np.empty(len(t), powers.dtype), 0
    for i in range(len(t)):
        time = min(max(t[i], knots[0]), knots[-1])
        # Times mostly come in order, so the search starts from the last knot, and gallops.
        low, high, stride = k, k + 1, 1
        while time < knots[low]:
            low, high, stride = max(low - stride, 0), low, 2 * stride
        while high < len(knots) and time >= knots[high]:
            low, high, stride = high, min(high + stride, len(knots)), 2 * stride
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if time < knots[middle] else (middle, high)
        k, value = low, powers[0, low]
        for n in range(1, len(powers)):
            value = value * (time - knots[k]) + powers[n, k]
        values[i] = value
    return values
