"""Does `tol` hold? Seeded random problems against an independent reference.

python -m benchmarks.survey [count] [first seed]
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from loky import get_reusable_executor
from numpy.random import Generator

import qcm
from benchmarks import reference
from qcm.linalg.threads import LIMITS

METHODS = (
    *("cay1_2", "cay3_4", "cay5_4", "cay7_4", "cay13_6", "pade4_4", "pade6_4", "pade15_6"),
    *("pade20_6", "mag4", "mag6", "cf4", "cf6", "rkgl4", "rkgl6"),
)


@dataclass
class Problem:
    terms: list[tuple[np.ndarray, Callable[[np.ndarray], Any]]]
    span: float
    rate: float  # of the fastest coefficient, in radians per unit of time
    state: np.ndarray | None = None
    jumps: tuple[float, ...] = ()  # told to the reference only
    hermitian: bool = True


class Outcome(NamedTuple):
    seed: int
    family: str
    method: str
    tol: float
    error: float
    estimate: float
    doubt: float  # the reference's own error
    warned: bool


def one(t: np.ndarray) -> float:
    return 1.0


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def matrices(rng: Generator, count: int) -> list[np.ndarray]:
    """Hermitian, of norm 1, with one of the structures that have their own solver."""
    dim, width = [(2, 1), (2, 1), (3, 2), (6, 5), (12, 1), (30, 1), (20, 3)][rng.integers(7)]
    band = np.abs(np.subtract.outer(range(dim), range(dim))) <= width
    parts = rng.normal(size=(2, count, dim, dim)) * band
    halves = parts[0] + 1j * rng.integers(2) * parts[1]
    return [(m + m.conj().T) / np.linalg.norm(m + m.conj().T, 2) for m in halves]


def wave(rng: Generator, amplitude: float, omega: float) -> Callable[[np.ndarray], Any]:
    phase = rng.uniform(0, 2 * np.pi)
    return lambda t: amplitude * np.cos(omega * t + phase)


def smooth(rng: Generator) -> Problem:
    a, b, c = matrices(rng, 3)
    span, omega, slope = log_uniform(rng, 0.5, 30), log_uniform(rng, 0.1, 5), rng.normal()
    terms = [(a * log_uniform(rng, 0.1, 30), one), (b, wave(rng, log_uniform(rng, 0.1, 10), omega))]
    return Problem([*terms, (c, lambda t: slope * (t - span / 2))], span, omega)


def stiff(rng: Generator) -> Problem:
    """A driven packet on a grid, with a weak rough part that long steps cannot follow."""
    x = np.linspace(-6, 6, rng.integers(40, 160))
    second = 2 * np.eye(len(x)) - np.eye(len(x), k=1) - np.eye(len(x), k=-1)
    potential = [x**2 / 2, x**4 / 20, 4.0 * (abs(x) < 1), abs(x)][rng.integers(4)]
    omega = log_uniform(rng, 0.3, 5)
    state = np.exp(-((x - rng.normal()) ** 2) / 2 + 1j * rng.normal() * x)
    state += log_uniform(rng, 1e-10, 1e-2) * rng.normal(size=len(x))
    terms = [(second / (2 * (x[1] - x[0]) ** 2) + np.diag(potential), one)]
    return Problem([*terms, (np.diag(x), wave(rng, 0.5, omega))], rng.uniform(1, 8), omega, state)


def detuned(rng: Generator) -> Problem:
    """Stiff in another way: one level lies far from the rest."""
    a, b = matrices(rng, 2)
    a[-1, -1] += log_uniform(rng, 30, 1e4)
    state = np.eye(len(a))[0] + log_uniform(rng, 1e-9, 1) * np.eye(len(a))[-1]
    return Problem([(a, one), (b, wave(rng, 2, 1.5))], rng.uniform(1, 4), 1.5, state)


def pulsed(rng: Generator) -> Problem:
    """Bells, boxes and tents down to 1/3000 of the span, all hidden in a plain function."""
    a, b = matrices(rng, 2)
    span = log_uniform(rng, 1, 100)
    pulses = [
        (rng.integers(4), rng.uniform(0, span), span * log_uniform(rng, 1 / 3000, 0.1), area)
        for area in rng.uniform(-3, 3, rng.integers(1, 4))
    ]
    shapes = [
        lambda s: np.exp(-2 * s**2),
        lambda s: abs(s) < 1,
        lambda s: np.maximum(1 - abs(s), 0),
        lambda s: np.cos(np.pi * s / 2) ** 2 * (abs(s) < 1),
    ]

    def train(t: np.ndarray) -> np.ndarray:
        return sum(area / w * shapes[kind]((t - at) / w) for kind, at, w, area in pulses)

    jumps = tuple(at + k * w for _, at, w, _ in pulses for k in (-1, 0, 1))
    rate = 6 / min(w for _, _, w, _ in pulses)
    return Problem(
        [(a * log_uniform(rng, 0.1, 100) / span, one), (b, train)], span, rate, None, jumps
    )


def oscillatory(rng: Generator) -> Problem:
    """A fast drive, weak or strong, on or off a resonance."""
    a, b, c = matrices(rng, 3)
    omega, levels = log_uniform(rng, 10, 500), np.linalg.eigvalsh(a)
    gap = omega / (levels[-1] - levels[0]) if rng.integers(2) else 1.0
    drive = wave(rng, log_uniform(rng, 1e-6, 1) * omega, omega)
    return Problem([(a * gap, one), (b, drive), (c, wave(rng, 1, 1))], rng.uniform(1, 6), omega)


def lossy(rng: Generator) -> Problem:
    """Loss from mild to stiff on some levels; now and then a gain."""
    a, b = matrices(rng, 2)
    rate = log_uniform(rng, 0.05, 2e4) if rng.integers(5) else -rng.uniform(0.1, 1.5)
    loss = np.diag(-1j * rate * (np.arange(len(a)) >= len(a) * 0.5))
    swell = one if rng.integers(2) else lambda t: 1 + 0.8 * np.sin(2 * t)
    terms = [(3 * a, one), (b, wave(rng, 3, 2)), (loss, swell)]
    return Problem(terms, rng.uniform(1, 4), 2, hermitian=False)


FAMILIES = (smooth, stiff, detuned, pulsed, oscillatory, lossy)


def trial(seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    problem, tol = family(rng), 10.0 ** -rng.uniform(3, 10)
    method = "auto" if rng.integers(3) else METHODS[rng.integers(len(METHODS))]
    if method != "auto":  # A low order would take too long over a tight tolerance.
        tol = max(tol, {"2": 1e-4, "4": 1e-7, "6": 1e-9}[method[-1]])
        if family is detuned and (method.startswith("rkgl") or method == "cay1_2"):
            method = "cay13_6"  # Those would spend minutes on the far level's phase.
    dim, state = len(problem.terms[0][0]), problem.state
    if state is None:
        state = rng.normal(size=(dim, 2)) @ [1, 1j] if rng.integers(6) or dim > 6 else np.eye(dim)
    times = np.linspace(0, problem.span, rng.choice([2, 2, 5, 40, 600]))
    if rng.integers(3) == 0:
        times[1:-1] = np.sort(rng.uniform(0, problem.span, len(times) - 2))
    if problem.hermitian and rng.integers(5) == 0:
        times = times[::-1]

    terms = [matrix if f is one else (matrix, f) for matrix, f in problem.terms]
    model = qcm.Hamiltonian(terms=terms, hermitian=problem.hermitian)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = qcm.propagate(model, state, times, tol=tol, method=method)

    t = np.linspace(0, problem.span, 20_000)
    size = sum(np.linalg.norm(m, 2) * np.abs(f(t)).max() for m, f in problem.terms) + problem.rate
    exact, rougher = (
        reference.solve(problem.terms, state, times, phase / size, problem.jumps)
        for phase in (0.06, 0.09)
    )

    def distance(states: np.ndarray) -> float:
        errors = (states - exact).reshape(len(times), dim, -1)
        return np.linalg.norm(errors, 2, axis=(1, 2)).max() / np.linalg.norm(state, 2)

    warned = any(issubclass(w.category, qcm.AccuracyWarning) for w in caught)
    errors = distance(result.states), result.error_estimate, distance(rougher)
    return Outcome(seed, family.__name__, method, tol, *errors, warned)


def main(count: int = 600, first: int = 0) -> int:
    with get_reusable_executor(env=dict.fromkeys(LIMITS, "1")) as pool:
        outcomes = list(pool.map(trial, range(first, first + count)))
    print("| family | problems | warned | error/tol: 10 % | median | 90 % | largest |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name in (*(family.__name__ for family in FAMILIES), "all"):
        group = [o for o in outcomes if name in (o.family, "all")]
        ratios = np.quantile([o.error / o.tol for o in group if not o.warned], [0.1, 0.5, 0.9, 1])
        cells = [name, len(group), sum(o.warned for o in group), *(f"{r:.2g}" for r in ratios)]
        print("|", " | ".join(map(str, cells)), "|")
    doubt = max(o.doubt / o.tol for o in outcomes)
    above = [o.error / o.estimate for o in outcomes if o.error > max(o.estimate, 10 * o.doubt)]
    print(f"\nThe reference is good to {doubt:.1g} of tol.")
    print(
        f"The error exceeds error_estimate in {len(above)}, by up to {max(above, default=1):.2g}×."
    )
    failures = [o for o in outcomes if o.error > o.tol and not o.warned]
    for failure in failures:
        print("FAILED", failure)
    return len(failures)


if __name__ == "__main__":
    from benchmarks import survey  # Workers must find `trial` under its own name.

    sys.exit(survey.main(*map(int, sys.argv[1:])) > 0)
