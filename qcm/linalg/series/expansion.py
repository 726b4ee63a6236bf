"""exp(−iK)x from products with K alone: Chebyshev's series if K is Hermitian, Taylor's if not.

Both are summed from the highest term down, by Clenshaw's recurrence or Horner's. With M a multiple
of K − center, each round is

    next = outer·(weight·x + behind·before − i·M·last)

where `last` and `before` are what the two rounds before it gave, or x if there were none.
"""

import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import routine
from qcm.linalg.matrices.operators import Exponents, Operators

ROUNDING = 5e-17  # a series cut here is exact to the last digit
MOST_TERMS = 400
# Larger exponents are applied in equal parts: Taylor's terms would cancel, Chebyshev's pile up.
TAYLOR_REACH, _CHEBYSHEV_REACH = 2.0, 256.0
# The backward pass stores every term of Chebyshev's series, and there are about 70 at this size.
_STORED_REACH = 32.0


class Series(NamedTuple):
    centers: Array  # one for each exponential
    radii: Array
    phases: Array
    hermitian: bool
    cut: float  # a series ends where its terms fall below this


def series_for(operators: Operators, exponents: Exponents, cut: float) -> Series:
    centers = exponents.weights @ operators.bounds.center
    # The bounds hold for the numerical range, and a norm can be twice that.
    radii = np.abs(exponents.weights) @ operators.bounds.radius * (2 - operators.hermitian)
    phases = np.exp(-1j * (centers - exponents.offsets))
    return Series(centers, radii, phases, operators.hermitian, cut)


def series_name(operators: Operators) -> str:
    """Return the name of the series that is summed for this family."""
    return "Chebyshev" if operators.hermitian else "Taylor"


def products(size: float, hermitian: bool) -> float:
    """About how many products with K an exponential takes, given ‖K − center‖."""
    if hermitian:
        return size + 11 * size ** (1 / 3) + 2
    return 12 * size + 8


def parts_for(operators: Operators, weights: Array) -> int:
    """Return the number of equal parts into which the backward pass cuts each exponential."""
    size = float((np.abs(weights) @ operators.bounds.radius).max())
    reach = _STORED_REACH if operators.hermitian else TAYLOR_REACH / 2
    # The slight excess keeps rounding from leaving a part just beyond the reach.
    return math.floor(size / reach * (1 + 1e-9)) + 1


def most_terms(series: Series) -> int:
    """None of these exponentials has more, if it is taken in one part."""
    size = float(series.radii.max())
    return int(size + 14 * size ** (1 / 3)) + 30


@routine
def _chebyshev(size: float, cut: float, c: Array) -> int:
    """Fill c with 2Jₖ(size), by Miller's downward recurrence; return the last k that matters."""
    top = min(int(size + 14 * size ** (1 / 3)) + 8, len(c) - 2)
    c[top + 1], c[top], total = 0.0, 1e-200, 0.0
    for k in range(top, 0, -1):
        c[k - 1] = 2 * k / size * c[k] - c[k + 1]
        total += c[k] if k % 2 == 0 else 0.0
    total += c[0] / 2  # J₀ + 2J₂ + 2J₄ + … = 1
    for k in range(top + 1):
        c[k] /= total
    while top > 3 and abs(c[top]) < cut:
        top -= 1
    return top


@routine
def _taylor(size: float, cut: float, c: Array) -> int:
    """Fill c with sizeᵏ/k!; return the last k that matters."""
    c[0], top = 1.0, 0
    while top < 3 or c[top] * size / (top + 1) >= cut:
        c[top + 1] = c[top] * size / (top + 1)
        top += 1
    return top


@routine
def expand(series: Series, k: int, c: Array) -> tuple[int, int, float]:
    """Fill c for exponential k. Return its parts, the rounds of each, and M/(K − center)."""
    radius = max(series.radii[k], 1e-20)
    if series.hermitian:
        parts = math.ceil(radius / _CHEBYSHEV_REACH)
        return parts, _chebyshev(radius / parts, series.cut, c), 2 / radius
    parts = math.ceil(radius / TAYLOR_REACH)
    return parts, _taylor(radius / parts, series.cut, c), 1 / radius


@routine
def expand_for_slopes(series: Series, k: int, c: Array) -> tuple[int, float]:
    """In one part. A derivative has the series' terms over its size: a small one needs more."""
    centers, radii, phases, hermitian, cut = series
    cut *= min(max(radii[k], 1e-20), 1.0)
    return expand(Series(centers, radii, phases, hermitian, cut), k, c)[1:]


@routine
def factors(
    series: Series, c: Array, rounds: int, n: int, phase: complex
) -> tuple[complex, float, float]:
    """outer, weight and behind of round n. The first two have c[rounds]·x for a stored vector."""
    behind = 1.0 if series.hermitian else 0.0
    if n == 0:
        return complex(c[rounds]), c[rounds - 1] / c[rounds], 0.0
    if n == 1:
        return 1 + 0j, c[rounds - 2], behind * c[rounds]
    if n == rounds - 1:
        return phase / (1 + behind), c[0], 2 * behind
    return 1 + 0j, c[rounds - 1 - n], behind
