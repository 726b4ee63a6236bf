"""Symmetric splittings: a₁ b₁ a₂ … b₁ a₁, with weights a on one part of H and b on the other.

They are S₆ and S₁₀ of Blanes and Moan, J. Comput. Appl. Math. 142 (2002).
"""

from typing import NamedTuple


class Splitting(NamedTuple):
    order: int
    a: tuple[float, ...]
    b: tuple[float, ...]  # one fewer


def _symmetric(order: int, a: tuple[float, ...], b: tuple[float, ...]) -> Splitting:
    """From the first weights of each kind; those in the middle make both sums 1."""
    half = (*b, 0.5 - sum(b))
    return Splitting(order, (*a, 1 - 2 * sum(a), *a[::-1]), (*half, *half[::-1]))


SPLITTINGS = {
    "split4": _symmetric(
        4,
        (0.0792036964311957, 0.353172906049774, -0.0420650803577195),
        (0.209515106613362, -0.143851773179818),
    ),
    "split6": _symmetric(
        6,
        (
            0.0502627644003922,
            0.413514300428344,
            0.0450798897943977,
            -0.188054853819569,
            0.541960678450780,
        ),
        (0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175),
    ),
}
