"""The error of a kicked run whose kicks or flights can amplify it.

The product of the norms of the kicks would grow without bound even where the motion is stable, as
it is for a weakly kicked oscillator. So the errors are followed through the propagators themselves.
Let piece k of the run add an error of at most δₖ, and let Uₖ take its end to the present. By the
Cauchy–Schwarz inequality,

    error² ≤ (Σ δₖ)·‖Σ δₖ·UₖUₖ†‖,

which is the plain sum of the δₖ if the Uₖ are unitary.
"""

import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.stepping.problem import Problem
from qcm.stepping.times import telling_times

_LARGEST = 256  # rows, for which the propagator of every flight is computed
_NO_GAIN = 1e-9  # the logarithm of an amplification that may be the rounding of its bound


def may_amplify(flights: Problem, times: Array, kicks: Array) -> bool:
    """Return whether errors may grow between these times, under kicks with these weights."""
    equation, first, last = flights.equation, times.item(0), times.item(-1)
    if not equation.growth.may_amplify:
        return False
    gain = equation.growth.along(equation.operators, kicks)
    for t in telling_times(equation.traits, first, last, flights.options):
        weights = equation.weights(t)
        gain += float(
            equation.growth.within(weights.min(axis=1), weights.max(axis=1), last - first)
        )
    if gain > _NO_GAIN and equation.dim > _LARGEST:
        raise ValueError(
            "tol: with Kicks, and terms that may amplify the state (gain, or loss run backwards), "
            f"the error can be bounded only up to {_LARGEST} components, and this run has "
            f"{equation.dim}; pass dt, or use short pulses in place of the kicks"
        )
    return gain > _NO_GAIN


class AmplifiedError(NamedTuple):
    total: float  # Σ δₖ
    spread: Array  # Σ δₖ·UₖUₖ†
    error: float  # the largest bound so far

    @classmethod
    def of_size(cls, error: float, dim: int) -> "AmplifiedError":
        return cls(error, error * np.eye(dim), error)

    def after(self, rows: Array, added: float) -> tuple["AmplifiedError", float]:
        """Return the bound after one more piece, and the logarithm of that piece's gain.

        The piece takes a row x to x @ `rows`, and adds an error of its own.
        """
        total = self.total + added
        spread = rows.T @ self.spread @ rows.conj() + added * np.eye(len(rows))
        error = math.sqrt(total * np.linalg.eigvalsh(spread)[-1])
        gain = math.log(max(float(np.linalg.norm(rows, 2)), 1))
        return AmplifiedError(total, spread, max(error, self.error)), gain
