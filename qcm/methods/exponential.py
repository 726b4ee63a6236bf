"""Products of exact exponentials, which are summed as series and need only products with H.

They pay where H is mild, or so wide that its LU factors would fill in. The work grows with ‖H‖.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from qcm.methods.base import Candidate, Check, Family, Local, Method, Situation
from qcm.methods.evidence import (
    COINCIDENCE,
    RESONANCE,
    SAFETY,
    Estimate,
    Evidence,
    Setting,
    Snapshot,
)
from qcm.methods.product import MILD_LOSS, Product
from qcm.methods.rational import go_back_in_closed_form
from qcm.methods.splitting import are_many_mild_spins
from qcm.schemes import tables

_RESONANCE = 8.0  # as `RESONANCE`, for Gershgorin's bound on ΔE, which is a third too wide
# Of the h·ΔE at which both runs see a level stand still: the step is planned below the first, and
# refused above the second.
_ALIASING_PLANNED, _ALIASING = 0.7, 0.9
_LONGEST_STEP = 2.5e8  # nanoseconds, so that Ctrl-C and checkpoints come soon
_LONGEST_CHECKED = 5e5  # The work of a long series goes with the step, so only the risk would grow.
_LEAST_SERIES = 20  # times its fixed cost: a series that is cut shorter than this is wasteful
# Ratios of steps: to a rational method, which has a Padé error too; and to a splitting.
_NO_PADE_ERROR, _NO_SPLITTING_ERROR = 1.2, 4.0
_UNCHECKED = 1e3  # An exact step need only stay short enough for a rational one to get its turn.


class SeriesMethod(Method):
    """The limits and the error of any method whose exponentials are exact."""

    # The h·E at which every exponential is the identity, in a step and in its double alike.
    aliased_phase = math.inf

    def offer(self, local: Local, step: float) -> tuple[float, float]:
        snapshot = local.snapshot
        if self.aliased_phase < math.inf and snapshot.radius > 1e-300:
            step = min(step, _ALIASING_PLANNED * self.aliased_phase / (2 * snapshot.radius))
        cost = self.full_cost(snapshot, min(step, local.spacing))
        if cost > (dearest := _LONGEST_STEP if self.check == "exact" else _LONGEST_CHECKED):
            longest = max(dearest, _LEAST_SERIES * self.full_cost(snapshot, 0))
            step = min(step, local.spacing) * min(1.0, longest / cost)
            cost = self.full_cost(snapshot, step)
        return step, cost

    def estimate(self, setting: Setting, evidence: Evidence) -> Estimate:
        """A far level can spoil the order and leave no trace in d, so the whole spectrum counts."""
        roundings, d = setting.series_roundings(evidence.end, self.maps), evidence.difference
        if d is None:
            return Estimate(0.0, 0.0, roundings)
        width = 2 * setting.longest * setting.snapshot.radius
        if width > _ALIASING * self.aliased_phase:
            return Estimate(math.inf, 0.0, roundings)
        weight = min((width / _RESONANCE) ** 4, SAFETY)
        if width > RESONANCE:
            weight *= min(max(setting.resonance_weight(d, RESONANCE, 1.0), 1), COINCIDENCE)
        truncation = max(self.richardson, weight) * evidence.size * setting.crossing_factor()
        return Estimate(truncation, 0.0, roundings)


@dataclass(frozen=True, eq=False)
class ExactProduct(Product, SeriesMethod):
    check: Check = "paired"

    follows_norm = True

    @cached_property
    def aliased_phase(self) -> float:  # type: ignore[override]
        factors = {row[0] for row in self.table}
        is_even = len(factors) == 1 and self.check == "paired"
        return 2 * math.pi / factors.pop() if is_even else math.inf

    @cached_property
    def _mean_factor(self) -> float:
        return sum(abs(row[0]) for row in self.table) / len(self.table)

    def cost(self, snapshot: Snapshot, step: float) -> float:
        size = snapshot.radius * step * self._mean_factor
        return len(self.table) * snapshot.family.cost(None, size, self.check == "exact")

    def promoted(self) -> Method | None:
        return CF5_6 if self is _CF4 else None


CF5_6 = ExactProduct("cf5_6", 6, tables.CF6_FIVE)
_CF4, _CF6 = ExactProduct("cf4", 4, tables.CF4), ExactProduct("cf6", 6, tables.CF6)
_EXPONENTIAL = ExactProduct("exponential", 16, tables.MIDPOINT, check="exact")


def _propose(situation: Situation) -> list[Candidate]:
    """On a spectral grid a series pays where the potential is rough, and it allows no loss."""
    is_lossy, is_spectral = not situation.equation.conserved, situation.equation.is_spectral
    if situation.is_open or (is_spectral and is_lossy):
        return []
    if situation.is_constant:
        return [Candidate(_EXPONENTIAL, _UNCHECKED)]
    if is_spectral:
        return [Candidate(CF5_6, _NO_SPLITTING_ERROR)]
    if go_back_in_closed_form(situation) and (is_lossy or not are_many_mild_spins(situation)):
        return []
    most_loss = MILD_LOSS if is_lossy else math.inf
    return [
        Candidate(CF5_6, _NO_PADE_ERROR, most_loss),
        Candidate(_CF4, _NO_PADE_ERROR * situation.ratio(4, 0.6), most_loss),
    ]


FAMILY = Family({"cf4": lambda: _CF4, "cf6": lambda: _CF6}, _propose)
