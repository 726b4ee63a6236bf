"""Butterworth filters in K, with their corner at |K| = 1, as products of solves."""

from functools import cache

import numpy as np

from qcm.arrays import Array
from qcm.linalg.solves.rational import Rational


def _cascade(order: int, highs: int) -> Rational:
    """The first `highs` factors are iK/(p + iK), and the rest p/(p + iK)."""
    poles = np.exp(1j * np.pi * (np.arange(order) + (1 - order) / 2) / order)
    beta: Array = (np.arange(order) < highs) + 0j
    alpha = (1 - 2 * beta) * poles / poles.real
    return Rational(1 / poles.real, poles.imag / poles.real, alpha, beta)


@cache
def low_pass(order: int) -> Rational:
    """Of modulus 1/√(1 + K²ⁿ)."""
    return _cascade(order, 0)


@cache
def high_pass(order: int) -> Rational:
    """Of modulus |K|ⁿ/√(1 + K²ⁿ)."""
    return _cascade(order, order)


@cache
def high_pass_over_k(order: int) -> Rational:
    """The high pass, divided by |K|."""
    return _cascade(order, order - 1)
