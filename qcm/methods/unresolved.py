"""The error at energies so high that a rational step loses their phase.

There the fine and the coarse run are equally wrong, and far higher they even agree, for every map
tends to ±1. So step doubling is no guide. But neither the computed nor the true state can differ
by more than what each holds at those energies, which Butterworth filters in H measure.

Below, Ω is the *cutoff* above which phases are lost, P and Q are the high and the low pass at Ω,
and ΔH is the range over which the drive moves H. docs/error-model.md derives the formulas.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.kernels.threads import side_by_side
from qcm.linalg.matrices.norms import frobenius
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.solves.filters import high_pass, high_pass_over_k, low_pass
from qcm.linalg.solves.rational import Rational
from qcm.methods.base import Method
from qcm.methods.evidence import (
    NEGLIGIBLE,
    RESONANCE,
    SAFETY,
    Drive,
    Evidence,
    Setting,
    Snapshot,
    richardson,
)

_LOW_ORDER = 8  # The low pass only has to remove what is far above the cutoff.
_ROUNDS = 4  # of removing the modes that decay. Each leaves (coupling/loss)² of such a mode.
_LEAST_ORDER = 13  # of the high pass: what leaks must be less than the phase error, ∝ (hE)⁹
_ORDER_MARGIN = 5  # The high pass has at least this much more than the method's order.
_MIXED = 0.2  # A difference whose weight for resonance is above this may hold unresolved levels.
_REDUCED_ORDER = 2  # what is left of any order for the effect of an unresolved level
_GAP = 0.9  # A level that the drive moves by this part of its energy may come into resonance.
# A negligible excitation is measured again after so many steps, which are a few windows of a large
# system, or when the cutoff has fallen to this part of what it was.
_RECENT, _SAME_CUTOFF = 64, 0.8
_FILTERS = 4  # Each of the two measurements takes about as long as so many high passes.
_FILTER_ROUNDING = 16 * EPS


class Excitation(NamedTuple):
    """What the changes of H do through the unresolved levels."""

    fed: float  # the most that they can put there, over all that has been scanned
    shift: float  # ⟨ΔH·P/E·ΔH⟩: the second-order shift of the resolved levels' energy


def survivors(snapshot: Snapshot, step: float) -> Callable[[Array], Array]:
    """Return the function that gives what the loss Γ of H leaves after a step: about exp(−hΓ)x."""
    matrix = snapshot.family.operators.matrix(snapshot.weights)
    loss = Operators.of([(matrix - matrix.conj().T).tocsr() / 2], matrix.shape[0], False)
    family = Exponentials(loss, snapshot.family.columns)
    return lambda x: family.filter(x, np.array([step]), 0.0, low_pass(_LOW_ORDER))


class Filters(NamedTuple):
    """Filters in K = (H − energy)/cutoff. The steps resolve the levels with |K| < 1."""

    snapshot: Snapshot
    energy: float
    cutoff: float  # negative when time runs backwards, so that loss stays loss
    order: int  # of the high pass
    damping: Callable[[Array], Array] | None  # If the method damps, what H damps too is no error.

    def _filter(self, x: Array, rational: Rational) -> Array:
        weights, offset = self.snapshot.weights / self.cutoff, self.energy / self.cutoff
        return self.snapshot.family.filter(x, weights, offset, rational)

    def times_k(self, x: Array) -> Array:
        weights, offset = self.snapshot.weights / self.cutoff, self.energy / self.cutoff
        return self.snapshot.family.operators.apply(weights, offset, x)

    def below(self, x: Array) -> Array:
        return self._filter(x, low_pass(_LOW_ORDER))

    def above(self, x: Array, over_k: bool = False) -> Array:
        high = self._filter(x, (high_pass_over_k if over_k else high_pass)(self.order))
        if not self.damping:
            return high
        # A mode that decays has a small part on rows that do not, and that part is slow.
        for _ in range(_ROUNDS):
            size, high = frobenius(high), self._filter(self.damping(high), high_pass(_LOW_ORDER))
            if not EPS * frobenius(x) < frobenius(high) < size / 2:
                break
        return high

    def excitation(self, x: Array, drive: Drive) -> Excitation:
        """Use the adiabatic theorem if the gap stays open, and otherwise Duhamel's formula."""
        operators, weights = drive.variation
        if not weights.any():
            return Excitation(0.0, 0.0)
        low, cutoff = self.below(x), abs(self.cutoff)
        times_change = partial(operators.apply, weights, float(weights @ operators.survey(low)[0]))

        def over_energy(y: Array) -> Array:
            return self.above(y, over_k=True) / cutoff

        pushed = times_change(low)
        kick = over_energy(pushed)  # P·ΔH·x/E
        size = float(frobenius(kick))
        if size * cutoff <= _FILTER_ROUNDING * frobenius(pushed):
            return Excitation(0.0, 0.0)
        energy = float(frobenius(self.times_k(kick))) * cutoff / size
        fed, gap = drive.kicks(cutoff) * size, _GAP * max(energy, cutoff)
        # The commutator of ΔH with the kick tells how far the drive moves the gap that is crossed.
        if 2 * weights @ operators.bounds.radius > gap:
            other_order = over_energy(times_change(self.below(times_change(x))))
            if frobenius(times_change(kick) - other_order) > gap * size:
                fed = max(fed, drive.duration * energy * size)
        return Excitation(fed, energy * size**2)


