"""The flow of x' = −iHx for one constant matrix H of moderate size.

A Hermitian H is diagonalised. Any other is exponentiated by scaling and squaring, which needs no
eigenbasis. Neither has a truncation error, and neither needs a compiled kernel.
"""

import math

import numpy as np

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.series import powers
from qcm.linalg.series.powers import Powers
from qcm.linalg.transforms import eigenbasis

_PRODUCT, _ENTRY = 60, 0.7  # nanoseconds for a sparse product with H, and for each entry in it
_PRODUCTS_IN_A_RADIAN, _PRODUCTS_IN_AN_OUTPUT = 3, 12  # of a series in H
_EIGENVALUE_ERROR = 4  # in units of ε·‖H‖


class ConstantMatrix:
    """H = Σ wⱼHⱼ, where `weights` is one column."""

    def __init__(self, operators: Operators, weights: Array) -> None:
        self.operators, self.weights = operators, weights
        self._values = weights.take(operators.term) * operators.value
        self.norm = max(np.bincount(operators.row, np.abs(self._values), 1).tolist())
        self._eigenbasis: tuple[Array, Array, Array] | None = None

    def _dense(self) -> Array:
        operators = self.operators
        matrix = np.zeros((operators.dim, operators.dim), complex)
        np.add.at(matrix, (operators.row, operators.col), self._values)
        return matrix

    def costs(self, duration: float, outputs: int, columns: int) -> tuple[float, float]:
        """Return the nanoseconds that a run takes in this way, and by a series in the sparse H."""
        operators, phase = self.operators, self.norm * duration
        products = _PRODUCTS_IN_A_RADIAN * phase + _PRODUCTS_IN_AN_OUTPUT * outputs
        setup, each = powers.cost(operators.dim, phase, outputs * columns)
        if operators.hermitian:
            setup = eigenbasis.cost(operators, is_chain=False)
        return setup + each, columns * products * (_PRODUCT + _ENTRY * len(operators.row))

    def by_eigenbasis(self, x: Array, durations: Array) -> Array:
        """Return the states (durations, columns, dim) that x becomes under a Hermitian H."""
        if self._eigenbasis is None:
            matrix = self._dense()
            energies, vectors = np.linalg.eigh(
                matrix if np.count_nonzero(matrix.imag) else matrix.real
            )
            vectors = vectors.astype(complex, copy=False)
            self._eigenbasis = -1j * energies, vectors.conj(), vectors.T
        rates, analysis, synthesis = self._eigenbasis
        amplitudes = np.exp(durations[:, None, None] * rates) * x.dot(analysis)
        return amplitudes.reshape(-1, len(rates)).dot(synthesis).reshape(amplitudes.shape)

    def eigenbasis_roundings(self, duration: float, calls: int) -> float:
        """Return the relative error of so many calls of `by_eigenbasis`, in units of ε."""
        return _EIGENVALUE_ERROR * self.norm * duration + 2 * calls * math.sqrt(self.operators.dim)

    def powers(self, step: float) -> Powers:
        """Return the squares for the direction of time that `step` has."""
        return Powers(-1j * math.copysign(1, step) * self._dense(), abs(step))
