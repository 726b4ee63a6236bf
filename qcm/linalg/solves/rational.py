"""Rational approximations of exp(−iK), in the form that the solvers take.

A polynomial cannot stay bounded where K is large, but a rational function such as a Padé
approximant can. Multiplying out its denominator would widen the band of K and spoil its condition.
It is therefore kept as a product of factors of degree one, called *maps*, each of which takes one
solve with the sparsity pattern of K.
"""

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
        """Return α and β for the maps of exponential k."""
        turn = k * len(self) % len(self.alpha)
        return self.alpha[turn : turn + len(self)], self.beta[turn : turn + len(self)]

    @property
    def maps(self) -> tuple[Array, Array, Array, Array]:
        """The four arrays as a tuple, which kernels can take."""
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
    """Return a pseudo-random factor between 1 and 2 for exponential k.

    Equal matrices would be rounded alike, and their errors in the norm would add up step after
    step. Solvers therefore multiply both the matrix and α by this factor, which cancels in the
    result. The roundings then differ, and the norm takes a random walk.
    """
    # This is Fibonacci hashing: the multiplier is 2⁶⁴ over the golden ratio, and the top 52 bits of
    # the product are taken as a fraction.
    return 1 + (np.uint64(k + 1) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(12)) / 2**52
