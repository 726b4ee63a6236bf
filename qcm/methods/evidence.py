"""What a window of steps shows of its own error, and the estimates that most methods share.

A window is taken twice: in its steps h, which is the *fine run*, and in steps 2h, the *coarse run*.
If the error goes as hᵖ, that of the fine run is their difference over 2ᵖ − 1. This is Richardson's
estimate. Each family of methods can break its assumptions in its own way, and guards against that
in its `estimate`. docs/error-model.md derives the formulas.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.spaces import ErrorNorm
from qcm.linalg.matrices.norms import frobenius
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.exponentials import Exponentials

Size = TypeVar("Size", float, Array)

SAFETY = 2.5  # Two unit vectors differ by at most 2; the rest is for the estimate's own error.
RESONANCE = 6.0  # Near h·ΔE = 2π, the errors of successive steps add in phase.
NEGLIGIBLE = 1e-2  # of a window's share of tol: a term this small is not measured more closely
COINCIDENCE = 20  # Past a resonance, the difference is seldom a smaller part of the error.
_HIGHEST_ORDER = 6  # No method is trusted to gain more than 2⁶ from halving its step.
_DEGREES = 4  # of the polynomials in H² that bound a resonant part; each takes two products with H


class Snapshot:
    """H = Σ wⱼHⱼ at one time. If it `has_function`, some of its operators are samples of F."""

    __slots__ = ("_radius", "family", "has_function", "weights")

    def __init__(self, family: Exponentials, weights: Array, has_function: bool = False) -> None:
        self.family, self.weights, self.has_function = family, weights, has_function
        self._radius: float | None = None

    @property
    def radius(self) -> float:
        """Half the width of the spectrum, or more."""
        if self._radius is None:
            self._radius = self.family.size(self.weights)
        return self._radius

    def weight_of(self, x: Array, energy: float, factor: float, enough: float = math.inf) -> float:
        """Return a bound on the part of ‖x‖ in levels with |K| > 1, for K = factor·(H − energy).

        Any polynomial p that is at least K² in those levels gives the bound ‖p(K²)x‖/‖x‖. The first
        is K² itself. While the bound is above `enough`, Lanczos's recurrence finds the best one of
        each degree, which is given by Christoffel's function.
        """
        times_k = partial(self.family.operators.apply, factor * self.weights, factor * energy)
        v = earlier = x / (frobenius(x) or 1)
        weight = float(frobenius(moved := times_k(times_k(v))))
        value, previous, total, beta = 1.0, 0.0, 1.0, 0.0  # of the orthonormal polynomials at K = 1
        for degree in range(_DEGREES):
            if weight <= enough:
                break
            moved = times_k(times_k(v)) if degree else moved
            alpha = np.vdot(v, moved).real
            value, previous = (1 - alpha) * value - beta * previous, value
            if not value > 0:  # The polynomial has a zero among the levels that it is to bound.
                break
            moved -= alpha * v + beta * earlier
            beta = float(frobenius(moved)) + EPS
            value, v, earlier = value / beta, moved / beta, v
            total += value**2
            weight = min(weight, total**-0.5)
        return weight


class Drive(Protocol):
    """How H changes over the part of the run that has been scanned."""

    memo: dict[Hashable, Any]  # for what a method remembers from one of its windows to the next

    @property
    def duration(self) -> float: ...

    @property
    def ranges(self) -> Array:
        """How far the size of each term of H varies."""

    @property
    def variation(self) -> tuple[Operators, Array]:
        """ΔH = Σ wⱼHⱼ: every term, times the range of its coefficient."""

    def kicks(self, frequency: float) -> float:
        """Return how many jumps by ΔH would feed the levels above `frequency` as H(t) does."""


@dataclass
class Setting:
    """A window as it is about to be taken."""

    start: Array  # the state
    steps: int  # of the fine run
    compared: int  # steps since the fine and the coarse run last had the same state
    longest: float  # step
    first_step: float
    duration: float  # which is negative when time runs backwards
    snapshot: Snapshot  # H where its spectrum is widest
    first_snapshot: Callable[[], Snapshot]  # H at the start
    signals: Array  # (terms, steps): the size of each term of H
    steepest: float  # the largest h·‖Ḣ‖
    energies: Callable[[Exponentials, Array], Array]  # the method's
    drive: Drive
    norm: ErrorNorm
    share: float  # about the error that would be accepted
    _energy: float | None = None
    _size: float | None = None

    @cached_property
    def slopes(self) -> Array:
        """(terms, pairs): h·‖Ḣⱼ‖, from the two steps of each pair, which holds no jump."""
        return np.abs(self.signals[:, 1::2] - self.signals[:, :-1:2])

    @property
    def energy(self) -> float:
        """The state's energy, which centred steps subtract from H."""
        if self._energy is None:  # A cached property would lock out the other core.
            energies = self.energies(self.snapshot.family, self.start)
            self._energy = float(self.snapshot.weights @ energies)
        return self._energy

    def size_with(self, end: Array) -> float:
        """Return the larger norm of the window's two ends, relative to the first state."""
        if self._size is None:
            self._size = float(max(frobenius(self.start), frobenius(end))) / self.norm.frobenius
        return self._size

    def resonance_weight(self, d: Array, phase: float, enough: float) -> float:
        """Bound the part of ‖d‖ with h·E above the `phase` at which Richardson's estimate fails."""
        return self.snapshot.weight_of(d, self.energy, self.longest / phase, enough)

    def crossing_factor(self) -> float:
        """A level crossing lasts 1/√‖Ḣ‖. A longer step sees only that part of the transition."""
        return math.sqrt(max(self.longest * self.steepest, 1))

    def roundings(self, end: Array, maps: float, sizes: Array) -> float:
        """Return the rounding of so many maps a step, in units of ε: maps + T·‖H‖.

        `sizes` stands for the norms of the operators.
        """
        phase = abs(self.duration) * float(np.abs(self.snapshot.weights) @ sizes)
        return (maps * self.steps + phase) * self.size_with(end)

    def series_roundings(self, end: Array, maps: float) -> float:
        """Products with H perturb it as a whole, whatever levels the state holds."""
        return self.roundings(end, maps, self.snapshot.family.operators.norms)


class Evidence(NamedTuple):
    """What taking a window has given."""

    end: Array  # the last state of the fine run
    difference: Array | None  # the fine run less the coarse, at the output where that is largest
    size: float  # of that, relative to the first state
    probe: Array  # the state at the time of the snapshot, if the method asked for it
    own_error: float  # as `Stepped.error`


class Estimate(NamedTuple):
    """A method's error in one window, relative to the first state of the run."""

    truncation: float
    unresolved: float  # in levels whose phase is lost; it does not add up from window to window
    roundings: float  # in units of ε


def richardson(difference: Size, order: int) -> Size:
    """Return the error of the fine run, from its difference to the coarse one."""
    return SAFETY * difference / (2 ** min(order, _HIGHEST_ORDER) - 1)
