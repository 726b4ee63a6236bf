"""Random problems whose errors cancel or decay, in one run of step doubling or in both."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import pi
from numpy.random import Generator
from scipy import optimize

import qcm
from benchmarks.families import Problem, Terms, log_uniform, matrices, one, wave
from benchmarks.lindblad import open_problem

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def ringing(rng: Generator) -> Problem:
    """H commutes with itself, and the terms in h⁶ and h⁸ cancel in the difference of the runs."""
    decay, centre = log_uniform(rng, 10, 300), rng.uniform(1, 3)
    exponent = decay * complex(-1, rng.uniform(1.38, 1.5))

    def area(t: np.ndarray) -> np.ndarray:
        return decay * np.sign(t - centre) * (np.expm1(exponent * abs(t - centre)) / exponent).real

    def exact(state: np.ndarray, times: np.ndarray) -> np.ndarray:
        angles = area(times) - area(times[0])
        return np.array([math.cos(a) * state - 1j * math.sin(a) * (X @ state) for a in angles])

    terms = [(X, lambda t: decay * np.exp(exponent * abs(t - centre)).real)]
    tol = log_uniform(rng, 3e-9, 3e-8)
    return Problem(terms, 20.0, abs(exponent), tol=tol, exact=exact, auto_only=True)


def echoes(rng: Generator) -> Problem:
    """The second half undoes the first, and so does its error if the steps mirror each other."""
    a, b = matrices(rng, 2)
    half, omega, gap = log_uniform(rng, 20, 150), log_uniform(rng, 1, 5), log_uniform(rng, 1, 10)
    speed = 1 + rng.integers(2) * log_uniform(rng, 1e-3, 0.5)  # of the way back
    drive = wave(rng, log_uniform(rng, 0.3, 5), omega)

    def direction(t: np.ndarray) -> np.ndarray:
        return np.where(t < half, 1.0, -speed)

    terms = [
        (gap * a, direction),
        (b, lambda t: direction(t) * drive(half + direction(t) * (t - half))),
    ]
    return Problem(terms, half * (1 + 1 / speed), omega * speed, jumps=(half,))


def _two_waves(low: int, high: int, gap: float, strength: float, angle: float) -> Terms:
    slow, fast = strength * np.cos(angle), strength * np.sin(angle)
    return [(gap / 2 * Z, one), (X, lambda t: slow * np.cos(low * t) + fast * np.cos(high * t))]


def _false_phase(waves: Callable[[float], Terms], steps: int, other: int, angle: float) -> float:
    """Return by how much the phase of one period differs between two numbers of steps."""
    cycles = (
        qcm.propagator(waves(angle), (0, 2 * pi), method="cf6", dt=2 * pi / count)
        for count in (steps, other)
    )
    first, second = (math.acos(cycle.trace().real / 2) for cycle in cycles)
    return first - second


def opposed_shifts(rng: Generator) -> Problem:
    """Two drives shift a level in opposite ways, and so do their errors, over many periods.

    Their ratio is tuned so that the fine and the coarse run gain the same false phase in a period,
    at a step near the one that `tol` asks for. Only its oscillating part is left in the difference.
    """
    steps = 2 * rng.integers(12, 30)  # in a period
    while True:
        low, high = np.sort(rng.choice(np.arange(2, 12), 2, replace=False))
        gap, strength = rng.uniform(low + 0.3, high - 0.3), log_uniform(rng, 0.05, 1)
        waves = partial(_two_waves, low, high, gap, strength)
        difference = partial(_false_phase, waves, steps, steps // 2)
        if difference(0) * difference(pi / 2) < 0:
            break
    angle = optimize.brentq(difference, 0, pi / 2, xtol=1e-4)
    periods = int(log_uniform(rng, 100, 3000))
    error = periods * abs(_false_phase(waves, steps, 4 * steps, angle))
    tol = max(error * log_uniform(rng, 0.1, 3), 1e-9)
    return Problem(waves(angle), 2 * pi * periods, high, tol=tol, period=2 * pi, methods=("cf6",))


def relaxing(rng: Generator) -> Problem:
    """A long drive of an open system whose errors decay, but for those of one nearly dark level."""
    levels, omega = rng.integers(4, 9), log_uniform(rng, 1, 10)
    a, b = (
        np.pad(m[:levels, :levels], (0, max(levels - len(m), 0)), "wrap") for m in matrices(rng, 2)
    )
    dark = np.append(np.ones(levels - 1), log_uniform(rng, 1e-3, 1))
    fall = np.diag(np.sqrt(np.arange(1.0, levels)) * dark[1:], 1) * log_uniform(rng, 0.3, 2)
    still = np.diag(omega * rng.uniform(0, 3, levels)) + dark * a * dark[:, None]
    coupling = dark * b * dark[:, None]
    terms = [
        ((still + still.conj().T) / 2, one),
        ((coupling + coupling.conj().T) / 2, wave(rng, log_uniform(rng, 1, 10), omega)),
    ]
    span = 2 * pi / omega * int(log_uniform(rng, 30, 300))
    return open_problem(
        rng, terms, [(fall, one)], span, omega, period=2 * pi / omega, auto_only=True
    )


FAMILIES = (ringing, echoes, opposed_shifts, relaxing)
