"""Random open systems. The reference integrates the superoperator, built here from its formula."""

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


FAMILIES = (decays, cavities, stiff_decays)
