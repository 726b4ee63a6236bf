"""Dormand and Prince's explicit method of order 8, for the Lindblad equation.

Unitarity is not at stake there, and any Runge–Kutta method keeps the trace. The steps are taken in
the frame that turns with the constant diagonal of H, which is Lawson's transformation. So large
energies do not limit them, and only rates and couplings do.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from qcm.arrays import Array
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.products.liouvillian import Liouvillians
from qcm.linalg.series.lindblad import Tableau
from qcm.methods.base import Candidate, Check, Family, Local, Method, Mode, Situation, Stepped
from qcm.methods.evidence import SAFETY, Estimate, Evidence, Setting, Snapshot

_STABLE = 5.8  # the largest stable h·|λ| for a real or imaginary eigenvalue λ, less a margin
# The step with the embedded estimate, which is cruder, over that with a coarse run. It is so low
# that the coarse run is preferred until stability limits the step.
_EMBEDDED = 0.65
_ALIASING = 3.0  # h·ω for a phase of the frame: the coarse run must still follow it


@cache
def _tableau(embedded: bool) -> Tableau:
    from scipy.integrate import DOP853

    rows = [*DOP853.A[1:], DOP853.B, *([DOP853.E5[:-1], DOP853.E3[:-1]] if embedded else [])]
    return Tableau(DOP853.C - 0.5, np.array(rows), np.ones(len(DOP853.C)))


@cache
def _transposed() -> Tableau:
    """Return the tableau of the adjoint, whose stages run from last to first.

    They are νᵢ = bᵢλ + Σⱼ aⱼᵢ·Lⱼ†νⱼ. The first of them comes out without its factor b.
    """
    nodes, rows, _ = _tableau(False)
    butcher, b = np.vstack([0 * nodes, rows[:-1]]), rows[-1][::-1]
    weights = np.vstack([butcher.T[::-1, ::-1][1:], np.ones(len(b))])
    weights[:, 0] *= b[0]
    return Tableau(-nodes[::-1], weights, np.append(b[1:], 1))


@dataclass(frozen=True, eq=False)
class DormandPrince(Method):
    """If `check` is "embedded", its own formulas of orders 5 and 3 estimate the error.

    That pays where stability sets the step, for a coarse run would be unstable there.
    """

    check: Check = "paired"

    name, order, alphas, maps = "lawson8", 8, 5, 12
    is_explicit = True

    @staticmethod
    def _operators(family: Exponentials) -> Liouvillians:
        assert isinstance(family.operators, Liouvillians)
        return family.operators

    def stable_step(self, snapshot: Snapshot) -> float:
        radii, phases = self._operators(snapshot.family).frame_rates
        # If there is a coarse run, that must be stable too.
        radius = np.abs(snapshot.weights) @ radii * (2 if self.check == "paired" else 1)
        return 1 / max(radius / _STABLE, phases.max() / _ALIASING, 1e-300)

    def offer(self, local: Local, step: float) -> tuple[float, float]:
        return super().offer(local, min(step, self.stable_step(local.snapshot)))

    def cost(self, snapshot: Snapshot, step: float) -> float:
        """A product with the Liouvillian has an overhead, and makes some passes over ρ."""
        operators = self._operators(snapshot.family)
        product = 200 + operators.dim * (0.6 + 0.1 * operators.kernel.passes)
        return self.maps * snapshot.family.columns * product

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Stepped:
        tableau, weights = _tableau(self.check == "embedded"), self._weights(rates, sizes)
        frames, error = self._operators(family).kernel.run(x, weights, sizes + 0.0, stops, tableau)
        return Stepped(frames, "matrix-free", error)

    def estimate(self, setting: Setting, evidence: Evidence) -> Estimate:
        """Where these steps would lose a phase they are unstable, and the difference shows that."""
        if evidence.difference is not None:
            return super().estimate(setting, evidence)
        truncation = SAFETY * evidence.own_error / setting.norm.spectral
        return Estimate(truncation, 0.0, setting.series_roundings(evidence.end, self.maps))

    def _powers(self) -> Array:
        return np.vander(_tableau(False).nodes, self.alphas, increasing=True)

    def _weights(self, rates: Array, sizes: Array) -> Array:
        weights = np.ascontiguousarray(self._powers() @ (rates * sizes).transpose(2, 0, 1))
        weights[:, :, 0] = sizes[:, None]  # exactly, as in the frame
        return weights

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        assert back.start is not None
        operators, weights, steps = self._operators(family), self._weights(rates, sizes), len(sizes)
        stages, costages = np.empty((2, steps * self.maps, *back.end.shape), complex)
        ends = np.array([steps])
        operators.kernel.run(back.start, weights, sizes + 0.0, ends, _tableau(False), stages)
        sources = back.sources(stages[:: self.maps][::-1]) if back.sources else [0.0]
        weights, adjoint, length = weights[::-1, ::-1].copy(), back.adjoint, steps // len(sources)
        for k, source in zip(range(0, steps, length), sources, strict=True):
            some = weights[k : k + length], -sizes[::-1][k : k + length], np.array([length])
            seen = costages[k * self.maps : (k + length) * self.maps]
            frames, _ = operators.adjoint_kernel.run(adjoint, *some, _transposed(), seen)
            adjoint = frames[0] + source
        costages[:: self.maps] *= _tableau(False).weights[-1, -1]
        overlaps = operators.some(back.wanted).between(costages[::-1], stages).imag
        found = self._powers().T @ overlaps.reshape(steps, self.maps, -1)
        slopes = np.zeros_like(rates)
        slopes[:, back.wanted] = found.transpose(1, 2, 0) * sizes
        return PulledBack(back.start, adjoint, slopes)


def _propose(situation: Situation) -> list[Candidate]:
    both = [Candidate(DormandPrince()), Candidate(DormandPrince("embedded"), _EMBEDDED)]
    return both if situation.is_open else []


FAMILY = Family(propose=_propose)
