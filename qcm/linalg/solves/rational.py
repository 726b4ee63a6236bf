"""A rational approximation of exp(−iK), as the solvers want it."""

from dataclasses import dataclass

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import routine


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
    α and β may be longer than the rest: successive exponentials then take them in turn.
    """

    scale: Array
    shift: Array
    alpha: Array
    beta: Array
    numerator: Array | None = None  # N, lowest power first, if the product is N(−iK)/N(iK)

    def __len__(self) -> int:
        return len(self.scale)

    def weights(self, k: int) -> tuple[Array, Array]:
        """α and β for exponential k."""
        turn = k * len(self) % len(self.alpha)
        return self.alpha[turn : turn + len(self)], self.beta[turn : turn + len(self)]

    @property
    def maps(self) -> tuple[Array, Array, Array, Array]:
        return self.scale, self.shift, self.alpha, self.beta


def centred_slopes(overlaps: Array, phase_slope: Array | float, energies: Array) -> Array:
    """Return dJ/dw for the factors exp(−i·w·E)·R(Σ wⱼHⱼ − w·E), with R rational.

    The offset w·E depends on the weights, and enters both R and the phase. `overlaps` holds the
    derivatives of J through R by the weights of the wanted members, and lastly by a weight of I.
    `phase_slope` is Im⟨λ|x⟩, the derivative by the angle of the phase. `energies` are the Eⱼ of
    the wanted members.
    """
    return overlaps[:, :-1] + np.outer(phase_slope - overlaps[:, -1], energies)


@routine
def dither(k: int) -> float:
    """A factor from 1 to 2 for both α and the matrix of exponential k, where it cancels.

    Equal matrices would be rounded alike, and their errors in the norm would add up step after
    step. With this they differ, and the norm takes a random walk.
    """
    return 1 + (np.uint64(k + 1) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(12)) / 2**52
