"""How much the flow of an equation can amplify an error.

For x' = −iHx, the norm grows no faster than the largest eigenvalue of (H − H†)/2i, which is called
the logarithmic norm. Gershgorin's discs bound that for each operator. All bounds here are
logarithms of the amplification, so 0 means that errors are carried along and do not grow.

A Lindblad flow does not amplify in the trace norm, as long as no rate is negative. A negative rate
γ lets that norm grow no faster than 2|γ|·‖L†L‖.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Operators

_EIGENVALUES_UP_TO = 32  # rows, for which they cost less than a window of steps


@dataclass(frozen=True)
class Growth:
    """Some methods take operators as an argument, since those may include a sample of F."""

    operators: Operators
    is_unitary: bool
    is_contractive: bool  # It is known not to amplify in its space's norm, as a Lindblad flow is.
    is_conservative: bool  # It keeps some form, so it has no loss that a method should damp.
    is_unknown: bool  # A function H can change the norm, by any amount.
    # If nothing but negative rates can amplify: for each operator, how fast it may at the weight
    # −1.
    negative_gains: Array | None = None

    @property
    def may_amplify(self) -> bool:
        return not (self.is_unitary or self.is_contractive)

    def within(self, low: Array, high: Array, duration: float) -> Array:
        """Return a bound for a stretch of time in which the weights stay within these limits.

        `low` and `high` are (operators,) or (points, operators). `duration` may be negative.
        """
        if not self.may_amplify:
            return np.zeros(low.shape[:-1])
        if self.is_unknown:
            return np.full(low.shape[:-1], math.inf)
        if self.negative_gains is not None:
            return self._of_negative_weights(duration * low)
        gains = np.array([self.operators.bounds.low_gain, self.operators.bounds.high_gain])
        ends = np.array([low, high])[..., None, :]
        return np.maximum((duration * ends * gains).max(axis=(0, -2)).sum(axis=-1), 0.0)

    def along(self, operators: Operators, exponents: Array) -> float:
        """Return a bound for any part of some steps, whose hH has the weights `exponents[k]`."""
        if self.negative_gains is not None:
            return float(self._of_negative_weights(exponents).sum())
        return float(operators.gain(exponents).clip(0).sum())

    def _of_negative_weights(self, weights: Array) -> Array:
        """The operators of the jumps come first, and those that follow add no gain."""
        assert self.negative_gains is not None
        count = min(len(self.negative_gains), weights.shape[-1])
        return np.maximum(-weights[..., :count], 0) @ self.negative_gains[:count]

    def loss_rate(self, operators: Operators, weights: Array) -> float:
        """Return the highest rate of decay under Σ wⱼHⱼ: what the reversed flow would gain."""
        return 0.0 if self.is_conservative else max(float(operators.gain(-weights).max()), 0.0)

    def gain_rate(self, operators: Operators, weights: Array) -> float:
        """Return the rate of the fastest growing mode. A large H counts only its diagonal."""
        if operators.dim > _EIGENVALUES_UP_TO:
            if self.negative_gains is not None:
                return float(self._of_negative_weights(weights))
            return float(operators.gain(weights) - np.abs(weights) @ operators.skew_coupling)
        return float(np.linalg.eigvals(operators.dense(weights)).imag.max())
