"""Order conditions, as an identity between series in non-commuting letters.

On a step scaled to [−½, ½], hA = α₁ + α₂τ + α₃τ² + …, and αⱼ is of size hʲ. A word is a product of
α's, written as their indices, and its grade is their sum. A scheme has order p if its product of
maps gives each word up to grade p the coefficient that the iterated integrals of hA give it.
"""

from collections.abc import Sequence
from functools import cache
from math import prod

from numpy.polynomial import Polynomial

from qcm.schemes.pade import numerator

Word = tuple[int, ...]
Table = Sequence[Sequence[float]]

_TOLERANCE = 1e-13


@cache
def _words(letters: int, grade: int) -> tuple[Word, ...]:
    if grade == 0:
        return ((),)
    firsts = range(1, min(letters, grade) + 1)
    return tuple((first, *rest) for first in firsts for rest in _words(letters, grade - first))


@cache
def _integral(word: Word) -> Polynomial:
    """The word's iterated integral from −½ to τ; its first letter acts last."""
    if not word:
        return Polynomial([1.0])
    return (Polynomial.basis(word[0] - 1) * _integral(word[1:])).integ(lbnd=-0.5)


def _pade_series(degree: int, length: int) -> list[float]:
    top = [*numerator(degree, degree), *[0.0] * length]
    series: list[float] = []
    for k in range(length):
        series.append(top[k] - sum((-1) ** j * top[j] * series[k - j] for j in range(1, k + 1)))
    return series


def defects(table: Table, degree: int, grade: int) -> dict[Word, float]:
    """The words up to `grade` that the product gets wrong, and by how much. Row 0 acts last."""
    words = [word for g in range(grade + 1) for word in _words(len(table[0]), g)]
    series = _pade_series(degree, grade + 1)
    product = {word: float(not word) for word in words}
    for row in table:
        factor = {w: series[len(w)] * prod(row[letter - 1] for letter in w) for w in words}
        product = {w: sum(product[w[:k]] * factor[w[k:]] for k in range(len(w) + 1)) for w in words}
    errors = {word: float(product[word] - _integral(word)(0.5)) for word in words}
    return {word: error for word, error in errors.items() if abs(error) > _TOLERANCE}


def order(table: Table, degree: int) -> int:
    """The order of the product. With ℓ of the α's it cannot exceed 2ℓ."""
    highest = 2 * len(table[0])
    return min((sum(word) - 1 for word in defects(table, degree, highest)), default=highest)
