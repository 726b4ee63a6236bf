"""Butterworth filters in K, which separate the low levels of a state from the high ones.

Error estimates need to know how much of a state lies in levels too high for a step to resolve, and
diagonalising K would cost too much. A rational function of K tells as much from a few solves. These
filters have their corner at |K| = 1, and n stands for their order.
"""

from functools import cache

import numpy as np

from qcm.arrays import Array
from qcm.linalg.solves.rational import Rational


def _cascade(order: int, highs: int) -> Rational:
    """Return a product with one factor for each of Butterworth's poles p (|p| = 1, Re p > 0).

    The first `highs` factors are iK/(p + iK), and the rest are p/(p + iK).
    """
    poles = np.exp(1j * np.pi * (np.arange(order) + (1 - order) / 2) / order)
    beta: Array = (np.arange(order) < highs) + 0j
    alpha = (1 - 2 * beta) * poles / poles.real
    return Rational(1 / poles.real, poles.imag / poles.real, alpha, beta)


@cache
def low_pass(order: int) -> Rational:
    """Return the filter of modulus 1/√(1 + K²ⁿ)."""
    return _cascade(order, 0)


@cache
def high_pass(order: int) -> Rational:
    """Return the filter of modulus |K|ⁿ/√(1 + K²ⁿ)."""
    return _cascade(order, order)


@cache
def high_pass_over_k(order: int) -> Rational:
    """Return the filter of modulus |K|ⁿ⁻¹/√(1 + K²ⁿ), which is the high pass divided by |K|."""
    return _cascade(order, order - 1)
