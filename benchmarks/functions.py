"""Random problems in the forms that take paths of their own: functions, and short runs."""

from typing import Any

import numpy as np
from numpy.random import Generator

import qcm
from benchmarks import families
from benchmarks.assumptions import harmonics
from benchmarks.families import Problem, log_uniform, matrices, one, untraceable


def _as_one_function(problem: Problem) -> Problem:
    terms = problem.terms
    problem.given = [lambda t: sum(f(t) * matrix for matrix, f in terms)]
    problem.auto_only = True
    return problem


def separable(rng: Generator) -> Problem:
    """A problem of another family, with all of H in one function of time."""
    family = [families.smooth, families.pulsed, families.lossy, families.detuned][rng.integers(4)]
    if rng.integers(8) == 0:
        problem = harmonics(rng)
        problem.span = min(problem.span, 80.0)
        return _as_one_function(problem)
    return _as_one_function(family(rng))


def inseparable(rng: Generator) -> Problem:
    """A barrier, smooth or kinked, that moves over a grid: each point has its own coefficient."""
    x = np.linspace(-6, 6, rng.integers(20, 60))
    second = 2 * np.eye(len(x)) - np.eye(len(x), k=1) - np.eye(len(x), k=-1)
    kinetic, width = second / (2 * (x[1] - x[0]) ** 2), log_uniform(rng, 0.3, 2)
    height, speed, is_kinked = log_uniform(rng, 0.1, 10), rng.uniform(0.5, 3), rng.integers(2)

    def barrier(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        s = (x + 4 - speed * t) / width
        return height * (np.maximum(1 - abs(s), 0) if is_kinked else np.exp(-(s**2)))

    sites = [(np.diag(x == at) * 1.0, lambda t, at=at: barrier(at, t)) for at in x]
    kinks = [(x + 4 + k * width) / speed for k in (-1, 0, 1)]
    state = np.exp(-(x**2) / 2 + 1j * rng.normal() * x)
    problem = Problem([(kinetic, one), *sites], 8 / speed, 3 * speed / width, state, auto_only=True)
    problem.jumps = tuple(np.ravel(kinks)) if is_kinked else ()
    if rng.integers(2):
        problem.given = [lambda t: kinetic + np.diag(barrier(x, t))]
    else:
        potential = untraceable(barrier)
        problem.given = qcm.Schrodinger1D(x_min=-6, x_max=6, points=len(x), potential=potential)
    return problem


def declared(rng: Generator) -> Problem:
    """A few levels for a short time, under classes and formulas that need no scan."""
    a, b, c = (m[:6, :6] for m in matrices(rng, 3))
    span, omega, size = (
        log_uniform(rng, 0.01, 10),
        log_uniform(rng, 0.1, 30),
        log_uniform(rng, 0.01, 20),
    )
    at, width = rng.uniform(0, span), span * log_uniform(rng, 1e-3, 1)
    drive = [
        qcm.Cosine(size, omega, 1),
        qcm.Gaussian(size, at, width) * qcm.Cosine(1, omega),
        qcm.Sech(size, at, width),
        qcm.Expression(f"{size}*sin({omega}*t)**3*(t/{span})**{rng.integers(12)}"),
        qcm.Piecewise([0, at, at + width], [size, -size]),
    ][rng.integers(5)]
    terms = [(a * log_uniform(rng, 0.01, 30), one), (b, drive)]
    terms += [(c, qcm.Expression(f"exp(-t/{span})"))] * rng.integers(2)
    return Problem(terms, span, 3 * omega + 3 / width, jumps=(at, at + width), auto_only=True)


def _envelope(rng: Generator, span: float) -> tuple[Any, Any, float, tuple[float, ...]]:
    """A pulse for qcm, the same for arrays, its highest frequency, and where its edges are."""
    width = span * log_uniform(rng, 2e-3, 0.3)
    at, height, omega = (
        rng.uniform(0, span - width),
        rng.normal() / width,
        rng.uniform(0, 3) / width,
    )
    bump = qcm.Gaussian(height, 0, width)
    pulse = [
        lambda t: height * np.exp(-(((t - at) / width) ** 2)) * np.cos(omega * t),
        lambda t: height / np.cosh((t - at) / width) ** 2,
        lambda t: height * width / span * np.tanh((t - at) / width),
        lambda t: bump(t - at) * np.sin(omega * t),
        lambda t: height if at < t <= at + width else 0.1 / span,
        lambda t: height * np.sin(np.pi * (t - at) / width) ** 2 if at < t < at + width else 0,
        lambda t: height * max(0, 1 - abs(t - at) / width),
    ][rng.integers(7)]
    return pulse, np.vectorize(pulse, [float]), 3 * omega + 6 / width, (at - width, at, at + width)


def traced_pulses(rng: Generator) -> Problem:
    """Pulses as people write them in Python: as a coefficient, or within a function H."""
    a, b = (m[:6, :6] for m in matrices(rng, 2))
    span = log_uniform(rng, 0.1, 30)
    a, (pulse, on_arrays, rate, edges) = a * log_uniform(rng, 0.1, 30) / span, _envelope(rng, span)
    given = [a, (b, pulse)] if rng.integers(2) else [lambda t: a + pulse(t) * b]
    terms = [(a, one), (b, on_arrays)]
    return Problem(terms, span, rate, jumps=edges, given=given, auto_only=True, is_traced=True)


def traced_families(rng: Generator) -> Problem:
    """A problem of another family, whose functions qcm may trace."""
    problem = [separable, families.smooth, families.pulsed, families.lossy][rng.integers(4)](rng)
    problem.is_traced = True
    return problem


def traced_potentials(rng: Generator) -> Problem:
    """A lattice that slides through a trap that is shaken, as text or as a function."""
    grid = {"x_min": -6, "x_max": 6, "points": int(rng.integers(20, 50))}
    empty = qcm.Schrodinger1D(**grid)
    x, depth, speed, omega = empty.x, *(float(log_uniform(rng, 0.1, 3)) for _ in range(3))
    potential = [
        f"(x - sin({omega}*t))**2/8 + {depth}*cos(x - {speed}*t)",
        lambda x, t: (x - np.sin(omega * t)) ** 2 / 8 + depth * np.cos(x - speed * t),
    ][rng.integers(2)]
    terms = [
        (empty.matrix(0).toarray() + np.diag(x**2 / 8), one),
        (np.diag(-x / 4), lambda t: np.sin(omega * t)),
        (np.eye(len(x)) / 8, lambda t: np.sin(omega * t) ** 2),
        (np.diag(depth * np.cos(x)), lambda t: np.cos(speed * t)),
        (np.diag(depth * np.sin(x)), lambda t: np.sin(speed * t)),
    ]
    model, state = qcm.Schrodinger1D(potential=potential, **grid), np.exp(-(x**2) / 2)
    return Problem(terms, rng.uniform(1, 8), 2 * omega + speed, state, given=model, auto_only=True)


FAMILIES = (separable, inseparable, declared)
TRACED = (traced_pulses, traced_families, traced_potentials)
