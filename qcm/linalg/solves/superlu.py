"""Rational maps of a sparse K that has a wide band and needs pivoting.

Row exchanges depend on the values, so the pattern of the factors cannot be worked out in advance as
it is in `sparse_lu`. SciPy's SuperLU therefore factors each map anew, from a loop in Python.
"""

import numpy as np
from scipy import sparse

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.solver import Solver
from qcm.linalg.solves.rational import Rational, SingularMapError


class SuperLU(Solver[Rational]):
    name = "sparse LU, pivoted"

    def __init__(self, operators: Operators) -> None:
        dim = operators.dim
        keys = np.concatenate([operators.col * dim + operators.row, np.arange(dim) * (dim + 1)])
        keys, slots = np.unique(keys, return_inverse=True)
        self._pattern = keys % dim, np.searchsorted(keys, np.arange(dim + 1) * dim)
        self._diagonal = slots[-dim:]
        # This matrix takes the weights to the entries of iK, in the order of the CSC pattern.
        self._spread = sparse.csr_array(
            (1j * operators.value, (slots[:-dim], operators.term)),
            shape=(len(keys), operators.count),
        )

    def run(self, x: Array, exponents: Exponents, rational: Rational) -> Array:
        from scipy.sparse import linalg

        matrix = sparse.csc_array((np.zeros(self._spread.shape[0], complex), *self._pattern))
        frames, factors, previous = list[Array](), list[linalg.SuperLU](), None
        for k, (weights, offset) in enumerate(zip(*exponents[:2], strict=True)):
            if previous != (*weights, offset):
                factors, previous = [], (*weights, offset)
                for scale, shift in zip(rational.scale, rational.shift, strict=True):
                    matrix.data[:] = self._spread @ (scale * weights)
                    matrix.data[self._diagonal] += complex(1, shift - scale * offset)
                    try:
                        factors.append(linalg.splu(matrix))
                    except RuntimeError:
                        raise SingularMapError(k) from None
            for lu, alpha, beta in zip(
                factors, *rational.weights(exponents.first + k), strict=True
            ):
                x = alpha * lu.solve(x.T).T + beta * x
            if k + 1 == exponents.stops[len(frames)]:
                frames.append(x)
        return np.array(frames)
