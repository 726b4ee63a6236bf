"""Smooth pulses from a few numbers."""

from functools import cache
from math import comb, factorial
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from qcm.arrays import Array
from qcm.coefficients.fields import Real, Whole
from qcm.coefficients.parameter import OfAJump, TunableValues, present
from qcm.coefficients.tables import Table


@cache
def _pieces(degree: int) -> Array:
    """Row j is the cardinal B-spline on [j, j + 1], in powers of the distance from j."""
    orders = range(degree + 1)

    def weight(j: int, power: int) -> int:
        truncated = ((-1) ** k * comb(degree + 1, k) * (j - k) ** (degree - power) for k in orders)
        return comb(degree, power) * sum(list(truncated)[: j + 1])

    return np.array([[weight(j, power) for power in orders] for j in orders]) / factorial(degree)


class BSpline(Table):
    """A uniform B-spline: it falls smoothly to zero at both ends, and is zero outside them.

    It never exceeds its largest |value|, so bounds on the values bound the pulse.

    Args:
        start, stop: times, between which lie len(values) + degree equal pieces.
        values: the weight of each bump.
        degree: of the pieces; degree − 1 derivatives are continuous.
    """

    start: Annotated[Real, OfAJump]
    stop: Annotated[Real, OfAJump]
    values: TunableValues
    degree: Whole = Field(default=2, ge=1, le=7)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < self.stop - self.start < np.inf:
            raise ValueError(f"expected start < stop, got {self.start} and {self.stop}")
        if not len(present(self.values)):
            raise ValueError("values: expected at least one, got none")
        return self

    def _knots(self) -> Array:
        return np.linspace(self.start, self.stop, self._count + self.degree + 1)

    def _basis(self, t: Array) -> tuple[Array, Array]:
        pieces = self._count + self.degree
        place = ((t - self.start) * (pieces / (self.stop - self.start))).clip(-1, pieces)
        piece = np.floor(place)
        powers = np.ones((self.degree + 1, len(t)))
        for k in range(self.degree):
            np.multiply(powers[k], place - piece, out=powers[k + 1])
        index = piece.astype(np.intp) - np.arange(self.degree + 1)[:, None]
        return index, _pieces(self.degree) @ powers * ((index >= 0) & (index < self._count))
