"""Random problems of the kinds that physicists run. `assumptions` has those aimed at weak spots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from types import FunctionType
from typing import Any

import numpy as np
from numpy.random import Generator

import qcm
from benchmarks import reference

Terms = list[tuple[np.ndarray, Callable[[np.ndarray], Any]]]
_PHASES = 0.9 / 1.5 ** np.arange(8)  # h·‖H‖ of the reference; each gains a factor 25


def untraceable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the same function, which qcm must scan: it holds a set, and no trace follows one."""
    barrier = {function}

    @wraps(function)
    def hidden(*arguments: Any, **keywords: Any) -> Any:
        return next(iter(barrier))(*arguments, **keywords)

    return hidden


def scanned(term: Any) -> Any:
    """Return a term, or a list of terms, with its plain functions made untraceable."""
    if isinstance(term, list | tuple):
        return type(term)(map(scanned, term))
    return untraceable(term) if isinstance(term, FunctionType) else term


@dataclass
class Problem:
    terms: Terms
    span: float
    rate: float  # of the fastest coefficient, in radians per unit of time
    state: np.ndarray | None = None
    jumps: tuple[float, ...] = ()  # told to the reference only
    hermitian: bool = True
    tol: float | None = None  # where the fault would show only near one tolerance
    auto_only: bool = False  # A named method would take hours.
    methods: tuple[str, ...] = ()  # the named ones to try, if not those for any model
    given: Any = None  # the model or terms that qcm gets, if not the same plain functions
    start: float = 0.0  # qcm's time at the reference's t = 0
    period: float | None = None  # of H; outputs then fall on its multiples
    exact: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # from (state, times)
    shape: tuple[int, ...] | None = None  # of the state for qcm, if the reference has it flat
    options: dict[str, Any] | None = None  # for qcm, beside tol and method
    is_stepped: bool = True  # whether it may go through a `Propagator`
    point: tuple[str, np.ndarray, float] | None = None  # of a sweep: name, values, and this one

    is_traced: bool = False  # whether qcm may trace the functions, rather than scan them

    def model(self) -> Any:
        if not isinstance(self.given, list | None):
            return self.given
        terms = self.given or [matrix if f is one else (matrix, f) for matrix, f in self.terms]
        terms = terms if self.is_traced else scanned(terms)
        return qcm.Hamiltonian(terms=terms, hermitian=self.hermitian)

    def solutions(self, state: np.ndarray, times: np.ndarray, accuracy: float) -> list[np.ndarray]:
        """The states at `times`, and unless they are exact, a rougher answer within `accuracy`."""
        if self.exact:
            return [self.exact(state, times)]
        t = np.linspace(0, self.period or self.span, 20_000)
        sizes = sum(abs(m).sum(axis=1) * np.abs(f(t)).max() for m, f in self.terms)
        size = sizes.max() + self.rate
        size = max(size, 3 * len(times) / self.span * (not self.period))  # or two tries could agree
        fine = self._integrate(state, times, _PHASES[0] / size)
        for phase in _PHASES[1:]:
            rough, fine = fine, self._integrate(state, times, phase / size)
            difference = (fine - rough).reshape(len(times), -1)
            if np.linalg.norm(difference, axis=1).max() < accuracy * np.linalg.norm(state, 2):
                break
        return [fine, rough]

    def _integrate(self, state: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
        if not self.period:
            return reference.solve(self.terms, state, times, step, self.jumps)
        cycle = reference.solve(self.terms, np.eye(len(state)), [0, self.period], step, self.jumps)
        turns = np.round((times - times[0]) / self.period).astype(int)
        return np.array([np.linalg.matrix_power(cycle[-1], n) @ state for n in turns])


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
