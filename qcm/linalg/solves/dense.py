"""Rational maps of a dense K.

Where most entries are nonzero, there is no structure to exploit, and LAPACK's LU with partial
pivoting is fastest. Its factors are used again for as long as K stays the same.
"""

import numpy as np

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.solver import Solver
from qcm.linalg.solves.rational import Rational, SingularMapError

# Multiples of this, modulo 1, scale each matrix differently, for the reason given in `dither`.
_GOLDEN = (5**0.5 - 1) / 2
# Factors are renewed after this many uses, since the same rounding error adds up at each use.
_REUSES = 64


class DenseLU(Solver[Rational]):
    name = "dense LU"

    def __init__(self, operators: Operators) -> None:
        self._terms = 1j * operators.stack()

    def run(self, x: Array, exponents: Exponents, rational: Rational) -> Array:
        from scipy.linalg.lapack import zgetrf, zgetrs

        frames, factors, previous, dithered = list[Array](), list[list[Array]](), None, 1.0
        for k, (weights, offset) in enumerate(zip(*exponents[:2], strict=True)):
            if previous != (*weights, offset) or k % _REUSES == 0:
                factors, previous = [], (*weights, offset)
                dithered = 1 + (exponents.first + k + 1) * _GOLDEN % 1
                generator = np.tensordot(dithered * weights, self._terms, 1)
                for scale, shift in zip(rational.scale, rational.shift, strict=True):
                    matrix = scale * generator
                    matrix.flat[:: len(matrix) + 1] += dithered * complex(1, shift - scale * offset)
                    # LAPACK sees the transpose, and so needs no copy.
                    *lu, singular = zgetrf(matrix.T, overwrite_a=True)
                    if singular:
                        raise SingularMapError(k)
                    factors.append(lu)
            for lu, alpha, beta in zip(
                factors, *rational.weights(exponents.first + k), strict=True
            ):
                x = dithered * alpha * zgetrs(*lu, x.T, trans=1)[0].T + beta * x
            if k + 1 == exponents.stops[len(frames)]:
                frames.append(x)
        return np.array(frames)
