"""A rational approximation of exp(−iK), as the solvers want it."""

from dataclasses import dataclass

from qcm.arrays import Array


class SingularMapError(ArithmeticError):
    """I + iK has no inverse for the exponential numbered `index`."""

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index = index


@dataclass(frozen=True, eq=False)
class Rational:
    """The product of the maps x ← α·(I + i(scale·K + shift))⁻¹x + β·x.

    With α = 2 and β = −1 a map is the Cayley transform of a shifted K. No rounded constant then
    multiplies the state, so the norm has no bias that could add up over millions of maps.
    """

    scale: Array
    shift: Array
    alpha: Array
    beta: Array
    numerator: Array | None = None  # N, lowest power first, if the product is N(−iK)/N(iK)

    def __len__(self) -> int:
        return len(self.scale)

    @property
    def maps(self) -> tuple[Array, Array, Array, Array]:
        return self.scale, self.shift, self.alpha, self.beta
