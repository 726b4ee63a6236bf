"""u: the error at energies so high that a rational step loses their phase.

There the fine and the coarse run are equally wrong, and far higher they even agree, for every map
tends to ±1. So step doubling is no guide. But neither the computed nor the true state can differ
by more than what each holds at those energies, which Butterworth filters in H measure.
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
from qcm.stepping.flow import Snapshot
from qcm.stepping.local_error import NEGLIGIBLE, Setting
from qcm.stepping.sections import Section
from qcm.stepping.truncation import SAFETY, of_rational_steps, resonance_weight, richardson

_LOW_ORDER = 8  # The low pass only has to remove what is far above the corner.
_ROUNDS = 4  # Each leaves (coupling/loss)² of a mode that decays.
_LEAST_ORDER = 13  # of the high pass: what leaks must be less than the phase error, ∝ (hE)⁹
_ORDER_MARGIN = 5  # above the order of a method that is higher still
_MIXED = 0.2  # A difference whose weight for resonance is above this may hold unresolved levels.
_REDUCED_ORDER = 2  # what is left of any order for the effect of an unresolved level
_GAP = 0.9  # A level that the drive moves by this part of its energy may come into resonance.
_RECENT, _SAME_CORNER = 64, 0.8  # steps, a few windows of a large system; and a ratio of energies
_FILTERS = 4  # About as long as so many high passes is spent on either side.
_FILTER_ROUNDING = 16 * EPS


class Source(NamedTuple):
    """What the changes of H do through the unresolved levels."""

    fed: float  # the most that they can put there, in a whole section
    shift: float  # ⟨ΔH·P/E·ΔH⟩: the second-order shift of the resolved levels' energy


def survivors(snapshot: Snapshot, step: float) -> Callable[[Array], Array]:
    """Gives the part of a state that the loss of H leaves after a step: about exp(−hΓ)x."""
    matrix = snapshot.family.operators.matrix(snapshot.weights)
    loss = Operators.of([(matrix - matrix.conj().T).tocsr() / 2], matrix.shape[0], False)
    family = Exponentials(loss, snapshot.family.columns)
    return lambda x: family.filter(x, np.array([step]), 0.0, low_pass(_LOW_ORDER))


class Corner(NamedTuple):
    """K = (H − energy)/frequency. The steps resolve the levels with |K| < 1."""

    snapshot: Snapshot
    energy: float
    frequency: float  # negative when time runs backwards, so that loss stays loss
    order: int  # of the high pass
    damping: Callable[[Array], Array] | None  # If the method damps, what H damps too is no error.

    def _filter(self, x: Array, rational: Rational) -> Array:
        family, weights = self.snapshot
        return family.filter(x, weights / self.frequency, self.energy / self.frequency, rational)

    def times(self, x: Array) -> Array:
        family, weights = self.snapshot
        return family.operators.apply(weights / self.frequency, self.energy / self.frequency, x)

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

    def source(self, x: Array, section: Section) -> Source:
        """By the adiabatic theorem if the gap to those levels stays open, else by Duhamel's."""
        operators, swing = section.swing
        if not swing.any():
            return Source(0.0, 0.0)
        low, frequency = self.below(x), abs(self.frequency)
        mean = float(swing @ operators.survey(low)[0])

        def swung(y: Array) -> Array:
            return operators.apply(swing, mean, y)

        def over_energy(y: Array) -> Array:
            return self.above(y, over_k=True) / frequency

        pushed = swung(low)
        kick = over_energy(pushed)  # P·ΔH·x/E
        size = float(frobenius(kick))
        if size * frequency <= _FILTER_ROUNDING * frobenius(pushed):
            return Source(0.0, 0.0)
        energy = float(frobenius(self.times(kick))) * frequency / size
        fed, gap = section.kicks(frequency) * size, _GAP * max(energy, frequency)
        # The commutator of ΔH with the kick tells how far the drive moves the gap that is crossed.
        if 2 * swing @ operators.bounds.radius > gap and (
            frobenius(swung(kick) - over_energy(swung(self.below(swung(x))))) > gap * size
        ):
            fed = max(fed, section.mesh.length * energy * size)
        return Source(fed, energy * size**2)


class Sources:
    """Of a section. One that is negligible is measured again only after some steps."""

    def __init__(self, section: Section) -> None:
        self.section = section
        self._latest, self._frequency, self._steps = Source(0.0, 0.0), math.inf, 0

    def at(
        self, corner: Corner, x: Array, steps: int, exposure: float, negligible: float
    ) -> Source:
        """`exposure` turns a shift into an error."""
        self._steps += steps
        is_recent = self._steps < _RECENT and abs(corner.frequency) > _SAME_CORNER * self._frequency
        size = max(self._latest.fed, self._latest.shift * exposure)
        if not (is_recent and size < negligible):
            self._latest = corner.source(x, self.section)
            self._frequency, self._steps = abs(corner.frequency), 0
        return self._latest


def corner_of(setting: Setting) -> Corner | None:
    """The energy Ω above which a window loses phases, unless H has none so high."""
    method, window, snapshot = setting[:3]
    frequency = method.response.resolved(window.fine) / window.longest
    if frequency == math.inf:
        return None
    middle = snapshot.weights @ snapshot.family.operators.bounds.center
    if abs(middle - (energy := setting.energy)) + snapshot.radius < frequency:
        return None
    order, step = max(_LEAST_ORDER, method.order + _ORDER_MARGIN), window.steps.sizes[0]
    damping = survivors(snapshot, step) if method.response.is_damped else None
    return Corner(snapshot, energy, math.copysign(frequency, step), order, damping)


def _held(setting: Setting, corner: Corner, d: Array, x: Array) -> tuple[float, Array, float]:
    """The most that x or d has above the corner; and d below it, with its weight for resonance."""
    relative = setting.scale.relative
    held = relative(corner.above(x))
    if (weight := resonance_weight(setting, d)) > _MIXED:
        size, d = relative(d), corner.below(d)
        held = max(held, math.sqrt(max(size**2 - relative(d) ** 2, 0)))
        weight = resonance_weight(setting, d)
    return held, d, weight


def either_side(
    setting: Setting, corner: Corner, d: Array, x: Array, sources: Sources
) -> tuple[float, float]:
    """τ below the corner, and u above it. x is the state at the time of the snapshot."""
    relative, norm = setting.scale.relative, setting.scale.frobenius

    slopes = setting.slopes
    ranges = sources.section.scan.ranges[: len(slopes)]
    moved = (slopes[ranges > 0] / ranges[ranges > 0, None]).max(initial=0)  # h‖Ḣ‖/‖ΔH‖
    exposure = moved**2 * setting.duration / (float(frobenius(x)) or 1)
    negligible = NEGLIGIBLE * setting.share * norm
    (fed, shift), (held, d, weight) = side_by_side(
        partial(sources.at, corner, x, setting.window.fine, exposure, negligible),
        partial(_held, setting, corner, d, x),
        corner.order * setting.snapshot.family.solve_cost() * _FILTERS * (len(x) == 1),
    )
    order = min(setting.method.order, _REDUCED_ORDER)
    reduced = min(shift * exposure / norm, richardson(relative(d), order))
    return max(of_rational_steps(setting, d, weight), reduced), SAFETY * held + fed / norm
