"""A power series in t for dense Hermitian matrices, whose weights are polynomials in t.

Let x' = −iΣ gⱼ(s)·Hⱼx for 0 ≤ s ≤ 1, with gⱼ(s) = Σ wₘⱼsᵐ. Then x(s) = Σ cₙsⁿ, where

    (n + 1)·cₙ₊₁ = −iΣⱼ Σₘ wₘⱼ·Hⱼcₙ₋ₘ.

Each term takes one product with the members, stacked into one matrix, and the series gives the
state anywhere in the step. What the sums on the right still hold when the series is cut is exactly
its defect. The flow is unitary, so the integral of the defect bounds the error, and neither a
second run nor a bound on ‖H‖ is needed. This is plain NumPy, and needs no compiler.
"""

import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.matrices.operators import Operators

# Of h·‖H‖ in one step. A longer step needs fewer terms for each radian, but its largest term grows
# like the exponential of this, and so does the rounding.
RADIANS = 5.0
_USUAL_TERMS, _MOST_TERMS = (
    35,
    80,
)  # A step may need more, since the norms are estimated from below.
_ENTRY, _TERM = 0.35, 1e4  # nanoseconds: for each entry in a product, and for the rest of a term
_CUT = 4 * EPS  # the error at which the series ends, relative to the state
_ITERATIONS = 6  # of the power method, for the norms


class Summed(NamedTuple):
    """The errors are relative to the Frobenius norm of the state."""

    frames: Array  # (outputs, columns, dim)
    terms: int
    defect: float  # the bound on the error from cutting the series
    roundings: float  # in units of ε


def step_cost(operators: Operators, columns: int) -> float:
    """Return the nanoseconds for one step."""
    passes = 1 if columns == 1 else 1 + columns / 2  # BLAS copies the matrix for several columns.
    return _USUAL_TERMS * (_TERM + _ENTRY * passes * operators.count * operators.dim**2)


class StackedMembers:
    """The members of a family one below the other, each less the mean of its eigenvalues."""

    def __init__(self, operators: Operators) -> None:
        stack, dim = operators.stack(), operators.dim
        flat = stack.reshape(len(stack), -1)
        self.centers = flat[:, :: dim + 1].real.mean(axis=1)
        flat[:, :: dim + 1] -= self.centers[:, None]
        # The Frobenius norm bounds the 2-norm, and the power method estimates it from below.
        self.bounds = np.sqrt(np.vecdot(flat, flat).real) + np.abs(self.centers)
        probes = np.exp(1j * np.arange(dim)[:, None] ** 2 * 2**0.5) / dim**0.5
        for _ in range(_ITERATIONS):
            probes = stack @ probes
            self.radii = np.linalg.norm(probes, axis=(1, 2))
            probes /= self.radii[:, None, None] + 1e-300
        self.norms = self.radii + np.abs(self.centers)
        stack = stack.reshape(-1, dim)
        self._stack = stack if stack.imag.any() else stack.real.copy()

    @classmethod
    def of(cls, operators: Operators) -> "StackedMembers":
        """Return the stack of a family, which is kept with it."""
        if cls not in operators.analysis:
            operators.analysis[cls] = cls(operators)
        return operators.analysis[cls]

    def run(self, x: Array, edges: Array, powers: Array, outputs: Array) -> Summed:
        """Step from edge to edge, with the weights as polynomials (steps, powers, members).

        The last of the outputs is the last edge.
        """
        sign, steps = np.sign(edges[-1] - edges[0]), []
        ends = (sign * outputs).searchsorted(sign * edges, "right")
        for k, size in enumerate(np.diff(edges)):
            places = np.append((outputs[ends[k] : ends[k + 1]] - edges[k]) / size, 1)
            steps.append(self._step(x, size * powers[k], places))
            x = steps[-1].frames[-1]
        frames, terms, defects, roundings = zip(*steps, strict=True)
        passed = np.ascontiguousarray(np.concatenate([each[:-1] for each in frames]))
        return Summed(passed, sum(terms), sum(defects), sum(roundings))

    def _step(self, x: Array, weights: Array, places: Array) -> Summed:
        """Return the states at s = `places`, from x at s = 0. `weights` is (powers, members)."""
        count, members = weights.shape
        terms = np.empty((_MOST_TERMS, *x.T.shape), complex)
        # Row n collects the right-hand side for cₙ₊₁, with real and imaginary parts side by side.
        sums = np.zeros((_MOST_TERMS + count, 2 * x.size))
        terms[0], size = x.T, math.sqrt(np.vdot(x, x).real) or 1.0
        for n in range(1, _MOST_TERMS + 1):
            # To a real stack, the real and imaginary parts are separate columns.
            products = self._stack @ terms[n - 1].view(self._stack.dtype)
            pending = sums[n - 1 : n - 1 + count]
            pending += weights @ products.view(float).reshape(members, -1)
            defect = math.sqrt(count * np.vdot(pending, pending)) / (n * size)
            if not _CUT < defect < 1 / EPS or n == _MOST_TERMS:
                break
            np.multiply(pending[0].view(complex), -1j / n, out=terms[n].reshape(-1))
        flat, orders = terms[:n].reshape(n, -1), np.arange(1, max(n, count) + 1)
        angles = places[:, None] ** orders[:count] @ (weights @ self.centers / orders[:count])
        states = (np.exp(-1j * angles)[:, None] * places[:, None] ** (orders[:n] - 1)) @ flat
        # Each term is rounded once in the sum, and the product with it adds to the defect.
        turn = np.abs(weights).sum(axis=0) @ self.radii
        roundings = np.sqrt(np.vecdot(flat, flat).real) @ (1 + turn / orders[:n]) / size
        frames = states.reshape(len(places), *x.T.shape).mT
        return Summed(frames, n, defect, float(roundings + np.abs(angles).max()))
