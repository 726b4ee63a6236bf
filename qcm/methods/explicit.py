"""Dormand and Prince's explicit method of order 8, for the Lindblad equation.

Unitarity is not at stake there, and any Runge–Kutta method keeps the trace.
"""

from functools import cache

import numpy as np

from qcm.arrays import Array
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.products.liouvillian import Liouvillians
from qcm.linalg.series.lindblad import Tableau
from qcm.methods.product import Mode
from qcm.methods.response import Response

_STABLE = 5.8  # h·|λ| on both axes, with a little to spare
_ALIASING = 3.0  # h·ω for a phase of the frame: the coarse run must still follow it


@cache
def _tableau(embedded: bool) -> Tableau:
    from scipy.integrate import DOP853

    rows = [*DOP853.A[1:], DOP853.B, *([DOP853.E5[:-1], DOP853.E3[:-1]] if embedded else [])]
    return Tableau(DOP853.C - 0.5, np.array(rows), np.ones(len(DOP853.C)))


@cache
def _transposed() -> Tableau:
    """The adjoint's stages, last first: νᵢ = bᵢλ + Σⱼ aⱼᵢ·Lⱼ†νⱼ. The first lacks its b."""
    nodes, rows, _ = _tableau(False)
    butcher, b = np.vstack([0 * nodes, rows[:-1]]), rows[-1][::-1]
    weights = np.vstack([butcher.T[::-1, ::-1][1:], np.ones(len(b))])
    weights[:, 0] *= b[0]
    return Tableau(-nodes[::-1], weights, np.append(b[1:], 1))


class DormandPrince:
    """If `embedded`, its own formulas of orders 5 and 3 estimate the error, with no coarse run.

    That pays where stability sets the step, for a coarse run would be unstable there.
    """

    name, solver = "lawson8", "matrix-free"
    order, alphas, maps = 8, 5, 12
    response = Response()

    def __init__(self, embedded: bool = False) -> None:
        self.embedded = embedded
        self.estimate = 0.0  # of the latest run's error, in the trace norm

    @staticmethod
    def _operators(family: Exponentials) -> Liouvillians:
        assert isinstance(family.operators, Liouvillians)
        return family.operators

    def longest_step(self, family: Exponentials, weights: Array) -> float:
        radii, phases = self._operators(family).frame_rates
        radius = np.abs(weights) @ radii * (1 if self.embedded else 2)  # The coarse run's counts.
        return 1 / max(radius / _STABLE, phases.max() / _ALIASING, 1e-300)

    def cost(self, family: Exponentials, weights: Array) -> float:
        operators = self._operators(family)
        product = 200 + operators.dim * (0.6 + 0.1 * operators.kernel.passes)
        return self.maps * family.columns * product

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Array:
        frames, self.estimate = self._operators(family).kernel.run(
            x, self._weights(rates, sizes), sizes + 0.0, stops, _tableau(self.embedded)
        )
        return frames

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
