"""Steps under a constant H by scaling and squaring, which minds no defective matrix.

Take a time τ so short that Taylor's series gives exp(−iτH) in a few terms. Squaring it again and
again gives the propagators for 2τ, 4τ, …. Any time is nτ + r, so it takes one product for each
binary digit of n, and a series for r. The squares are kept as E = U − I, with E ← 2E + E², since a
slow mode would lose its digits in the sum with I.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qcm.arrays import EPS, Array, running_sum
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.methods.base import (
    ExactMethod,
    Family,
    Mode,
    Stepped,
)
from qcm.methods.evidence import (
    Estimate,
    Evidence,
    Setting,
    Snapshot,
)
from qcm.methods.product import states_at_starts

_REACH, _TERMS = 0.25, 12  # ‖τH‖, and the terms after which the series is within rounding
_LARGEST = 1024  # rows, at which the squares take half a gigabyte
_USUAL_DIGITS = 24  # of n, for the cost alone
_ENTRY = 0.3  # nanoseconds for one complex multiplication in a matrix product
_CHANGE = 2e5  # nanoseconds of Python for each value of H


class Powers:
    """exp(At) for one dense matrix A and any t ≥ 0. States are rows."""

    def __init__(self, generator: Array) -> None:
        sizes = np.abs(generator)
        self.norm = math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())
        self._unit = _REACH / (self.norm or 1)
        self._scaled = generator.T * self._unit
        self._squares = [self._series(np.eye(len(generator)), np.ones((1, 1)))]

    def _series(self, x: Array, fractions: Array) -> Array:
        """x·(exp(fraction·τA) − I), by Horner's rule."""
        total = x
        for n in range(_TERMS, 1, -1):
            total = x + total @ self._scaled * (fractions / n)
        return total @ self._scaled * fractions

    def apply(self, x: Array, times: Array) -> Array:
        """The states (times, columns, dim) that x (columns, dim) becomes."""
        whole, fractions = np.divmod(times.repeat(len(x)) / self._unit, 1)
        rows = np.tile(x, (len(times), 1))
        rows += self._series(rows, fractions[:, None])
        for digit in range(int(whole.max()).bit_length()):
            if digit == len(self._squares):
                self._squares.append(2 * self._squares[-1] + self._squares[-1] @ self._squares[-1])
            whole, is_set = np.divmod(whole, 2)
            rows[is_set > 0] += rows[is_set > 0] @ self._squares[digit]
        return rows.reshape(len(times), *x.shape)


@dataclass(frozen=True)
class Squaring(ExactMethod):
    """A run keeps the squares for its latest value of H."""

    name = "squaring"

    def cost(self, snapshot: Snapshot, step: float) -> float:
        family = snapshot.family
        return _ENTRY * (_TERMS + _USUAL_DIGITS) * family.operators.dim**2 * family.columns

    def setup_cost(self, snapshot: Snapshot, values: int, visits: int) -> float:
        if (dim := snapshot.family.operators.dim) > _LARGEST:
            return math.inf
        is_known = values == 1 and self.name in snapshot.family.workspace
        return visits * (_CHANGE + (not is_known) * _ENTRY * (_TERMS + _USUAL_DIGITS) * dim**3)

    def estimate(self, setting: Setting, evidence: Evidence) -> Estimate:
        return Estimate(0.0, 0.0, evidence.own_error / setting.norm.frobenius / EPS)

    def _powers(self, family: Exponentials, weights: Array) -> Powers:
        key = family.operators.identity, weights.tobytes()
        if family.workspace.get(self.name, (None,))[0] != key:
            family.workspace[self.name] = key, Powers(-1j * family.operators.dense(weights))
        return family.workspace[self.name][1]

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Stepped:
        weights = (rates[0] * np.sign(sizes)).T
        changes = np.flatnonzero((weights[1:] != weights[:-1]).any(axis=1)) + 1
        frames, rounding = [], 0.0
        for first, last in pairwise([0, *changes.tolist(), len(sizes)]):
            powers, elapsed = (
                self._powers(family, weights[first]),
                running_sum(abs(sizes[first:last])),
            )
            wanted = stops[(stops > first) & (stops <= last)] - first - 1
            states = powers.apply(x, elapsed[[*wanted, -1]])
            size = max(np.linalg.norm(x), np.linalg.norm(states[-1]))
            rounding += EPS * (_TERMS + powers.norm * elapsed[-1] / _REACH) * size
            frames.append(states[:-1])
            x = states[-1]
        return Stepped(np.concatenate(frames), "dense exponential", rounding)

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        """Re⟨λ, dU·x⟩ = Re tr(dA·L), where L is the Fréchet derivative of exp at A along xλ†."""
        from scipy.linalg import expm_frechet

        starts, adjoint = states_at_starts(self, family, rates, sizes, back), back.adjoint
        sources = back.sources(starts) if back.sources else np.zeros(len(starts))
        members, slopes = family.operators.some(back.wanted).stack(), np.zeros_like(rates)
        for k, x, source in zip(range(len(sizes) - 1, -1, -1), starts, sources, strict=True):
            exponent = -1j * sizes[k] * family.operators.dense(rates[0, :, k])
            step, derivative = expm_frechet(exponent, x.T @ adjoint.conj())
            slopes[0, back.wanted, k] = sizes[k] * (members * derivative.T).sum(axis=(1, 2)).imag
            adjoint = adjoint @ step.conj() + source
        return PulledBack(starts[-1].copy(), adjoint, slopes)


FAMILY = Family(exact=lambda accuracy: Squaring())
