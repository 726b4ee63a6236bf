"""Series in a dense K.

The sparse layouts are slow on a matrix that is mostly full. This solver forms K as a dense array,
and leaves the product in each round of the series (see `expansion`) to BLAS.
"""

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.series.expansion import MOST_TERMS, Series, expand, factors, series_for, series_name
from qcm.linalg.solver import Solver


class DenseSeries(Solver[float]):
    """Sums series by BLAS.

    States are rows, so K is kept transposed. If K is real, the real and imaginary parts of a state
    become separate rows, which halves the arithmetic.
    """

    def __init__(self, operators: Operators) -> None:
        self._operators, self._terms = operators, operators.transposes
        self.name = series_name(operators)

    def run(self, x: Array, exponents: Exponents, cut: float) -> Array:
        out = np.empty((len(exponents.stops), *x.shape), complex)
        series = series_for(self._operators, exponents, cut)
        rows = np.empty((len(x) * (1 + np.isrealobj(self._terms)), x.shape[1]), self._terms.dtype)
        _run(self._terms, exponents.weights, series, exponents.stops, x.copy(), rows, out)
        return out


@kernel
def _run(
    terms: Array, weights: Array, series: Series, stops: Array, x: Array, rows: Array, out: Array
) -> None:
    (columns, dim), c, frame = x.shape, np.empty(MOST_TERMS), 0
    matrix, moved = np.empty_like(terms[0]), np.empty_like(rows)
    stack, sum_ = terms.reshape(len(terms), -1).view(np.float64), matrix.ravel().view(np.float64)
    spare, is_split = np.empty((2, columns, dim), np.complex128), len(rows) > columns
    parts_of_rows = rows.ravel().view(np.float64)
    for k in range(len(weights)):
        parts, rounds, scale = expand(series, k, c)
        np.dot(weights[k], stack, sum_)
        for part in range(parts):
            last, before, phase = x, x, series.phases[k] if part == 0 else 1 + 0j
            for n in range(rounds):
                for column in range(columns):
                    for i in range(dim):
                        at = column * dim + i
                        real, imag = (at, at + x.size) if is_split else (2 * at, 2 * at + 1)
                        parts_of_rows[real] = last[column, i].real
                        parts_of_rows[imag] = last[column, i].imag
                if len(rows) <= 2:  # A product with so few rows would be spent packing the matrix.
                    for row in range(len(rows)):
                        np.dot(rows[row], matrix, moved[row])
                else:
                    np.dot(rows, matrix, moved)
                target = x if n == rounds - 1 else spare[n % 2]
                outer, weight, behind = factors(series, c, rounds, n, phase)
                for column in range(columns):
                    for i in range(dim):
                        product = moved[column, i] - series.centers[k] * last[column, i]
                        if is_split:
                            product += 1j * moved[columns + column, i]
                        total = weight * x[column, i] + behind * before[column, i]
                        target[column, i] = outer * (total - 1j * scale * product)
                last, before = target, last
        if k + 1 == stops[frame]:
            for column in range(columns):
                for i in range(dim):
                    out[frame, column, i] = x[column, i]
            frame += 1
