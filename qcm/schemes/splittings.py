"""Symmetric splittings: a₁ b₁ a₂ … b₁ a₁, with weights a on one part of H and b on the other.

They are S₆ and S₁₀ of Blanes and Moan, J. Comput. Appl. Math. 142 (2002).
"""

from typing import NamedTuple


class Splitting(NamedTuple):
    order: int
    alphas: int  # of the coefficients in each step
    a: tuple[float, ...]
    b: tuple[float, ...]  # one fewer


def _symmetric(order: int, alphas: int, a: tuple[float, ...], b: tuple[float, ...]) -> Splitting:
    """From the first weights of each kind; those in the middle make both sums 1."""
    half = (*b, 0.5 - sum(b))
    return Splitting(order, alphas, (*a, 1 - 2 * sum(a), *a[::-1]), (*half, *half[::-1]))


SPLITTINGS = {
    "split4": _symmetric(
        4,
        2,
        (0.0792036964311957, 0.353172906049774, -0.0420650803577195),
        (0.209515106613362, -0.143851773179818),
    ),
    "split6": _symmetric(
        6,
        3,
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

# For a B of size ε, the error is of order εh¹⁰ + ε²h⁶ + ε³h⁴. It is ABA(10, 6, 4) of Blanes, Casas,
# Farrés, Laskar, Makazaga and Murua (2013). Only `auto` takes it.
FOR_WEAK_DRIVES = "split10_6_4"
TABLES = SPLITTINGS | {
    FOR_WEAK_DRIVES: _symmetric(
        4,
        5,
        (0.03809449742241220, 0.14529871611691375, 0.20762769572554125, 0.43590970365152616),
        (0.09585888083707521, 0.20444615314299878, 0.21707034797899110),
    )
}
