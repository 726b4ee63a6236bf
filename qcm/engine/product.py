"""Methods that are a product of exponentials, exact or rational, of combinations of the α's."""

from functools import cache, cached_property
from typing import NamedTuple, Protocol

import numpy as np

from qcm.arrays import Array
from qcm.linalg.exponentials import Exponentials
from qcm.linalg.polynomial import ROUNDING
from qcm.linalg.rational import Rational, SingularMapError
from qcm.schemes import pade
from qcm.schemes.order import Table

_RESONANCE = 6.0  # At h·ΔE = 2π the errors of successive steps add in phase.


class Mode(NamedTuple):
    """How far a run may depart from the method as it is defined."""

    centred: bool = False  # subtract the energy, and restore its phase exactly
    cut: float = ROUNDING  # where a series for an exponential ends


class Method(Protocol):
    name: str
    order: int
    alphas: int  # how many of the α's it uses
    maps: int  # solves or exponentials in one step
    solver: str  # what did the latest run

    @property
    def response(self) -> "Response": ...

    def cost(self, family: Exponentials, size: float) -> float:
        """Nanoseconds for one step with h‖H − center‖ = size."""

    def run(self, family: Exponentials, x: Array, alphas: Array, stops: Array, mode: Mode) -> Array:
        """The states after `stops` steps. `alphas` is (α's, terms, steps), with iα = Σ wⱼHⱼ.

        A `SingularMapError` carries the number of the step.
        """


@cache
def approximant(degree: int, damped: bool = False) -> Rational:
    numerator = None if damped else pade.numerator(degree, degree)
    return Rational(*pade.factors(degree, damped), numerator)


class Response:
    """What a step does to an eigenvector of a constant H, as a function of z = h·E."""

    def __init__(self, weights: tuple[float, ...] = (), rational: Rational | None = None) -> None:
        self.rational = rational
        self._weights = np.array(weights)

    @cached_property
    def _errors(self) -> tuple[Array, Array]:
        assert self.rational is not None
        z = np.geomspace(1e-3, _RESONANCE, 60)
        scale, shift, alpha, beta = self.rational.maps
        k = np.multiply.outer(np.outer(z, self._weights), scale) + shift
        step = np.prod(alpha / (1 + 1j * k) + beta, axis=(1, 2))
        return z, np.maximum.accumulate(np.abs(step - np.exp(-1j * z)))

    def resolved(self, steps: int) -> float:
        """The z up to which halving the step divides the error as the order says."""
        if self.rational is None:
            return _RESONANCE
        z, errors = self._errors
        return float(z[np.searchsorted(errors, 0.05 / steps) - 1])

    @cached_property
    def stiff_slope(self) -> float:
        """For large z a step's phase tends to a multiple of π, as this number over z."""
        if self.rational is None or self.rational.numerator is None:
            return np.inf
        slope = np.sum(1 / self._weights[self._weights != 0]) * np.sum(2 / self.rational.scale)
        return max(abs(float(slope)), 1.0)


_response = cache(Response)


class Product:
    """`table` has the first factor last. Without `rational` the exponentials are exact."""

    def __init__(
        self, name: str, order: int, table: Table, rational: Rational | None, steady: bool = False
    ) -> None:
        self.name, self.order, self.solver = name, order, ""
        self._table, self._rational = np.array(table[::-1]), rational
        self._steady = steady  # It is for constant H, where factors are used again.
        self.alphas = len(table[0])
        self.maps = len(table) * (len(rational) if rational else 1)
        self.response = _response(tuple(row[0] for row in table), rational)
        self._share = sum(abs(row[0]) for row in table) / len(table)

    def cost(self, family: Exponentials, size: float) -> float:
        return len(self._table) * family.cost(self._rational, size * self._share, self._steady)

    def run(self, family: Exponentials, x: Array, alphas: Array, stops: Array, mode: Mode) -> Array:
        factors, (_, terms, steps) = len(self._table), alphas.shape
        weights = (self._table @ alphas.reshape(self.alphas, -1)).reshape(factors, terms, steps)
        weights = np.ascontiguousarray(weights.transpose(2, 0, 1)).reshape(steps * factors, terms)
        try:
            return family.run(x, weights, stops * factors, self._rational, *mode)
        except SingularMapError as error:
            raise SingularMapError(error.index // factors) from None
        finally:
            self.solver = family.solver_name
