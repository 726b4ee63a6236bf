"""A method as a table."""

from functools import cached_property
from typing import Self

from pydantic import Field, model_validator

from qcm.frozen import Frozen
from qcm.schemes import order as conditions

_MOST_ALPHAS = 5


class Scheme(Frozen):
    """A product of Cayley maps, one step of which is R(X₁)·R(X₂)⋯R(Xₘ), with Xₖ = Σⱼ wₖⱼαⱼ.

    αⱼ is the Taylor term hʲA⁽ʲ⁻¹⁾/(j − 1)! at the middle of the step, taken from a quadrature.

    Args:
        weights: the m rows wₖ, all of one length, in the order of the product: row 0 acts last.
        degree: R is the (degree, degree) Padé approximant of exp, which takes `degree` solves.
            1 is the Cayley transform (1 + X/2)/(1 − X/2).
        name: what `stats` and archives call the scheme.
    """

    weights: tuple[tuple[float, ...], ...] = Field(min_length=1)
    degree: int = Field(default=1, ge=1, le=8)
    name: str = "custom"
    _positional = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        lengths = sorted({len(row) for row in self.weights})
        if len(lengths) > 1 or not 1 <= lengths[0] <= _MOST_ALPHAS:
            raise ValueError(
                f"weights: expected rows of one length, from 1 to {_MOST_ALPHAS}, got {lengths}"
            )
        if self.order < 1:
            total = sum(row[0] for row in self.weights)
            raise ValueError(f"weights: order 0; the first column must sum to 1, got {total!r}")
        return self

    @cached_property
    def order(self) -> int:
        """The order, computed from the order conditions, which must hold to 1e-13."""
        return conditions.order(self.weights, self.degree)

    @property
    def maps(self) -> int:
        """The number of solves in one step."""
        return len(self.weights) * self.degree
