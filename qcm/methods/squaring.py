"""Steps under a constant H by scaling and squaring, for an H that has no good eigenbasis."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qcm.arrays import EPS, Array, running_sum
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.series import powers
from qcm.linalg.series.powers import Powers
from qcm.methods.base import ExactMethod, Family, Mode, Stepped
from qcm.methods.evidence import Estimate, Evidence, Setting, Snapshot
from qcm.methods.product import states_at_starts

_LARGEST = 1024  # rows, at which the squares take half a gigabyte
_USUAL_PHASE = 1e6  # ‖H‖·t, for the cost alone
_PRODUCTS = 12  # for an output, since the outputs need not be evenly spaced
_CHANGE = 2e5  # nanoseconds of Python for each value of H


@dataclass(frozen=True)
class Squaring(ExactMethod):
    """A run keeps the squares for its latest value of H."""

    name = "squaring"

    def cost(self, snapshot: Snapshot, step: float) -> float:
        family = snapshot.family
        return powers.cost(family.operators.dim, _USUAL_PHASE, _PRODUCTS * family.columns)[1]

    def setup_cost(self, snapshot: Snapshot, values: int, visits: int) -> float:
        if (dim := snapshot.family.operators.dim) > _LARGEST:
            return math.inf
        is_known = values == 1 and self.name in snapshot.family.workspace
        return visits * (_CHANGE + (not is_known) * powers.cost(dim, _USUAL_PHASE, 0)[0])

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
            squares = self._powers(family, weights[first])
            elapsed = running_sum(abs(sizes[first:last]))
            wanted = stops[(stops > first) & (stops <= last)] - first - 1
            states = squares.at_each(x, elapsed[[*wanted, -1]])
            size = max(np.linalg.norm(x), np.linalg.norm(states[-1]))
            rounding += EPS * squares.roundings(elapsed[-1]) * size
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
