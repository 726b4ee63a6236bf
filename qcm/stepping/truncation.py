"""τ: the fine run's error, from its difference d to the coarse run. One function for each kind of
method, since each can break the assumptions of Richardson's estimate in its own way.
"""

import math
from functools import partial
from typing import TypeVar

from qcm.arrays import Array
from qcm.linalg.matrices.norms import frobenius
from qcm.stepping.flow import Snapshot
from qcm.stepping.local_error import Setting

Size = TypeVar("Size", float, Array)

SAFETY = 2.5  # Two unit vectors differ by at most 2; the rest is for the estimate's own error.
_HIGHEST_ORDER = 6  # No method is trusted to gain more than 2⁶ from halving its step.
RESONANCE = 6.0  # Near h·ΔE = 2π the errors of successive steps add in phase.
_SERIES_RESONANCE = 8.0  # the same for Gershgorin's bound on ΔE, which is a third too wide
_COINCIDENCE = 20  # Past a resonance, the difference is seldom a smaller part of the error.
_STROBOSCOPIC = 0.9  # of the step at which both runs see a level stand still


def richardson(difference: Size, order: int) -> Size:
    return SAFETY * difference / (2 ** min(order, _HIGHEST_ORDER) - 1)


def resonance_weight(setting: Setting, d: Array) -> float:
    """w = ‖(hH/z)²d‖/‖d‖, where z is the least h·E at which Richardson's estimate fails."""
    window = setting.window
    factor = window.longest / min(setting.method.response.resolved(window.fine), RESONANCE)
    return weight_in(setting.snapshot, setting.energy, factor, d)


def weight_in(snapshot: Snapshot, energy: float, factor: float, x: Array) -> float:
    """‖(factor·(H − energy))²x‖/‖x‖."""
    times = partial(snapshot.family.operators.apply, factor * snapshot.weights, factor * energy)
    return float(frobenius(times(times(x))) / (frobenius(x) or 1))


def crossing_factor(setting: Setting) -> float:
    """A level crossing lasts 1/√‖Ḣ‖. A longer step sees only that part of the transition."""
    return math.sqrt(max(setting.window.longest * setting.slopes.sum(axis=0).max(initial=0), 1))


def of_explicit_steps(setting: Setting, d: Array) -> float:
    """Where they would lose a phase they are unstable, and d shows that."""
    return richardson(setting.scale.relative(d), setting.method.order)


def of_rational_steps(setting: Setting, d: Array, weight: float) -> float:
    """Near a resonance it is all of d, for the coarse run meets each one that the fine run does."""
    size = setting.scale.relative(d)
    return max(richardson(size, setting.method.order), min(weight, 1) * size)


def of_exact_exponentials(setting: Setting, d: Array) -> float:
    """A far level can leave no trace in d, and yet spoil the order: the whole spectrum counts."""
    size, width = setting.scale.relative(d), 2 * setting.window.longest * setting.snapshot.radius
    if width > _STROBOSCOPIC * setting.method.response.stroboscopic:
        return math.inf
    weight = min((width / _SERIES_RESONANCE) ** 4, SAFETY)
    if width > RESONANCE:
        weight *= min(max(resonance_weight(setting, d), 1), _COINCIDENCE)
    return max(richardson(size, setting.method.order), weight * size) * crossing_factor(setting)


def of_splitting(setting: Setting, d: Array) -> float:
    """A resonant step leaves its trace in d, at the energy of the resonance."""
    size, weight = setting.scale.relative(d), min(resonance_weight(setting, d), _COINCIDENCE)
    return max(richardson(size, setting.method.order), weight * size) * crossing_factor(setting)
