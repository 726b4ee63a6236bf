"""Random open systems. The reference integrates the superoperator, built here from its formula."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

import qcm
from benchmarks.families import Problem, Terms, log_uniform, matrices, one, scanned, wave

_NAMED = ("cay7_4", "pade6_4", "pade20_6", "cf4", "cf6", "mag6", "rkgl6")


def open_problem(
    rng: Generator,
    terms: Terms,
    jumps: Terms,
    span: float,
    rate: float,
    breaks: tuple[float, ...] = (),
    **more: Any,
) -> Problem:
    unit = np.eye(len(terms[0][0]))

    def squared(g: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda t: np.abs(g(t)) ** 2

    flat = [(np.kron(h, unit) - np.kron(unit, h.conj()), f) for h, f in terms]
    for jump, g in jumps:
        decay = np.kron(jump.conj().T @ jump, unit) + np.kron(unit, jump.T @ jump.conj())
        flat.append((1j * (np.kron(jump, jump.conj()) - decay / 2), squared(g)))
    kets = rng.normal(size=(len(unit), rng.integers(1, 3), 2)) @ [1, 1j]
    rho = kets @ kets.conj().T
    hamiltonian, jumps = scanned(
        [[m if f is one else (m, f) for m, f in each] for each in (terms, jumps)]
    )
    is_hermitian = all(np.array_equal(h, h.conj().T) for h, _ in terms)
    model = qcm.Lindblad(
        hamiltonian=qcm.Hamiltonian(terms=hamiltonian, hermitian=is_hermitian), jumps=jumps
    )
    state = (rho / rho.trace().real).ravel()
    return Problem(
        flat, span, rate, state, breaks, hermitian=False, given=model, shape=rho.shape, **more
    )


def _small(rng: Generator) -> list[np.ndarray]:
    return [m[:6, :6] for m in matrices(rng, 4)]


def decays(rng: Generator) -> Problem:
    """Generic jumps, one of them switched by a narrow pulse that a plain function hides."""
    a, b, c, d = _small(rng)
    span, omega = log_uniform(rng, 0.5, 20), log_uniform(rng, 0.1, 10)
    at, width = rng.uniform(0, span), span * log_uniform(rng, 1e-3, 0.3)
    is_box = rng.integers(2)

    def pulse(t: Any) -> Any:
        s = (t - at) / width
        return (abs(s) < 1 if is_box else np.exp(-(s**2))) * np.exp(1j * t) / width**0.5

    terms = [(a * log_uniform(rng, 0.1, 10), one), (b, wave(rng, 2, omega))]
    jumps = [(np.triu(c) * log_uniform(rng, 0.01, 2), one), (d, pulse)]
    edges = at - width, at + width
    return open_problem(rng, terms, jumps, span, omega + 3 / width, breaks=edges, methods=_NAMED)


def cavities(rng: Generator) -> Problem:
    """An anharmonic ladder in the laboratory's frame, with loss of one or two quanta."""
    levels, omega = rng.integers(3, 9), log_uniform(rng, 1, 300)
    a, n = np.diag(np.sqrt(np.arange(1.0, levels)), 1), np.arange(levels)
    still = np.diag(omega * (n + rng.uniform(-0.1, 0.1) * n * (n - 1)))
    drive = wave(rng, log_uniform(rng, 0.01, 3), omega * rng.choice([1, 0.01, 2]))
    jumps = [(a * log_uniform(rng, 0.03, 1), one), (np.diag(n) * 0.1, one)]
    jumps += [(log_uniform(rng, 0.1, 2) * (a @ a - np.eye(levels)), one)] * rng.integers(2)
    terms = [(still, one), (a + a.T, drive)]
    return open_problem(rng, terms, jumps, rng.uniform(0.5, 4), 2 * omega, auto_only=True)


def stiff_decays(rng: Generator) -> Problem:
    """One level decays up to ten thousand times as fast as anything else happens."""
    a, b, c, _ = (np.pad(m[:3, :3], (0, 1), "wrap") for m in _small(rng))
    fall = np.outer(*np.eye(len(a))[[0, -1]]) * log_uniform(rng, 10, 150)
    swell = one if rng.integers(2) else lambda t: 1 + 0.5 * np.sin(3 * t)
    terms = [(3 * a, one), (b, wave(rng, 3 * rng.integers(2), 2))]
    return open_problem(
        rng, terms, [(fall, swell), (0.3 * c, one)], rng.uniform(0.5, 2), 3, auto_only=True
    )


