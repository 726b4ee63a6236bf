"""Coefficients given by a table of values."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from qcm.arrays import EPS, Array, numbers
from qcm.coefficients.base import Coefficient, Slope, Traits
from qcm.coefficients.fields import Times
from qcm.coefficients.parameter import OfAJump, TunableValues, among, present
from qcm.linalg.kernels.jit import kernel


class Table(Coefficient):
    """Linear in its `values`, and a polynomial between its knots."""

    if TYPE_CHECKING:
        values: Any

    @property
    def _count(self) -> int:
        return present(self.values).shape[-1]

    def _knots(self) -> Array:
        raise NotImplementedError

    def _basis(self, t: Array) -> tuple[Array, Array]:
        """Which values count at each time, and their weights: both are (a few, times)."""
        raise NotImplementedError

    def _interpolate(self, values: Array, t: Array) -> Array:
        index, weights = self._basis(t)
        return (values.take(index, axis=-1, mode="clip") * weights).sum(axis=-2)

    def _project(self, samples: Array, t: Array) -> Array:
        """The transpose of `_interpolate`."""
        index, weights = self._basis(t)
        places = index.ravel().clip(0, self._count - 1)
        return np.bincount(places, (weights * samples).ravel(), self._count)

    def _values(self, t: Array) -> Array:
        return self._interpolate(present(self.values), t)

    def _slopes(self, t: Array) -> Iterator[Slope]:
        return (Slope(values.name, np.ones(len(t)), self) for values in among(self.values))

    def _traits(self) -> Traits:
        real = np.isrealobj(present(self.values))
        return Traits(real, degree=3, jumps=self._knots(), parameters=among(self.values))


class Piecewise(Table):
    """values[k] for edges[k] ≤ t < edges[k + 1], and zero outside the edges.

    Args:
        edges: n + 1 rising times.
        values: n numbers.
    """

    edges: Annotated[Times, OfAJump]
    values: TunableValues

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self._count != len(self.edges) - 1:
            raise ValueError(
                f"values: expected {len(self.edges) - 1} for {len(self.edges)} edges, "
                f"got {self._count}"
            )
        return self

    def _knots(self) -> Array:
        return self.edges

    @property
    def _is_stepwise(self) -> bool:
        return True

    def _basis(self, t: Array) -> tuple[Array, Array]:
        k = self.edges.searchsorted(t, side="right")[None] - 1
        return k, (k >= 0) & (k < self._count)

    def _bandwidth(self, t: Array) -> Array | float:
        return 0.0 if among(self.values) else np.where(self._values(t) != 0, 0, -np.inf)


class Sampled(Table):
    """Interpolates samples. Use outside their range is an error.

    Args:
        times: n rising times.
        values: n numbers.
        interpolation: "hold" keeps each value until the next time; "linear"; or "cubic", a
            not-a-knot spline.
    """

    times: Annotated[Times, OfAJump]
    values: TunableValues
    interpolation: Literal["hold", "linear", "cubic"]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self._count != len(self.times):
            raise ValueError(f"got {len(self.times)} times but {self._count} values")
        return self

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        interpolation: Literal["hold", "linear", "cubic"] = "linear",
        *,
        columns: Sequence[str | int] | None = None,
        decimal: Literal[".", ","] | None = None,
        step: float | None = None,
        start: float = 0,
    ) -> Self:
        """From a text table, such as a CSV file. It keeps the numbers, and not the path.

        Args:
            path: the table may have a title, a header and comments; its delimiter is found.
            interpolation: as for `Sampled`.
            columns: the times, the values and perhaps their imaginary parts, by name or by number
                from 0. By default the first two. For a table without times, leave those out.
            decimal: the decimal mark, where the table leaves it in doubt.
            step: the time between the rows of a table without times. By default it is what the
                header states, as a time step or a sample rate, together with any start there.
            start: the time of the first row of such a table.

        Raises:
            ValueError: with the line, for what is ambiguous, unsorted or not a number.
        """
        from qcm.files.samples import read_curve

        return cls(*read_curve(path, columns, decimal, step, start), interpolation)

    @cached_property
    def _spline(self) -> Any:
        return self._spline_of(present(self.values))

    def _spline_of(self, values: Array) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.times, values, axis=-1)

    def _knots(self) -> Array:
        return self.times

    @property
    def _is_stepwise(self) -> bool:
        return self.interpolation == "hold"

    def _values(self, t: Array) -> Array:
        first, last = self.times[0], self.times[-1]
        slack = 8 * EPS * max(abs(first), abs(last))
        outside = (t < first - slack) | (t > last + slack)
        if outside.any():
            raise ValueError(
                f"the samples cover {first:.12g} to {last:.12g}, "
                f"but t = {t[outside][0]:.12g} is outside that range"
            )
        values = present(self.values)
        if self.interpolation == "linear" and values.ndim == 1:
            return np.interp(t, self.times, values)
        return self._spline(t) if self.interpolation == "cubic" else self._interpolate(values, t)

    def _basis(self, t: Array) -> tuple[Array, Array]:
        if self.interpolation == "hold":
            return self.times[1:].searchsorted(t, side="right")[None], np.ones((1, 1))
        k = self.times[1:-1].searchsorted(t, side="right")
        part = (t - self.times[k]) / (self.times[k + 1] - self.times[k])
        return np.array([k, k + 1]), np.array([1 - part, part])

    def _interpolate(self, values: Array, t: Array) -> Array:
        if self.interpolation == "cubic":
            return self._spline_of(values)(t)
        return super()._interpolate(values, t)

    def _project(self, samples: Array, t: Array) -> Array:
        if self.interpolation != "cubic":
            return super()._project(samples, t)
        design, collocation = self._as_b_splines
        return collocation.solve(design(t).T @ samples, "T")

    @cached_property
    def _as_b_splines(self) -> tuple[Any, Any]:
        """The same spline: its basis at any times, and the LU factors of that at its own."""
        from scipy.interpolate import BSpline, make_interp_spline
        from scipy.sparse.linalg import splu

        degree = min(3, self._count - 1)
        knots = make_interp_spline(self.times, self.times, degree).t
        design = partial(BSpline.design_matrix, t=knots, k=degree, extrapolate=True)
        return design, splu(design(self.times).tocsc())


class Spline(Coefficient):
    """A piecewise polynomial that holds its end values, as QuTiP makes of an array.

    `powers` has a column for each knot, with the highest power of t − knot first.
    """

    knots: Times
    powers: Annotated[Any, PlainValidator(lambda value: numbers(value, "powers"))]

    def _values(self, t: Array) -> Array:
        return _horner(self.knots, self.powers, t + 0.0)

    def _traits(self) -> Traits:
        return Traits(np.isrealobj(self.powers), degree=len(self.powers) - 1, jumps=self.knots)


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
