"""Padé approximants of the exponential, factored into maps of one solve each."""

from functools import cache
from math import comb, perm

import numpy as np

from qcm.arrays import Array


def numerator(degree: int, other: int) -> Array:
    """The numerator, lowest power first, of the approximant of exp of degrees (degree, other)."""
    return np.array([comb(degree, k) / perm(degree + other, k) for k in range(degree + 1)])


@cache
def factors(degree: int, damped: bool = False) -> tuple[Array, Array, Array, Array]:
    """(scale, shift, α, β) with exp(−iK) ≈ Π [α·(1 + i(scale·K + shift))⁻¹ + β].

    The (degree, degree) approximant has zeros that mirror its poles p. Each factor
    (p̄ − iK)/(p + iK) is then a Cayley map, α = 2 and β = −1, of K/Re p + Im p/Re p.
    The `damped` one, of degrees (degree − 1, degree), is not unitary but vanishes at infinity,
    as a stiff loss does.
    """
    poles = -np.roots(numerator(degree, degree - damped)[::-1]).astype(complex)
    if not damped:
        poles *= np.sum(2 / poles).real  # Makes the first derivative right to the last digit.
        alpha, beta = np.full(degree, 2 + 0j), np.full(degree, -1 + 0j)
    else:
        zeros = np.roots(numerator(degree - 1, degree)[::-1])
        beta = np.append(poles[:-1] / zeros, 0)
        alpha = (1 - beta) * poles / poles.real
    return 1 / poles.real, poles.imag / poles.real, alpha, beta
