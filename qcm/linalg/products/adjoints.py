"""Going back through a product of exponentials, to differentiate a real objective J by the weights.

Finite differences would need a run for each weight. The adjoint method finds all the derivatives,
or *slopes*, in one backward pass. The adjoint λ of a state x is defined by dJ = Re⟨λ, dx⟩. A
*stage* is one factor x′ = Ux of the product. It takes the adjoint back as λ = U†λ′, and adds Re⟨λ′,
dU·x⟩ to dJ.

Each stage thus needs both x and λ. If the product is unitary, x is recovered by undoing it, and a
solver that `can_undo` does so in place. Otherwise the states and adjoints at all stages are stored
as *frames*. Frames are in the order of the backward pass here, so the latest comes first.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Exponents
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.products.families import family_of
from qcm.linalg.series.expansion import parts_for
from qcm.linalg.series.reverse import reverse_series
from qcm.linalg.solver import Solver
from qcm.linalg.solves.rational import Rational, centred_slopes

Rule = TypeVar("Rule")


class Cotangent(NamedTuple):
    """The adjoint at the end of some steps, with all else that is needed to take it back."""

    start: Array | None  # the state before them; None if they are unitary, and can be undone
    end: Array  # the state after them
    adjoint: Array  # the adjoint of that state
    wanted: tuple[int, ...]  # the members whose weights are to be differentiated by
    energies: Array | None  # the multiple of I that was subtracted from each member, if any
    cut: float  # the size of the terms at which a series is cut off
    # If J depends on states along the way, this takes the states at the starts of the steps, and
    # gives the terms that J adds to the adjoint there.
    sources: Callable[[Array], Array] | None

    @property
    def is_joint(self) -> bool:
        """Whether the state and its adjoint go back by the same operator, with nothing added."""
        return self.start is None and self.sources is None


class PulledBack(NamedTuple):
    """The state and its adjoint before some steps, and the derivatives by the steps' weights."""

    state: Array
    adjoint: Array
    slopes: Array  # dJ/dw, shaped like the weights; zero for members that are not wanted


class Frames(NamedTuple):
    """The states and adjoints at every stage of a product, the latest first."""

    states: Array  # at the end, and before each stage
    later: Array  # the adjoint just after each stage
    earlier: Array  # the adjoint just before each stage
    adjoint: Array  # the adjoint at the start of the product, with its source term


def retrace(
    back: Cotangent,
    stages: int,
    steps: int,
    forward: Callable[[Array], Array],
    backward: Callable[[Array, slice], Array],
) -> Frames:
    """Go back through a product of `stages` stages in `steps` steps, and store all frames.

    Args:
        forward: takes the first state, and gives the state after each stage, in order of time.
        backward: takes an adjoint and a slice of the backward stages, and gives the frame after
            each of those. They count from 1. Stage 0 does nothing, so that the result can start
            with the given adjoint without a copy of all the frames.
    """
    everything, columns = slice(0, stages + 1), len(back.end)
    if back.is_joint:  # One factorisation serves both.
        both = backward(np.concatenate([back.end, back.adjoint]), everything)
        adjoints = both[:, columns:]
        return Frames(both[:, :columns], adjoints[:-1], adjoints[1:], adjoints[-1].copy())
    if back.start is None:
        states = backward(back.end, everything)
    else:
        states = np.concatenate([forward(back.start)[::-1], back.start[None]])
    length, adjoint = stages // steps if back.sources else stages, back.adjoint
    sources = back.sources(states[length::length]) if back.sources else [0.0]
    later, earlier = np.empty_like(states[1:]), np.empty_like(states[1:])
    for first, source in zip(range(0, stages, length), sources, strict=True):
        frames = backward(adjoint, slice(first + 1, first + length + 1))
        earlier[first : first + length] = frames
        later[first], later[first + 1 : first + length] = adjoint, frames[:-1]
        adjoint = frames[-1] + source
    return Frames(states, later, earlier, adjoint)


def backwards(weights: Array) -> Array:
    """Return the weights of the backward stages: zero for stage 0, then reversed and negated."""
    return np.concatenate([0 * weights[:1], -weights[::-1]])


def through_maps(
    family: Exponentials, weights: Array, rational: Rational, steps: int, back: Cotangent
) -> PulledBack:
    """Go back through rational approximations of exponentials, one for each row of weights."""
    family = family.with_entries
    energies = np.zeros(weights.shape[1]) if back.energies is None else back.energies
    if back.is_joint and (solver := family.undoer(rational, back.energies is not None)):
        return _in_place(solver, weights, rational, energies, back)

    exponents = Exponents(weights, weights @ energies, np.zeros(0, np.intp))
    both = np.array([back.end, back.adjoint])
    both *= np.exp(1j * exponents.offsets.sum())  # The maps leave out this phase.
    back = back._replace(end=both[0], adjoint=both[1])
    state, adjoint, overlaps, phase_slope = _in_frames(family, exponents, rational, steps, back)
    slopes = np.zeros_like(weights)
    slopes[:, back.wanted] = centred_slopes(overlaps, phase_slope, energies[list(back.wanted)])
    return PulledBack(state, adjoint, slopes)


