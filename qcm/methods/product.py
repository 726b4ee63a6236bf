"""Methods that are a product of exponentials, exact or rational, of combinations of the α's."""

from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from qcm.arrays import Array
from qcm.linalg.products.adjoints import Cotangent, PulledBack, through_maps, through_series
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.series.expansion import ROUNDING
from qcm.linalg.solves.rational import Rational, SingularMapError
from qcm.methods.response import Response
from qcm.schemes import pade
from qcm.schemes.order import Table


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
    def response(self) -> Response: ...

    def cost(self, family: Exponentials, weights: Array) -> float:
        """Nanoseconds for one step with hH = Σ wⱼHⱼ."""

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Array:
        """The states after `stops` steps. `rates` is (α's, terms, steps), with iα/h = Σ wⱼHⱼ.

        A `SingularMapError` carries the number of the step.
        """

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        """The adjoint of `run`, with the derivatives by the `rates`."""


@cache
def approximant(degree: int, damped: bool = False) -> Rational:
    numerator = None if damped else pade.numerator(degree, degree)
    return Rational(*pade.factors(degree, damped), numerator)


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
        is_exact = steady and rational is None
        self.response = _response(() if is_exact else tuple(row[0] for row in table), rational)
        self._share = sum(abs(row[0]) for row in table) / len(table)

    def cost(self, family: Exponentials, weights: Array) -> float:
        size = 0.0 if self._rational else family.size(weights) * self._share
        return len(self._table) * family.cost(self._rational, size, self._steady)

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Array:
        factors, weights = len(self._table), self._exponents(rates, sizes)
        try:
            return family.run(x, weights, stops * factors, self._rational, *mode)
        except SingularMapError as error:
            raise SingularMapError(error.index // factors) from None
        finally:
            self.solver = family.solver_name

    def _exponents(self, rates: Array, sizes: Array) -> Array:
        """(steps·factors, terms)."""
        alphas = rates * sizes
        factors, (_, terms, steps) = len(self._table), alphas.shape
        stages = (self._table @ alphas.reshape(self.alphas, -1)).reshape(factors, terms, steps)
        return np.ascontiguousarray(stages.transpose(2, 0, 1)).reshape(steps * factors, terms)

    def is_frameless(self, family: Exponentials, mode: Mode) -> bool:
        """Whether a joint way back keeps no states, and so may take any number of steps."""
        return family.with_entries.undoer(self._rational, mode.centred) is not None

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        weights, steps = self._exponents(rates, sizes), len(sizes)
        if self._rational is None:
            done = through_series(family, weights, steps, back)
        else:
            done = through_maps(family, weights, self._rational, steps, back)
        stages = done.slopes.reshape(steps, len(self._table), -1).transpose(1, 2, 0)
        return done._replace(slopes=np.tensordot(self._table, stages, (0, 0)) * sizes)


def states_at_starts(
    method: Method, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
) -> Array:
    """Of each step, the last first. A method that is to be undone must be symmetric in time."""
    stops, mode = np.arange(1, len(sizes) + 1), Mode(back.energies is not None)
    if back.start is None:
        mirrored = rates[:, :, ::-1] * (-1.0) ** np.arange(len(rates))[:, None, None]
        return method.run(family, back.end, mirrored, -sizes[::-1], stops, mode)
    frames = method.run(family, back.start, rates, sizes, stops, mode)
    return np.concatenate([frames[-2::-1], back.start[None]])
