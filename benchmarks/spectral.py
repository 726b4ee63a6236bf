"""Random problems on spectral grids, against the dense matrix of the same grid."""

from typing import Any

import numpy as np
from numpy.random import Generator

import qcm
from benchmarks.families import Problem, log_uniform, one, scanned, wave


def _kinetic(points: int, length: float, periodic: bool) -> np.ndarray:
    """−½ d²/dx², from its eigenvectors."""
    n = np.arange(points)
    if periodic:
        k = 2 * np.pi * np.fft.fftfreq(points, length / points)
        waves = np.exp(2j * np.pi * np.outer(n, n) / points) / points**0.5
    else:
        k = np.pi * (n + 1) / (length * (points + 1) / (points - 1))
        waves = np.sin(np.pi * np.outer(n + 1, n + 1) / (points + 1)) * (2 / (points + 1)) ** 0.5
    return ((waves * k**2 / 2) @ waves.conj().T).real


def _on_a_grid(
    rng: Generator,
    potential: Any,
    packet: tuple[float, ...],
    span: float,
    length: float = 16,
    **more: Any,
) -> Problem:
    points, periodic = int(rng.integers(32, 80)), bool(rng.integers(2))
    omega = log_uniform(rng, 0.3, 5)
    drive = wave(rng, log_uniform(rng, 0.01, 1) * (rng.integers(5) > 0), omega)
    model = qcm.Schrodinger1D(
        x_min=-length / 2,
        x_max=length / 2,
        points=points,
        accuracy="spectral",
        boundary="periodic" if periodic else "dirichlet",
        potential=potential,
        drives=[(lambda x: np.sin(2 * np.pi * x / length), scanned(drive))],
        **more,
    )
    x = model.x
    diagonal = potential(x) + 0j
    if absorber := more.get("absorber"):
        diagonal -= (
            1j * absorber.strength * np.maximum(1 - (length / 2 - abs(x)) / absorber.width, 0) ** 2
        )
    terms = [
        (_kinetic(points, length, periodic) + np.diag(diagonal), one),
        (np.diag(np.sin(2 * np.pi * x / length)), drive),
    ]
    state, methods = model.gaussian(*packet), ("split4", "split6")
    return Problem(terms, span, omega, state, hermitian=not more, given=model, methods=methods)


def traps(rng: Generator) -> Problem:
    """Many periods in a trap, where h times a gap of the spectrum can be 2π."""
    spring, quartic = log_uniform(rng, 0.3, 5), log_uniform(rng, 1e-4, 0.1)
    packet = rng.normal(), log_uniform(rng, 0.4, 1.2), rng.normal()
    return _on_a_grid(
        rng, lambda x: spring * x**2 / 2 + quartic * x**4, packet, log_uniform(rng, 2, 40)
    )


def barriers(rng: Generator) -> Problem:
    """A step, a kink, disorder, or a barrier so thin and faint that a long step would jump it."""
    height, seed = log_uniform(rng, 1e-4, 30), rng.integers(2**32)
    shape = [
        lambda x: 1.0 * (x > 1),
        lambda x: np.abs(x - 1) / 8,
        lambda x: np.sin(1e4 * x**2 + seed) ** 2,
        lambda x: np.exp(-((3 * (x - 2)) ** 2)),
    ][rng.integers(4)]
    packet = -4, log_uniform(rng, 0.4, 0.8), rng.uniform(0, 4)
    return _on_a_grid(rng, lambda x: height * shape(np.asarray(x)), packet, log_uniform(rng, 1, 15))


def absorbers(rng: Generator) -> Problem:
    """A packet runs into an absorber, which the negative weights of a splitting turn into gain."""
    absorber = qcm.Absorber(rng.uniform(1, 5), log_uniform(rng, 0.1, 300))
    packet = rng.normal(), log_uniform(rng, 0.5, 1.2), rng.uniform(-4, 4)
    return _on_a_grid(
        rng, lambda x: -1 / np.sqrt(x**2 + 2), packet, rng.uniform(1, 8), absorber=absorber
    )


FAMILIES = (traps, barriers, absorbers)