def _recent_excitation(filters: Filters, setting: Setting, x: Array, exposure: float) -> Excitation:
    """Measure it, unless it was negligible a few steps ago. `exposure` makes a shift an error."""
    never = Excitation(0.0, 0.0), math.inf, 0
    latest, cutoff, steps = setting.drive.memo.get(Excitation, never)
    steps += setting.steps
    is_recent = steps < _RECENT and abs(filters.cutoff) > _SAME_CUTOFF * cutoff
    negligible = NEGLIGIBLE * setting.share * setting.norm.frobenius
    if not (is_recent and max(latest.fed, latest.shift * exposure) < negligible):
        latest, cutoff, steps = filters.excitation(x, setting.drive), abs(filters.cutoff), 0
    setting.drive.memo[Excitation] = latest, cutoff, steps
    return latest


def _farthest_level(setting: Setting) -> float:
    """Return a bound on how far the levels of H are from the state's energy."""
    snapshot = setting.snapshot
    middle = float(snapshot.weights @ snapshot.family.operators.bounds.center)
    return abs(middle - setting.energy) + snapshot.radius


def has_levels_above(setting: Setting, resolved: float) -> bool:
    return _farthest_level(setting) >= resolved / setting.longest


def _held(
    setting: Setting, filters: Filters, evidence: Evidence, weigh: Callable[[Array], float]
) -> tuple[float, float, float]:
    """Return the most that x or d has above the cutoff, and the size and weight of d below."""
    relative, d, size = setting.norm.relative, evidence.difference, evidence.size
    assert d is not None
    held = relative(filters.above(evidence.probe))
    if (weight := weigh(d)) > _MIXED:
        size = relative(d := filters.below(d))
        held, weight = max(held, math.sqrt(max(evidence.size**2 - size**2, 0))), weigh(d)
    return held, size, weight


def errors_of(method: Method, setting: Setting, evidence: Evidence) -> tuple[float, float]:
    """Return the truncation error below the cutoff, and the unresolved error above it.

    What d has near a resonance counts in full, for the coarse run meets each one that the fine
    does.
    """
    d, x, resolved = evidence.difference, evidence.probe, method.resolved_phase(setting.compared)
    assert d is not None
    usual, phase = method.richardson, min(resolved, RESONANCE)
    if (farthest := _farthest_level(setting) * setting.longest) < resolved:
        weight = setting.resonance_weight(d, phase, usual) if farthest > phase else 0.0
        return max(usual, min(weight, 1)) * evidence.size, 0.0
    # A faint tail in far levels spoils every polynomial bound but the first.
    weigh = partial(setting.resonance_weight, phase=phase, enough=math.inf)
    cutoff = math.copysign(resolved / setting.longest, setting.duration)
    damping = survivors(setting.snapshot, setting.first_step) if method.damps else None
    order = max(_LEAST_ORDER, method.order + _ORDER_MARGIN)
    filters = Filters(setting.snapshot, setting.energy, cutoff, order, damping)

    relative, norm = setting.norm.relative, setting.norm.frobenius
    ranges = setting.drive.ranges[: len(setting.slopes)]
    moved = (setting.slopes[ranges > 0] / ranges[ranges > 0, None]).max(initial=0)  # h‖Ḣ‖/‖ΔH‖
    duration = abs(setting.duration) * setting.compared / setting.steps
    exposure = moved**2 * duration / (float(frobenius(x)) or 1)
    (fed, shift), (held, size, weight) = side_by_side(
        partial(_recent_excitation, filters, setting, x, exposure),
        partial(_held, setting, filters, evidence, weigh),
        order * setting.snapshot.family.solve_cost() * _FILTERS * (len(x) == 1),
    )
    reduced = richardson(size, min(method.order, _REDUCED_ORDER))
    below = max(max(usual, min(weight, 1)) * size, min(shift * exposure / norm, reduced))
    if damping:  # The method destroys all that is unresolved, whether H damps it or not.
        below += relative(filters._replace(snapshot=setting.first_snapshot()).above(setting.start))
    return below, SAFETY * held + fed / norm
