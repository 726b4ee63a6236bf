"""Random problems whose structure `auto` can use: spins, weak drives, and a period."""

from functools import reduce

import numpy as np
from numpy.random import Generator

import qcm
from benchmarks.families import Problem, log_uniform, matrices, one, wave

X, Y, N = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([0.0, 1])


def spins(rng: Generator) -> Problem:
    """An Ising chain or a Rydberg array, with fields along x and y, and at times with loss."""
    sites = rng.integers(4, 8)

    def at(site: int, operator: np.ndarray) -> np.ndarray:
        return reduce(np.kron, [np.eye(2**site), operator, np.eye(2 ** (sites - site - 1))])

    counts = np.array([at(site, N).diagonal() for site in range(sites)])
    distances = np.abs(np.subtract.outer(range(sites), range(sites))) + np.eye(sites)
    couplings = log_uniform(rng, 0.3, 100) * np.triu(distances ** -rng.choice([1.0, 3, 6]), 1)
    bonds, excited = (
        np.einsum("ij,ik,jk->k", couplings, counts, counts),
        np.diag(counts.sum(axis=0)),
    )
    x, y = (sum(rng.uniform(0.5, 1) * at(site, s) for site in range(sites)) for s in (X, Y))
    span, omega, sweep = log_uniform(rng, 5, 60), log_uniform(rng, 0.1, 10), rng.uniform(0, 6)
    terms = [(np.diag(bonds), one), (excited, lambda t: sweep * (t / span - 0.5))]
    terms += [(x, wave(rng, log_uniform(rng, 0.1, 3), omega))]
    terms += [(y, wave(rng, 1, omega / 3))] * rng.integers(2)
    terms += [(-1j * log_uniform(rng, 1e-3, 1) * excited, one)] * (
        is_lossy := bool(rng.integers(4) == 0)
    )
    state = np.eye(2**sites)[0] if rng.integers(2) else None
    return Problem(terms, span, omega, state, hermitian=not is_lossy, auto_only=True)


def weak_drives(rng: Generator) -> Problem:
    """A ladder, bare or dressed, under drives on or off resonance; at times with a far level."""
    dim = rng.choice([8, 15, 24, 40])
    n, a = np.arange(dim), np.diag(np.sqrt(np.arange(1.0, dim)), 1)
    still = np.diag(n - log_uniform(rng, 1e-3, 0.1) * n**2)
    still += log_uniform(rng, 1e-3, 0.2) * rng.integers(2) * (a @ a + a.T @ a.T)
    x = a + a.T
    if rng.integers(2):  # Steps can be resonant with it, or lose the shift that it causes.
        still[-1, -1] = log_uniform(rng, 3, 100)
        x[-1, :3] = x[:3, -1] = log_uniform(rng, 1e-4, 3)
    omega = rng.choice([still[1, 1], log_uniform(rng, 0.05, 5)])
    amplitude, span = log_uniform(rng, 1e-4, 0.3), log_uniform(rng, 100, 1000)
    terms = [(still, one), (x, wave(rng, amplitude, omega))]
    terms += [(1j * (a.T - a), wave(rng, amplitude, omega))] * rng.integers(2)
    state = np.eye(dim)[rng.integers(2)] if rng.integers(4) else None
    return Problem(terms, span, omega, state, auto_only=True)


def periodic(rng: Generator) -> Problem:
    """Many periods, smooth or kicked, with outputs anywhere in them."""
    a, b, c = matrices(rng, 3)
    period, turns = log_uniform(rng, 0.3, 5), log_uniform(rng, 3 * len(a), 500)
    omega, strength = 2 * np.pi / period, log_uniform(rng, 0.1, 5)
    terms = [(a * log_uniform(rng, 0.1, 10), one), (b, wave(rng, strength, omega))]
    given, jumps = [terms[0][0], terms[1]], ()
    if rng.integers(2):
        terms.append((c, lambda t: 1.0 * (t % period < 0.3 * period)))
        given.append((c, qcm.Expression("t % T < 0.3*T", {"T": period})))
        jumps = tuple(np.add.outer(np.arange(turns + 1), [0, 0.3]).ravel() * period)
    if is_lossy := rng.integers(4) == 0:  # or with some gain
        terms.append((-1j / (turns * period) * np.diag(rng.uniform(-1, 3, len(a))), one))
        given.append(terms[-1][0])
    problem = Problem(
        terms, turns * period, omega, jumps=jumps, hermitian=not is_lossy, given=given
    )
    problem.options = {"period": period}
    return problem


FAMILIES = (spins, weak_drives, periodic)
