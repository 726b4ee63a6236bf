"""Random problems in the forms that take paths of their own: H as a function, and short runs."""

import numpy as np
from numpy.random import Generator

import qcm
from benchmarks import families
from benchmarks.assumptions import harmonics
from benchmarks.families import Problem, log_uniform, matrices, one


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
        problem.given = qcm.Schrodinger1D(x_min=-6, x_max=6, points=len(x), potential=barrier)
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


FAMILIES = (separable, inseparable, declared)
