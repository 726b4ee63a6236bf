"""Products of rational maps: the Cayley–Magnus methods of Blanes, Casas and Iserles, and their kin.

A Padé approximant of the exponential is a product of shifted Cayley maps, and each map is one
sparse solve. So a step is exactly unitary and costs the same however large H is. The price is that
it loses the phase of high levels, which `unresolved` accounts for.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from qcm.arrays import Array
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.solves.rational import Rational
from qcm.methods import unresolved
from qcm.methods.base import Candidate, Family, Method, Situation
from qcm.methods.evidence import Estimate, Evidence, Setting, Snapshot
from qcm.methods.product import MILD_LOSS, Product
from qcm.methods.splitting import are_many_mild_spins
from qcm.schemes import pade, tables
from qcm.schemes.scheme import Scheme
from qcm.schemes.tables import CF4, CF6_FIVE, MIDPOINT

_LOST = 0.05  # radians of error in the fine run; the coarse one is then wrong by several
_SOLVE_ROUNDING = 0.25  # of ε, for each solve: their errors are dithered, and partly cancel
_DAMPED = 0.8  # the step of a damping method, whose Padé error is one order lower, over the usual
_IMPLICIT = 2.0  # the step of an implicit method over that of the explicit one, in open systems


@cache
def approximant(degree: int, damped: bool = False) -> Rational:
    """Return the Padé approximant (degree, degree) of exp, or if `damped` (degree − 1, degree)."""
    numerator = None if damped else pade.numerator(degree, degree)
    return Rational(*pade.factors(degree, damped), numerator)


@cache
def _phase_errors(
    rational: Rational, factors: tuple[float, ...]
) -> tuple[list[float], list[float]]:
    """Return values of z = h·E, and the largest error of one step for a level up to each."""
    z = np.geomspace(1e-3, 100, 150)
    scale, shift, alpha, beta = rational.maps
    k = np.multiply.outer(np.outer(z, factors), scale) + shift
    step = np.prod(alpha / (1 + 1j * k) + beta, axis=(1, 2))
    return z.tolist(), np.maximum.accumulate(np.abs(step - np.exp(-1j * z))).tolist()


class RationalMethod(Method):
    """The error of any method whose step, under a constant H, is Π rational(factor·hH)."""

    rational: Rational
    factors: tuple[float, ...]

    @cached_property
    def damps(self) -> bool:  # type: ignore[override]
        return self.rational.numerator is None

    def resolved_phase(self, steps: int) -> float:
        z, errors = _phase_errors(self.rational, self.factors)
        return z[max(bisect_left(errors, _LOST / steps) - 1, 0)]

    def energies(self, family: Exponentials, x: Array) -> Array:
        return family.energies(x, self.rational)

    def needs_probe(self, setting: Setting) -> bool:
        return unresolved.has_levels_above(setting, self.resolved_phase(setting.compared))

    def estimate(self, setting: Setting, evidence: Evidence) -> Estimate:
        """A solve perturbs each entry of H in its last digit, so only occupied rows count."""
        errors = unresolved.errors_of(self, setting, evidence)
        sizes = setting.snapshot.family.survey(evidence.end)[1]
        roundings = setting.roundings(evidence.end, _SOLVE_ROUNDING * self.maps, sizes)
        return Estimate(*errors, roundings)


@dataclass(frozen=True, eq=False)
class RationalProduct(Product, RationalMethod):
    rational: Rational
    is_for_constant: bool = False  # Then one factorisation serves many steps.

    @cached_property
    def factors(self) -> tuple[float, ...]:  # type: ignore[override]
        return tuple(row[0] for row in self.table)

    def cost(self, snapshot: Snapshot, step: float) -> float:
        return len(self.table) * snapshot.family.cost(self.rational, 0.0, self.is_for_constant)

    def promoted(self) -> Method | None:
        following = {"cay1_2": "pade6_4", "pade2_4": "pade20_6", "pade6_4": "pade20_6"}
        return _for_auto(following[self.name]) if self.name in following else None


def of_scheme(scheme: Scheme) -> RationalProduct:
    return RationalProduct(scheme.name, scheme.order, scheme.weights, approximant(scheme.degree))


@cache
def _named(name: str) -> RationalProduct:
    return of_scheme(tables.scheme(name))


# Name → the order, the table and the degree. Where H is constant, one exponential is a whole step.
_FOR_AUTO = {
    "pade40_6": (6, CF6_FIVE, 8),
    "pade20_6": (6, CF6_FIVE, 4),
    "pade6_4": (4, CF4, 3),
    "damped6_4": (4, CF4, 3),
    "cay1_2": (2, MIDPOINT, 1),
    "pade8_16": (16, MIDPOINT, 8),
    "damped8_15": (15, MIDPOINT, 8),
    "pade2_4": (4, MIDPOINT, 2),
}


@cache
def _for_auto(name: str) -> RationalProduct:
    order, table, degree = _FOR_AUTO[name]
    rational = approximant(degree, damped=name.startswith("damped"))
    return RationalProduct(name, order, table, rational, table is MIDPOINT and degree > 1)


def go_back_in_closed_form(situation: Situation) -> bool:
    """Return whether this is a gradient of two-level systems, for which solves beat a series."""
    is_gradient = situation.equation.variations is not None and not situation.is_constant
    return is_gradient and bool(situation.snapshot.family.pairs)


def _propose(situation: Situation) -> list[Candidate]:
    """The methods of low order pay where outputs or jumps force short steps."""
    is_lossy = not situation.equation.conserved
    if situation.is_open:
        return [Candidate(_for_auto("damped8_15"), _IMPLICIT)] * situation.is_constant
    if situation.equation.is_spectral or (not is_lossy and are_many_mild_spins(situation)):
        return []
    if situation.is_constant:
        short = Candidate(_for_auto("pade2_4"), situation.ratio(4, 0.5, 16), most_loss=1.0)
        return [Candidate(_for_auto("damped8_15" if is_lossy else "pade8_16")), short]
    # In closed form a high degree costs little.
    is_closed_form = go_back_in_closed_form(situation)
    most_loss = MILD_LOSS if is_lossy and not is_closed_form else math.inf
    fourth = situation.ratio(4, 0.6)
    return [
        Candidate(_for_auto("pade40_6" if is_closed_form else "pade20_6"), 1.0, most_loss),
        Candidate(_for_auto("pade6_4"), fourth, most_loss),
        Candidate(_for_auto("cay1_2"), situation.ratio(2, 0.3), most_loss),
        *[Candidate(_for_auto("damped6_4"), _DAMPED * fourth)] * (most_loss < math.inf),
    ]


FAMILY = Family({name: partial(_named, name) for name in tables.RATIONAL}, _propose)
