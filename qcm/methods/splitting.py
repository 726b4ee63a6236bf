"""Splitting: the exact exponentials of two parts of H in turn. It is exactly unitary.

Time runs on while part A acts, and stands still for part B. Both see the coefficients as the
polynomial that the α's describe, so none is evaluated outside its step.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.equation import Equation
from qcm.equations.system import System
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.adjoints import Cotangent, PulledBack, backwards, retrace
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.products.mixed import MixedOperators
from qcm.linalg.splits.bases import TwoBases
from qcm.linalg.splits.dressed import Dressed
from qcm.linalg.splits.layers import Layers
from qcm.linalg.splits.parts import NoSplitError, Parts
from qcm.linalg.splits.spins import Spins
from qcm.methods.base import Candidate, Family, Local, Method, Mode, Situation, Stepped
from qcm.methods.evidence import COINCIDENCE, RESONANCE, Estimate, Evidence, Setting, Snapshot
from qcm.methods.product import MILD_LOSS
from qcm.schemes.splittings import FOR_WEAK_DRIVES, SPLITTINGS, TABLES

_STAGE = 1.5  # times an equal share of the step, in one stage: some weights are negative
_PASSAGE = 24.0  # h·ΔT: a packet then moves less than its width between two stages
# The stages of a splitting are the nodes of a rule for ∫exp(iEt)dt. With eight or more of them, the
# rule errs as a power of h up to this h·E, even through the resonance at 2π.
_LATE_RESONANCE = 8.0
_FAINT = 0.1  # of tol: a piece of the state that may jump a barrier unseen
# Guesses of the step, over that of a rational method. The two parts have no Padé error, and a weak
# drive gains more, up to a limit. The splitting of order 4 has a small error constant.
_EXACT_PARTS, _MOST_GAIN, _FOURTH_ORDER = 1.5, 5.0, 1.5
_SPINS_TURN = 30.0  # h·‖H‖: about where the flip of one of many spins is resonant
_SEARCH = 3e6  # nanoseconds that a run must take, for a search for the parts to pay
_SETUP = 3  # times the cost of diagonalising the constant term, likewise
_MANY_SPINS, _MILD = 2**9, 1e4  # rows; and ‖H‖·T, up to which a series beats their dense factors


@cache
def _weights(name: str) -> tuple[Array, Array]:
    """Return the maps from the α's to the exponents of A (integrals) and of B (samples)."""
    _, alphas, a, b = TABLES[name]
    times, powers = np.cumsum([-0.5, *a])[:, None], np.arange(alphas)
    integrals = np.diff(times ** (powers + 1) / (powers + 1), axis=0)
    return integrals, np.array([*b, 0])[:, None] * times[1:] ** powers


@cache
def _imbalances(name: str) -> Array:
    """Return how unevenly each stage divides B's weight, if B has several layers: see `Layers`.

    As a composition with the steps s₁, s₂, …, a table has aₖ = s₂ₖ₋₂ + s₂ₖ₋₁ and bₖ = s₂ₖ₋₁ + s₂ₖ.
    """
    a, b = np.array(TABLES[name].a[:-1]), np.array(TABLES[name].b)
    inward = np.cumsum(a) - np.cumsum(b) + b
    return np.append(inward / b - 0.5, 0)


