"""Random problems with a conserved quantity, and random constant generators."""

import numpy as np
from numpy.random import Generator
from scipy.linalg import expm

import qcm
from benchmarks.families import Problem, log_uniform, matrices, one, wave
from benchmarks.lindblad import open_problem


def ket_sectors(rng: Generator) -> Problem:
    """Shuffled blocks, of which the state fills one. A late pulse may couple it to another."""
    dim = rng.integers(6, 30)
    block = rng.integers(4, size=dim)
    halves = rng.normal(size=(3, dim, dim, 2)) @ [1, 1j] / dim**0.5
    a, b, c = halves + halves.mT.conj()
    same, span, omega = block[:, None] == block, log_uniform(rng, 0.3, 20), log_uniform(rng, 0.3, 5)
    terms = [(a * same + log_uniform(rng, 1, 100) * np.diag(block), one)]
    terms += [(b * same, wave(rng, 1, omega))]
    start = rng.uniform(0, span)
    if rng.integers(2):
        terms.append((c * (block[:, None] + block == 1), qcm.Piecewise([start, 2 * span], [1])))
    state = (block == block[0]) * (rng.normal(size=(dim, 2)) @ [1, 1j])
    return Problem(terms, span, omega, state, (start,), auto_only=True)


def density_sectors(rng: Generator) -> Problem:
    """An atom in a cavity, which keeps its excitations but for jumps down and perhaps up."""
    photons = rng.integers(2, 5)
    a = np.kron(np.diag(np.sqrt(np.arange(1.0, photons)), 1), np.eye(2))
    s = np.kron(np.eye(photons), np.eye(2, k=1))
    span, omega, rates = (
        log_uniform(rng, 1, 20),
        log_uniform(rng, 0.3, 5),
        10 ** rng.uniform(-2, 1, 3),
    )
    terms = [(log_uniform(rng, 0.1, 30) * (a.T @ a + s.T @ s) + a.T @ s + s.T @ a, one)]
    terms += [(s.T @ s, wave(rng, 2, omega))] * rng.integers(2)
    jumps = [
        (rates[0] ** 0.5 * a, one),
        (rates[1] ** 0.5 * s, [one, wave(rng, 1, omega)][rng.integers(2)]),
    ]
    jumps += [(0.3 * rates[2] ** 0.5 * a.T, one)] * rng.integers(2)
    problem = open_problem(rng, terms, jumps, span, 2 * omega, auto_only=True)
    ket = np.eye(2 * photons)[rng.integers(2 * photons, size=rng.integers(1, 3))].sum(axis=0)
    problem.state = np.outer(ket, ket).ravel() / (ket @ ket)
    return problem


def constant(rng: Generator) -> Problem:
    """Hermitian, lossy, amplifying, or a cascade that is defective or nearly so."""
    a, b = matrices(rng, 2)
    dim, span, kind = len(a), log_uniform(rng, 0.1, 300), rng.integers(4)
    h = [
        a * log_uniform(rng, 0.1, 100),
        a - 1j * log_uniform(rng, 1e-3, 100) * b @ b,
        a + 1j * b * rng.uniform(0, 8) / span,
        1j * (np.eye(dim, k=1) * rng.uniform(0.5, 1.2) - np.eye(dim)) + a * rng.choice([0, 1e-9]),
    ][kind]

    def exact(state: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.array([expm(-1j * (t - times[0]) * h) @ state for t in times])

    return Problem([(h, one)], span, 0, hermitian=kind == 0, auto_only=True, exact=exact)


FAMILIES = (ket_sectors, density_sectors, constant)