def _in_place(
    solver: Solver[Rule], weights: Array, rule: Rule, energies: Array, back: Cotangent
) -> PulledBack:
    """Let a solver that can undo its exponentials do the work, with no frames."""
    both, slopes = np.array([back.end, back.adjoint]), np.zeros(weights.shape)
    slopes[:, back.wanted] = solver.undo(both, weights, rule, back.wanted, energies)
    return PulledBack(both[0], both[1], slopes)


def _in_frames(
    family: Exponentials, exponents: Exponents, rational: Rational, steps: int, back: Cotangent
) -> tuple[Array, Array, Array, Array]:
    """Go back through rational maps by storing the frames of each.

    A map is x′ = αy + βx with y = (I + iK)⁻¹x. So dJ = Im⟨λ − β̄λ′, dK·y⟩, in which y = (x′ − βx)/α
    is known from the frames, and no new solve is needed.

    Returns the first state and its adjoint, and then for each exponential the `overlaps` and the
    `phase_slope` that `centred_slopes` takes.
    """
    weights, offsets = exponents[:2]
    scaled = (weights[:, None] * rational.scale[:, None]).reshape(-1, weights.shape[1])
    shifted = (offsets[:, None] * rational.scale - rational.shift).ravel()
    alpha, beta = (np.tile(a, len(weights)) for a in (rational.alpha, rational.beta))
    reverse = backwards(scaled), backwards(shifted)
    conjugates = alpha[::-1].conj(), beta[::-1].conj()
    adjoint = family_of(family.operators.adjoint, family.columns * (1 + back.is_joint))
    frames = retrace(
        back,
        len(scaled),
        steps,
        lambda x: _each_map(family, x, scaled, shifted, alpha, beta),
        lambda x, some: _each_map(adjoint, x, reverse[0][some], reverse[1][some], *conjugates),
    )
    some = family.operators.some(back.wanted, and_identity=True)
    states, weight = frames.states, -beta[::-1]
    overlaps = some.between(frames.earlier, states[:-1], (frames.later, states[1:], weight))
    overlaps = (overlaps[::-1] / alpha[:, None]).imag.reshape(len(weights), len(rational), -1)
    each = slice(None, -1, len(rational))
    phase_slope = np.vecdot(frames.later[:: len(rational)], states[each]).imag.sum(axis=1)[::-1]
    return states[-1].copy(), frames.adjoint, rational.scale @ overlaps, phase_slope


def _each_map(
    family: Exponentials, x: Array, weights: Array, offsets: Array, alpha: Array, beta: Array
) -> Array:
    """Return the state after each map, by running every map as an exponential of its own."""
    exponents = Exponents(weights, offsets, np.arange(1, len(weights) + 1))
    return family.solve(x, exponents, Rational(np.ones(1), np.zeros(1), alpha, beta))


def through_series(family: Exponentials, weights: Array, steps: int, back: Cotangent) -> PulledBack:
    """Go back through exact exponentials, one for each row of weights.

    The terms of a series must be stored, so large exponents are cut into equal parts.
    """
    family = family.with_entries
    if back.is_joint and (solver := family.undoer(None, False)):
        return _in_place(solver, weights, back.cut, np.zeros(weights.shape[1]), back)

    parts = parts_for(family.operators, weights)
    weights = np.repeat(weights / parts, parts, axis=0)
    stops = np.arange(1, len(weights) + 1)
    if back.start is None:
        starts = family.run(back.end, -weights[::-1], stops, None, cut=back.cut)
    else:
        frames = family.run(back.start, weights, stops, None, cut=back.cut)
        starts = np.concatenate([frames[-2::-1], back.start[None]])
    length, series = len(weights) // steps, reverse_series(family.operators, back.wanted)
    sources = back.sources(starts[length - 1 :: length]) if back.sources else starts[:0]
    adjoint, found = series.run(starts, back.adjoint, weights[::-1], sources, back.cut)
    state, found = starts[-1].copy(), found[::-1]
    slopes = np.zeros((len(weights) // parts, weights.shape[1]))
    slopes[:, back.wanted] = found.reshape(len(slopes), parts, -1).mean(axis=1)
    return PulledBack(state, adjoint, slopes)
