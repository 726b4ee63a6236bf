"""Quadrature rules, and the α's that they give."""

from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.polynomial import legendre
from pydantic import Field, model_validator

from qcm.arrays import Array
from qcm.frozen import Frozen


class Quadrature(Frozen):
    """A rule ∫₀¹ f ≈ Σ weightsᵢ·f(nodesᵢ), with which A(t) is sampled in each step.

    Args:
        nodes: points of [0, 1].
        weights: one for each node; they sum to 1.
    """

    nodes: tuple[float, ...] = Field(min_length=1)
    weights: tuple[float, ...]
    _positional = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.nodes) != len(self.weights):
            raise ValueError(f"got {len(self.nodes)} nodes but {len(self.weights)} weights")
        if min(self.nodes) < 0 or max(self.nodes) > 1:
            raise ValueError(f"nodes: expected points of [0, 1], got {self.nodes}")
        if self.order < 1:
            raise ValueError(f"weights: order 0; expected a sum of 1, got {sum(self.weights)!r}")
        return self

    @cached_property
    def order(self) -> int:
        """The rule is exact for polynomials of degree below this."""
        values = legendre.legvander(2 * np.array(self.nodes) - 1, 2 * len(self.nodes))
        errors = self.weights @ values - np.eye(values.shape[1])[0]
        return int(np.argmax(np.abs(errors) > 1e-12))

    @classmethod
    def gauss(cls, nodes: int) -> Self:
        """Gauss–Legendre, of order 2·nodes."""
        return cls._through(legendre.leggauss(_count(nodes, 1))[0])

    @classmethod
    def lobatto(cls, nodes: int) -> Self:
        """Gauss–Lobatto, with both ends, of order 2·nodes − 2."""
        inner = real_roots(legendre.Legendre.basis(_count(nodes, 2) - 1).deriv())
        return cls._through(np.array([-1, *inner, 1]))

    @classmethod
    def newton_cotes(cls, nodes: int) -> Self:
        """Equally spaced nodes with both ends, of order `nodes` rounded up to even."""
        return cls._through(np.linspace(-1, 1, _count(nodes, 2)))

    @classmethod
    def _through(cls, points: Array) -> Self:
        values = legendre.legvander(points, len(points) - 1)
        weights = np.linalg.solve(values.T, np.eye(len(points))[0])
        return cls(nodes=(points + 1) / 2, weights=weights)


def real_roots(polynomial: legendre.Legendre) -> Array:
    """Roots that are known to be real. From version 2.5, NumPy returns them as complex numbers."""
    return polynomial.roots().real


def _count(nodes: int, least: int) -> int:
    if not isinstance(nodes, int | np.integer) or nodes < least:
        raise ValueError(f"nodes: expected a whole number, at least {least}, got {nodes!r}")
    return nodes


@cache
def sampling(rule: Quadrature | None, alphas: int) -> tuple[Array, Array]:
    """Nodes cᵢ and the matrix d with αⱼ = h·Σᵢ dⱼᵢ·A(t + cᵢh); by default on Gauss's nodes.

    The α's are the coefficients of the polynomial whose first moments about the middle of the
    step equal those that the rule gives A (the appendix of Blanes, Casas and Iserles).
    """
    rule = rule or Quadrature.gauss(alphas)
    nodes, powers = np.array(rule.nodes), np.arange(alphas)
    moments = np.array(rule.weights) * (nodes - 0.5) ** powers[:, None]
    sums = powers + powers[:, None]
    return nodes, np.linalg.solve((sums % 2 == 0) * 0.5**sums / (sums + 1), moments)