@dataclass(frozen=True, eq=False)
class Split(Method):
    """`kind` says how H comes apart. By default it is in two bases, or else as spins."""

    name: str
    order: int
    alphas: int
    maps: int
    kind: type[Parts] | None

    def adapt(self, equation: Equation) -> Equation:
        if not isinstance(equation, System):
            raise ValueError(
                f'method: {self.name} cannot split the jumps of a Lindblad model; use "auto"'
            )
        return equation

    def parts(self, operators: Operators) -> Parts:
        if isinstance(operators, MixedOperators):
            return Layers.of(operators)
        try:
            return (self.kind or TwoBases).of(operators)
        except NoSplitError as error:
            with suppress(NoSplitError):
                return Spins.of(operators)
            raise ValueError(
                f"method {self.name} needs H in two parts that are each cheap to diagonalise: "
                f'{error}. Use method="auto", or a grid with accuracy="spectral"'
            ) from None

    def cost(self, snapshot: Snapshot, step: float) -> float:
        family, stage = snapshot.family, step * snapshot.weights * _STAGE / self.maps
        return self.maps * self.parts(family.operators).cost(family.columns, stage)

    def offer(self, local: Local, step: float) -> tuple[float, float]:
        """A step must not carry the state over a barrier between two of its stages."""
        snapshot, workspace = local.snapshot, local.snapshot.family.workspace
        if self.kind is None and len(snapshot.weights):  # Spins and weak drives have no barriers.
            known, spread = workspace.get("passage", (None, 0.0))
            if known is not local:  # Both orders ask, and the answer takes a Fourier transform.
                parts = self.parts(snapshot.family.operators)
                spread = parts.spread(local.x, snapshot.weights, _FAINT * local.tol)
                workspace["passage"] = local, spread
            step = min(step, _PASSAGE / spread) if spread else step
        return super().offer(local, step)

    def estimate(self, setting: Setting, evidence: Evidence) -> Estimate:
        """A resonant step leaves its trace in the difference, at the energy of the resonance."""
        assert evidence.difference is not None
        phase = RESONANCE if self.alphas < 3 else _LATE_RESONANCE
        weight = setting.resonance_weight(evidence.difference, phase, self.richardson)
        factor = max(self.richardson, min(weight, COINCIDENCE)) * setting.crossing_factor()
        truncation = factor * evidence.size
        return Estimate(truncation, 0.0, setting.series_roundings(evidence.end, self.maps))

    def promoted(self) -> Method | None:
        return splitting("split6", self.kind) if self.name == "split4" else None

    def _exponents(self, parts: Parts, rates: Array, sizes: Array) -> tuple[Array, Array]:
        """Return the weights of A and of B, as (steps, stages + 1, operators). B's last are 0."""
        (to_a, to_b), (alphas, members, steps) = _weights(self.name), rates.shape
        flat = (rates * sizes).reshape(alphas, -1)
        a, b = (
            (table @ flat).reshape(-1, members, steps).transpose(2, 0, 1) for table in (to_a, to_b)
        )
        if isinstance(parts, Layers):
            imbalances = np.broadcast_to(_imbalances(self.name)[:, None], (*b.shape[:2], 1))
            b = np.concatenate([b, imbalances], axis=2)
        return a, b

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Stepped:
        parts, members = self.parts(family.operators), family.operators.count
        if not members:
            return Stepped(x[None].repeat(len(stops), axis=0), parts.name)
        a, b = self._exponents(parts, rates, sizes)
        closing = a[stops - 1, -1]
        a[1:, 0] += a[:-1, -1]  # One step's last exponential is joined to the next one's first.
        a, b = (np.ascontiguousarray(w[:, :-1]).reshape(-1, w.shape[2]) for w in (a, b))
        return Stepped(parts.run(x, a, b, stops * self.maps, closing), parts.name)

    def can_undo(self, family: Exponentials, mode: Mode) -> bool:
        return self.parts(family.operators).can_undo

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        """The frames lie after each exponential of A, where both parts' derivatives are local."""
        parts, adjoint = self.parts(family.operators), self.parts(family.operators.adjoint)
        a, b = (w.reshape(-1, w.shape[2]).copy() for w in self._exponents(parts, rates, sizes))
        earlier_a, earlier_b = np.concatenate([0 * a[:1], a[:-1]]), np.roll(b, 1, axis=0)
        reverse, stops = (backwards(a), backwards(earlier_b)), np.arange(1, len(a) + 2)

        def backward(x: Array, some: slice) -> Array:
            a, b = (weights[some] for weights in reverse)
            return adjoint.run(x, a, b, stops[: len(b)], np.zeros_like(a))

        def forward(x: Array) -> Array:
            return parts.run(x, earlier_a, earlier_b, stops[:-1], a)

        if back.is_joint and parts.can_undo:
            ends = np.array([back.end, back.adjoint])
            overlaps, (x, first) = parts.undo(ends, a, b, back.wanted), ends
        else:
            frames = retrace(back, len(a), len(sizes), forward, backward)
            in_a, in_b = parts.slopes(back.wanted, frames.later, frames.states[:-1], b[::-1])
            overlaps = in_a[::-1], in_b[::-1]
            x, first = frames.states[-1].copy(), frames.adjoint
        slopes = np.zeros_like(rates)
        for table, found in zip(_weights(self.name), overlaps, strict=True):
            found = table.T @ found.reshape(len(sizes), len(table), -1)
            slopes[:, back.wanted] += found.transpose(1, 2, 0) * sizes
        return PulledBack(x, first, slopes)


def splitting(name: str, kind: type[Parts] | None = None) -> Split:
    table = TABLES[name]
    return Split(name, table.order, table.alphas, len(table.b), kind)


def are_many_mild_spins(situation: Situation) -> bool:
    """Return whether solves cannot win, so that it would be dear even to analyse their cost."""
    operators = situation.snapshot.family.operators
    if operators.dim < _MANY_SPINS or situation.sizes.sum() * situation.duration > _MILD:
        return False
    with suppress(NoSplitError):
        return bool(Spins.of(operators))
    return False


def _both_orders(
    situation: Situation, kind: type[Parts] | None, ratio: float, most_loss: float
) -> list[Candidate]:
    fourth = ratio * situation.ratio(4, _FOURTH_ORDER)
    return [
        Candidate(splitting("split6", kind), ratio, most_loss, is_typical=False),
        Candidate(splitting("split4", kind), fourth, most_loss, is_typical=False),
    ]


def _propose(situation: Situation) -> list[Candidate]:
    """A spectral grid has no solves, and comes apart into kinetic and potential energy."""
    most_loss = math.inf if situation.equation.conserved else MILD_LOSS
    return _both_orders(situation, None, 1.0, most_loss) if situation.equation.is_spectral else []


def _discover(situation: Situation, work: float, step: float) -> list[Candidate] | None:
    """Look in plain matrices for spins, or for a constant term beside weak drives."""
    equation, operators = situation.equation, situation.snapshot.family.operators
    if not isinstance(equation, System) or equation.is_spectral or equation.varying:
        return []
    # With many spins the splitting is likely to win, and even one window without it is costly.
    if work < _SEARCH and not are_many_mild_spins(situation):
        return None
    with suppress(NoSplitError):
        Spins.of(operators)
        # Unlike a solve, a splitting must follow the fast phase of a blockade.
        ratio = min(_EXACT_PARTS, _SPINS_TURN / (situation.snapshot.radius * step or 1))
        return _both_orders(situation, Spins, ratio, MILD_LOSS)
    with suppress(NoSplitError):
        if equation.has_constant:
            if work < _SETUP * Dressed.of(operators).setup_cost:
                return None  # A `Propagator` may yet go on for long enough.
            widths = situation.sizes[: operators.count] * operators.bounds.radius / operators.norms
            weakness = float(widths[0] / (widths[1:].sum() + EPS * widths[0] or 1))
            ratio = min(_EXACT_PARTS * weakness ** (1 / 6), _MOST_GAIN)
            return [Candidate(splitting(FOR_WEAK_DRIVES, Dressed), ratio, is_typical=False)]
    return []


FAMILY = Family({name: partial(splitting, name) for name in SPLITTINGS}, _propose, _discover)
