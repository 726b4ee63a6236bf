"""Steps under a constant H, taken in its eigenbasis: any length costs the same."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from qcm.arrays import EPS, Array, running_sum
from qcm.linalg.matrices.operators import times
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.solves.rational import SingularMapError
from qcm.linalg.transforms import eigenbasis
from qcm.linalg.transforms.eigenbasis import BATCHED_UP_TO, Eigenbasis
from qcm.methods.base import ExactMethod, Family, Mode, Stepped
from qcm.methods.evidence import Estimate, Evidence, Setting, Snapshot
from qcm.methods.product import states_at_starts

_KEPT = 2**29  # bytes of eigenbases; the least recently used make way
_CHANGE = 4e4  # nanoseconds of Python for each change of basis
_REMEMBERED = 8  # derivatives of a step: a pulse of few values takes the same steps again
_LARGEST = 2**30  # bytes of one matrix of eigenvectors
_ILL_CONDITIONED = 100  # times the rounding of a series: a basis that loses more is given up


@dataclass(frozen=True)
class Diagonalisation(ExactMethod):
    """Values of H that differ by less than `accuracy`, an energy, share one eigenbasis."""

    accuracy: float

    name = "eigenbasis"

    def _kept(self, family: Exponentials) -> dict[tuple[int, bytes], Eigenbasis]:
        """Return the eigenbases that this run has found to this accuracy."""
        if family.workspace.get(self.name, (None,))[0] != self.accuracy:
            family.workspace[self.name] = self.accuracy, {}
        return family.workspace[self.name][1]

    def cost(self, snapshot: Snapshot, step: float) -> float:
        """An output takes an exponential for each level, and a dense product."""
        dim = snapshot.family.operators.dim
        return 20 * dim + dim**2 * (0.1 + 0.1 * snapshot.family.columns)

    def setup_cost(self, snapshot: Snapshot, values: int, visits: int) -> float:
        family, changes = snapshot.family, _CHANGE * visits
        operators, kept = family.operators, self._kept(family)
        size = operators.dim**2 * (8 if operators.hermitian else 32)
        if size > _LARGEST:
            return math.inf
        if values == 1 and kept:
            return changes
        wanted = max(values - len(kept), 0) if values * size <= _KEPT else visits
        is_chain = operators.dim > BATCHED_UP_TO and family.is_chain
        return changes + wanted * eigenbasis.cost(operators, is_chain)

    def estimate(self, setting: Setting, evidence: Evidence) -> Estimate:
        """The steps fail if the basis has lost digits that are needed, and a series would keep."""
        error = evidence.own_error / setting.norm.frobenius
        if not setting.snapshot.family.operators.hermitian:
            usual = EPS * setting.series_roundings(evidence.end, self.maps)
            if error > max(setting.share, _ILL_CONDITIONED * usual):
                return Estimate(math.inf, 0.0, 0.0)
        return Estimate(0.0, 0.0, error / EPS)

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Stepped:
        weights = rates[0].T
        rounded = self._rounded(family, weights)
        changes = np.flatnonzero((rounded[1:] != rounded[:-1]).any(axis=1)) + 1
        marks = [0, *changes.tolist(), len(sizes)]
        bases = self._bases_for(family, weights[marks[:-1]], rounded[marks[:-1]])
        frames, rounding = np.empty((len(stops), *x.shape), complex), 0.0
        passed = stops.searchsorted(marks, "right").tolist()
        for basis, (first, last), (k, end) in zip(
            bases, pairwise(marks), pairwise(passed), strict=True
        ):
            elapsed = running_sum(sizes[first:last])
            wanted = elapsed[[*(stops[k:end] - first - 1), -1]]
            start = times(x, basis.analysis)
            amplitudes = start * np.exp(np.multiply.outer(wanted, -1j * basis.energies))[:, None]
            states = times(amplitudes.reshape(-1, x.shape[1]), basis.synthesis)
            states = states.reshape(amplitudes.shape)
            frames[k:end], x = states[:-1], states[-1]
            rounding += _rounding(basis, start, float(elapsed[-1]))
        return Stepped(frames, "diagonalisation", rounding)

    def _rounded(self, family: Exponentials, weights: Array) -> Array:
        """Return the weights in whole units of the accuracy, so that close ones compare equal."""
        return np.round(weights * (family.operators.norms / self.accuracy)) + 0.0

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        """In the eigenbasis, dU is dH times the divided differences of the exponential."""
        starts, adjoint = states_at_starts(self, family, rates, sizes, back), back.adjoint
        sources = back.sources(starts) if back.sources else np.zeros(len(starts))
        bases = self._bases_for(family, rates[0].T, self._rounded(family, rates[0].T))
        firsts: dict[int, int] = {}
        members, slopes = family.operators.some(back.wanted).matrices(), np.zeros_like(rates)

        @lru_cache(_REMEMBERED)
        def derivatives(k: int, size: float) -> Array:
            basis = bases[k]
            turned = [times((m @ basis.synthesis.T).T, basis.analysis) for m in members]
            return np.array(turned) * (-1j * size * _divided(-1j * size * basis.energies))

        for k, x, source in zip(range(len(sizes) - 1, -1, -1), starts, sources, strict=True):
            basis, ket = bases[k], times(x, bases[k].analysis)
            bra = times(adjoint.conj(), basis.synthesis.T)
            moved = ket @ derivatives(firsts.setdefault(id(basis), k), float(sizes[k]))
            slopes[0, back.wanted, k] = (moved * bra).sum(axis=(1, 2)).real
            bra *= np.exp(-1j * sizes[k] * basis.energies)
            adjoint = times(bra, basis.analysis.T).conj() + source
        return PulledBack(starts[-1].copy(), adjoint, slopes)

    def _bases_for(self, family: Exponentials, weights: Array, rounded: Array) -> list[Eigenbasis]:
        operators, kept = family.operators, self._kept(family)
        # Where H is a function, each step brings its own operators.
        keys = [(operators.identity, row.tobytes()) for row in rounded]
        if new := {key: k for k, key in enumerate(keys) if key not in kept}:
            is_chain = operators.dim > BATCHED_UP_TO and family.is_chain
            place = family.structure.place if is_chain else None
            try:
                found = eigenbasis.eigenbases(
                    operators, place, weights[list(new.values())], self.accuracy
                )
            except np.linalg.LinAlgError:  # H is defective.
                raise SingularMapError(0) from None
            kept.update(zip(new, found, strict=True))
        bases = [kept[key] for key in keys]
        for key in dict.fromkeys(keys):
            kept[key] = kept.pop(key)
        for key in list(kept)[: -max(_KEPT // (bases[0].nbytes + 1000), 1)]:
            del kept[key]
        return bases


def _divided(z: Array) -> Array:
    """Return (exp(zₐ) − exp(z_b))/(zₐ − z_b), from the larger z, so that nothing overflows."""
    gaps, powers = np.subtract.outer(z, z), np.exp(z)
    is_larger = gaps.real >= 0
    gaps = np.where(is_larger, -gaps, gaps)
    ratios = np.divide(np.expm1(gaps), gaps, out=np.ones_like(gaps), where=gaps != 0)
    return np.where(is_larger, powers[:, None], powers) * ratios


def _rounding(basis: Eigenbasis, amplitudes: Array, duration: float) -> float:
    """Return the norm of the error: from each energy while its level lasts, and from products."""
    lasting = np.full(len(basis.energies), abs(duration))
    if np.iscomplexobj(basis.energies):
        lasting /= np.maximum(-duration * basis.energies.imag, 1)
    errors = basis.errors * lasting + EPS * math.sqrt(len(lasting))
    return basis.condition * float(np.linalg.norm(amplitudes * errors))


FAMILY = Family(exact=Diagonalisation)
