"""Iterations that improve a state with residuals in extended precision, and estimate its error."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from qcm.arrays import EPS, Array
from qcm.stationary.direct import LEAST_SHIFT
from qcm.stationary.solver import WORST_ERROR, Approximation, Resolvent, Solver

_MOST_STEPS = 12
_UNRESOLVED = 0.03  # If rounding changes the slowest rate by this fraction, no estimate holds.
_SHIFTS = (1e-5, 1e-8, 1e-11)  # of ‖ℒ‖: each smaller one follows slower modes, with more rounding
_STILL = 8 * EPS  # A mode whose rate is below this fraction of ‖ℒ‖ counts as conserved.
_ONE_SOLVE = 1e-13  # the most by which one iterative solve is asked to reduce a residual
_EXTENDED_STEPS = 3  # Two remove the error of a state in doubles, and the third measures the rest.
_ROUGH = 1e-4  # the tolerance of a solve that is made only for its sensitivity
_SURVIVES = 1e-3  # A probe has a component of about 1 along any mode that does not decay.


def refined(solver: Solver, first: Approximation, tol: float) -> tuple[Array, float]:
    """Return the unique steady state and its error, after iterative refinement if that is needed.

    Where a mode relaxes at the rate Γ, rounding ℒ moves the steady state by about ε‖ℒ‖/Γ. The state
    is far less sensitive to H and the jumps themselves, so a residual computed from those mends it.
    """
    x, sensitivity, error = first
    if error <= tol:
        return x, error
    terms = solver.term_size(x)
    if sensitivity * (LEAST_SHIFT * solver.norm + EPS * terms) > _UNRESOLVED:
        return x, WORST_ERROR
    floor = sensitivity * solver.liouvillian.family.precision * terms + 2 * EPS
    previous = np.inf
    for _ in range(_MOST_STEPS):
        residual = solver.residual(x).astype(float)
        step, left = solver.correction(residual, x, max(tol, floor) / (8 * sensitivity))
        x, size = x + step, float(norm(step))
        error = 2 * (size + sensitivity * left) + floor
        if error <= tol or size > previous / 2:
            break
        previous = size
    return x / solver.coordinates.trace(x), min(error, WORST_ERROR)


class Extended(NamedTuple):
    """A steady state in extended precision, whose small entries are known better than its norm."""

    state: Array  # ρ
    change: Array  # made by the last step. It shows in which entries an error remains.
    hidden: float  # the norm of the error that no step can show


def extended(solver: Solver, rho: Array) -> Extended:
    """Refine a unique steady state that is already good, without rounding it to doubles."""
    coordinates, sensitivity = solver.coordinates, solver.approximate(_ROUGH).sensitivity
    start = coordinates.vector(rho)
    noise = solver.liouvillian.family.precision * solver.term_size(start)
    x = start.astype(np.longdouble)
    for _ in range(_EXTENDED_STEPS):
        residual = solver.residual(x).astype(float)
        target = max(noise / 8, _ONE_SOLVE * float(norm(residual)))
        step, left = solver.correction(residual, start, target)
        x = x + step
    state = coordinates.matrix(x / coordinates.trace(x))
    return Extended(state, coordinates.matrix(step), sensitivity * (noise + 2 * left))


class Limit(NamedTuple):
    x: Array
    error: float
    has_rivals: bool  # whether other initial states are seen to have other limits


def limit(solver: Solver, x: Array, tol: float) -> Limit:
    """Return the mean over time of exp(ℒt)x, for long times.

    The map σ(σ − ℒ)⁻¹ is the mean over time with the weight σ·exp(−σt). It keeps every conserved
    quantity, and shrinks a mode with the eigenvalue λ by σ/(σ − λ), be it decaying or oscillating.
    It is repeated until a probe of noise has come to rest too, since x may hold so little of a slow
    mode that its motion would not show.
    """
    probe, precision = solver.coordinates.probes[0], solver.liouvillian.family.precision
    rounding = 2 * EPS
    for fraction in _SHIFTS:
        shift = fraction * solver.norm
        averaged = partial(_averaged, solver, shift, solver.resolvent(shift))
        noise, is_still, previous = _STILL / fraction, False, np.inf
        for count in range(1, _MOST_STEPS + 1):
            if not is_still:
                allowed = noise * max(float(norm(probe)), 1.0)
                before, (probe, left) = probe, averaged(probe, allowed / 8)
                is_still = bool(norm(probe - before) + left <= allowed)
            before, (x, left) = x, averaged(x, tol / (8 * _MOST_STEPS))
            change = float(norm(x - before))
            rounding += left + precision / fraction + (EPS / fraction) ** 2
            # What still moves is a drift from rounding in the model, which each step has added.
            error = rounding + count * change
            if is_still and (error <= tol or change > previous / 2):
                x = x / solver.coordinates.trace(x)
                return Limit(x, min(error, WORST_ERROR), bool(norm(probe) > _SURVIVES))
            previous = change
    return Limit(x / solver.coordinates.trace(x), WORST_ERROR, False)


def _averaged(
    solver: Solver, shift: float, resolve: Resolvent, start: Array, accuracy: float
) -> tuple[Array, float]:
    """Return σ(σ − ℒ)⁻¹·start, and the error that an iterative solver has left in it."""
    x, left = start, 0.0
    for _ in range(2):  # The second solve removes the rounding of the first, which 1/σ magnifies.
        residual = (solver.residual(x) + shift * (start - x)).astype(float)
        step, left = resolve(residual, max(accuracy * shift, _ONE_SOLVE * float(norm(residual))))
        x = x + step
    return x, left / shift
