"""Random problems in which a fast path meets gain, a real system, a polynomial or a parameter."""

import numpy as np
from numpy.polynomial import Polynomial
from numpy.random import Generator

import qcm
from benchmarks.families import Problem, log_uniform, matrices, one, untraceable, wave
from benchmarks.lindblad import open_problem


def _few_levels(rng: Generator, count: int) -> list[np.ndarray]:
    return [m[:4, :4] for m in matrices(rng, count)]


def polynomials(rng: Generator) -> Problem:
    """A weak, short pulse of high degree: as a formula, as a product, or as a function."""
    a, b = _few_levels(rng, 2)
    span, power = log_uniform(rng, 0.1, 10), rng.integers(2, 7)
    amplitude, depth = log_uniform(rng, 1e-3, 3) / span, rng.uniform(0.5, 1.5)
    half = f"(1 - {depth!r}*(2*t/{span!r} - 1)**{power})"

    def pulse(t: np.ndarray) -> np.ndarray:
        return amplitude * Polynomial([1, *[0] * (power - 1), -depth])(2 * t / span - 1) ** 2

    forms = [f"{amplitude!r}*{half}**2", amplitude * qcm.Expression(half) * half, pulse]
    still = a * rng.integers(2) * log_uniform(rng, 1e-2, 3) / span
    given = [still, (b, forms[rng.integers(3)])]
    tol = log_uniform(rng, 1e-7, 1e-3)
    return Problem([(still, one), (b, pulse)], span, 30 / span, tol=tol, given=given)


def real_systems(rng: Generator) -> Problem:
    """A real rotation, which turns complex for a moment in half of the problems."""
    a, b, c = _few_levels(rng, 3)
    a, b = (1j * (np.triu(m.real, 1) - np.triu(m.real, 1).T) for m in (a, b))
    period, turns = log_uniform(rng, 0.5, 3), rng.choice([1, 40])
    omega = 2 * np.pi / period
    edges = np.arange(turns)[:, None] + rng.uniform(0.1, 0.8) + [0, log_uniform(rng, 1e-3, 0.1)]
    height = rng.integers(2) * log_uniform(rng, 1e-6, 1)
    gate = qcm.Piecewise(period * edges.ravel(), ([height, 0] * turns)[:-1])
    terms = [(a, one), (b, qcm.Cosine(1, omega)), (c, gate)]
    model = qcm.LinearSystem(
        terms=[-1j * a, *((-1j * m, f) for m, f in terms[1:])], form=np.eye(len(a))
    )
    problem = Problem(terms, turns * period, omega, rng.normal(size=len(a)), tuple(gate.edges))
    problem.given, problem.auto_only, problem.is_stepped = model, True, False
    problem.options = {"period": period} if rng.integers(2) else None
    return problem


def open_gain(rng: Generator) -> Problem:
    """A Lindblad equation whose H amplifies, under a drive that may be declared periodic."""
    a, b, c = _few_levels(rng, 3)
    period, turns = log_uniform(rng, 0.5, 2), log_uniform(rng, 20, 200)
    omega, span = 2 * np.pi / period, period * turns
    gain = 1j * np.diag(rng.uniform(0, 1, len(a))) * rng.uniform(1, 10) / span
    terms = [(a * log_uniform(rng, 0.3, 10) + gain, one), (b, wave(rng, 3, omega))]
    jump = np.triu(c, 1) * log_uniform(rng, 0.01, 1)
    options = {"period": period} if rng.integers(2) else None
    tol = log_uniform(rng, 1e-6, 1e-2)
    return open_problem(
        rng, terms, [(jump, one)], span, omega, tol=tol, auto_only=True, options=options
    )


def periodic_gain(rng: Generator) -> Problem:
    """Gain that each period takes back, so that it shows only at outputs within a period."""
    a, b = _few_levels(rng, 2)
    period, turns = log_uniform(rng, 0.5, 2), log_uniform(rng, 30, 200)
    omega, height = 2 * np.pi / period, rng.uniform(1, 5)
    terms = [(a * log_uniform(rng, 1, 30), one), (b, wave(rng, log_uniform(rng, 1, 10), omega))]
    terms += [(1j * np.eye(len(a)), lambda t: height * omega * np.sin(omega * t))]
    tol = log_uniform(rng, 1e-5, 1e-2)
    problem = Problem(terms, turns * period, omega, hermitian=False, tol=tol, auto_only=True)
    problem.options = {"period": period}
    return problem


def swept(rng: Generator) -> Problem:
    """One point of a sweep in the lanes, whose pulse is negligible at most of the others."""
    a, b = _few_levels(rng, 2)
    span, places = log_uniform(rng, 1, 10), np.linspace(0, rng.uniform(3, 30), 9)
    at, width = rng.uniform(0.1, 0.9) * span, log_uniform(rng, 2e-3, 0.2) * span
    area, seen, x = rng.uniform(0.1, 3), rng.choice(places), qcm.Parameter("x", 0)

    def pulse(t: np.ndarray) -> np.ndarray:
        return area / width * np.exp(-(((t - at) / width) ** 2))

    numbers = {"x": x, "x0": seen, "a": area / width, "t0": at, "w": width}
    forms = [
        qcm.Expression("a*exp(-(x - x0)**2)*exp(-((t - t0)/w)**2)", numbers),
        qcm.Expression("a*exp(-((t - t0)/w)**2)/cosh(x - x0)**4", numbers),
        qcm.Expression("exp(-(x - x0)**2)", numbers) * untraceable(pulse),
    ]
    given = [a / span, (b, forms[rng.integers(3)])]
    problem = Problem([(a / span, one), (b, pulse)], span, 6 / width, given=given, auto_only=True)
    problem.point, problem.is_stepped = ("x", places, seen), False
    return problem


def full_matrices(rng: Generator) -> Problem:
    """Short runs under full Hermitian matrices, which take a power series in t."""
    dim, omega = rng.integers(33, 90), log_uniform(rng, 0.3, 20)
    parts = rng.normal(size=(2, 2, dim, dim))
    a, b = ((m + m.conj().T) / (3 * dim**0.5) for m in parts[0] + 1j * rng.integers(2) * parts[1])
    span, width = log_uniform(rng, 0.1, 3), log_uniform(rng, 0.02, 1)

    def pulse(t: np.ndarray) -> np.ndarray:
        return np.exp(-(((t / span - 0.5) / width) ** 2)) * np.cos(omega * t)

    terms = [(a * log_uniform(rng, 0.3, 5), one), (b * log_uniform(rng, 0.3, 5), pulse)]
    return Problem(terms, span, omega + 3 / (width * span), auto_only=True, is_traced=True)


FAMILIES = (full_matrices, polynomials, real_systems, open_gain, periodic_gain, swept)