def _with_rates(
    rng: Generator, terms: Terms, jumps: list[Terms], rates: list[Any], span: float, rate: float
) -> Problem:
    """Each jump is a list of terms. The reference has AρB† − ½{B†A, ρ} for each two of them."""
    unit = np.eye(len(terms[0][0]))

    def product(gamma: Any, g: Any, h: Any) -> Callable[[Any], Any]:
        return lambda t: gamma(t) * g(t) * np.conj(h(t))

    flat = [(np.kron(h, unit) - np.kron(unit, h.conj()), f) for h, f in terms]
    for jump, gamma in zip(jumps, rates, strict=True):
        for (a, g), (b, h) in itertools.product(jump, repeat=2):
            decay = np.kron(b.conj().T @ a, unit) + np.kron(unit, a.T @ b.conj())
            flat.append((1j * (np.kron(a, b.conj()) - decay / 2), product(gamma, g, h)))
    is_traced = bool(rng.integers(2))
    given = [[m if f is one else (m, f) for m, f in each] for each in (terms, *jumps)]
    *given, rates = [*given, rates] if is_traced else scanned([*given, rates])
    model = qcm.Lindblad(hamiltonian=given[0], jumps=given[1:], rates=rates)
    ket = rng.normal(size=(len(unit), 2)) @ [1, 1j] * (np.arange(len(unit)) < rng.choice([2, 99]))
    state = np.outer(ket, ket.conj()).ravel() / np.vdot(ket, ket).real
    shape = unit.shape
    return Problem(
        flat, span, rate, state, hermitian=False, given=model, shape=shape, methods=_NAMED
    )


def negative_rates(rng: Generator) -> Problem:
    """Rates that turn negative, and jumps that are sums of terms.

    In some draws a pure dephasing comes back, and with it every error made while it was strong.
    """
    a, b, c, d = _small(rng)
    span, omega = log_uniform(rng, 0.5, 6), log_uniform(rng, 0.3, 8)
    size, mean = log_uniform(rng, 0.05, 2) / span, rng.uniform(-0.5, 1)
    terms = [(a * log_uniform(rng, 0.1, 10), one), (b, wave(rng, 2, omega))]

    def turning(t: Any) -> Any:
        return np.exp(1j * omega * t)

    def swinging(t: Any) -> Any:
        return size * (mean + np.cos(omega * t))

    c, d = c / np.linalg.norm(c, 2), d / np.linalg.norm(d, 2)
    mixed = [(np.triu(c), one), (d * log_uniform(rng, 1e-3, 1), turning), (c, wave(rng, 1, 1))]
    match rng.integers(4):
        case 0:  # The sum itself has the rate that turns negative.
            jumps, rates = [mixed[: rng.integers(2, 4)], [(d, one)]], [swinging, lambda t: 0.3]
        case 1:
            jumps, rates = [mixed, [(d, one)]], [lambda t: 1 + np.sin(t), swinging]
        case 2:  # A ladder that only decays, so that few entries of ρ are reached.
            lower, n = np.diag(np.sqrt(np.arange(1.0, 8)), 1), np.diag(np.arange(8.0))
            terms = [(n * log_uniform(rng, 0.1, 30), one), (n @ n / 8, wave(rng, 1, omega))]
            jumps = [[(lower / 2, one), (lower @ n / 16, turning)], [(n / 8, one)]]
            rates = [swinging, lambda t: -size]
        case _:
            depth, levels = log_uniform(rng, 1, 12), np.diag(np.linspace(-1, 1, len(a)))
            terms = [(np.diag(a.diagonal()), one), (b * log_uniform(rng, 1e-4, 0.1), terms[1][1])]
            jumps = [[(levels, one)]]
            rates = [lambda t: depth * np.pi / (2 * span) * np.cos(np.pi * t / span)]
    return _with_rates(rng, terms, jumps, rates, span, 2 * omega + 3)


FAMILIES = (decays, cavities, stiff_decays)
