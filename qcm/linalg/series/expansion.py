"""The coefficients of the series that give exp(−iK)x from products with K alone.

Where a linear solve is expensive, or the exponential must be exact, a polynomial in K serves. Let A
= (K − center)/r, with r a bound on ‖K − center‖. If K is Hermitian, the polynomial is Chebyshev's
series, with Bessel functions Jₖ and Chebyshev polynomials Tₖ:

    exp(−irA) = J₀(r) + 2·Σₖ (−i)ᵏ·Jₖ(r)·Tₖ(A)

(the Jacobi–Anger expansion). Otherwise it is Taylor's series. Both are summed from the highest term
down, by Clenshaw's recurrence or by Horner's. One pass of the recurrence is called a *round*, and
costs one product with K. With M a multiple of A, each round of either series computes

    next = outer·(weight·x + behind·before − i·M·last)

where `last` and `before` are the results of the two rounds before it, or x if there were none. So
one kernel for each layout of K serves both series.

Jₖ(r) falls off rapidly once k exceeds r, on a scale of ∛r. That is why the counts of terms below
have the form r + c·∛r + d. With c = 14 they are safe upper bounds in double precision.
"""

import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import routine
from qcm.linalg.matrices.operators import Exponents, Operators

ROUNDING = 5e-17  # A series that is cut off here is exact to the last digit.
MOST_TERMS = 400  # This is room for the coefficients of Chebyshev's series at its full reach.
# Exponents larger than these are applied in equal parts. Beyond its reach, Taylor's series would
# lose digits to cancellation, and Chebyshev's would need more than `MOST_TERMS` terms.
TAYLOR_REACH, _CHEBYSHEV_REACH = 2.0, 256.0
# The backward pass stores every term of Chebyshev's series, and there are about 70 at this size.
_STORED_REACH = 32.0


class Series(NamedTuple):
    """What a kernel needs to know of each exponential in order to sum its series."""

    centers: Array  # the middle of the range of each K
    radii: Array  # bounds on ‖K − center‖
    phases: Array  # exp(−i·center), with the offset taken into account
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
    """Estimate how many products with K an exponential takes, given size = ‖K − center‖."""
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
    """Return a bound on the terms of any of these exponentials, if each is taken in one part."""
    size = float(series.radii.max())
    return int(size + 14 * size ** (1 / 3)) + 30


@routine
def _chebyshev(size: float, cut: float, c: Array) -> int:
    """Fill c with 2Jₖ(size), by Miller's downward recurrence; return the last k that matters."""
    top = min(int(size + 14 * size ** (1 / 3)) + 8, len(c) - 2)
    # The recurrence grows on its way down, so it starts from a tiny value and is normalised
    # afterwards. At least three rounds are kept, since `factors` treats the first two and the last
    # specially.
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
    """Fill c with the coefficients for exponential k.

    Returns the number of equal parts in which it is applied, the rounds of each part, and the scale
    for which M = scale·(K − center).
    """
    # The floor avoids a division by zero, and is too small to change a digit of the result.
    radius = max(series.radii[k], 1e-20)
    if series.hermitian:
        parts = math.ceil(radius / _CHEBYSHEV_REACH)
        return parts, _chebyshev(radius / parts, series.cut, c), 2 / radius
    parts = math.ceil(radius / TAYLOR_REACH)
    return parts, _taylor(radius / parts, series.cut, c), 1 / radius


@routine
def expand_for_slopes(series: Series, k: int, c: Array) -> tuple[int, float]:
    """As `expand`, for an exponential in one part that is to be differentiated.

    The terms of the derivative are those of the series divided by the radius. The cut is therefore
    lowered in proportion when the radius is small. Returns the rounds and the scale.
    """
    centers, radii, phases, hermitian, cut = series
    cut *= min(max(radii[k], 1e-20), 1.0)
    return expand(Series(centers, radii, phases, hermitian, cut), k, c)[1:]


@routine
def factors(
    series: Series, c: Array, rounds: int, n: int, phase: complex
) -> tuple[complex, float, float]:
    """Return `outer`, `weight` and `behind` for round n.

    The recurrence starts from c[rounds]·x. That vector is never stored, so the first two rounds
    read x and carry its coefficient in their factors. The last round applies the phase.
    """
    behind = 1.0 if series.hermitian else 0.0
    if n == 0:
        return complex(c[rounds]), c[rounds - 1] / c[rounds], 0.0
    if n == 1:
        return 1 + 0j, c[rounds - 2], behind * c[rounds]
    if n == rounds - 1:
        return phase / (1 + behind), c[0], 2 * behind
    return 1 + 0j, c[rounds - 1 - n], behind
