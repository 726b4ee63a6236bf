"""Does `tol` hold for correlations and spectra? Seeded random problems against dense algebra.

python -m benchmarks.correlation_survey [count] [first seed]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg
from scipy.integrate import solve_ivp

import qcm
from benchmarks.steady_survey import lowering, null_state, on_site, superoperator
from benchmarks.timing import table

Matrix = np.ndarray


class Problem(NamedTuple):
    solve: Callable[..., np.ndarray]  # It takes `tol`.
    answer: np.ndarray
    scale: float  # that `tol` is relative to


def matrix(rng: Generator, levels: int) -> Matrix:
    return rng.normal(size=(levels, levels, 2)) @ [1, 1j] / np.sqrt(2 * levels)


def hermitian(rng: Generator, levels: int) -> Matrix:
    return (m := matrix(rng, levels)) + m.conj().T


def dense_spectrum(h: Matrix, jumps: list[Matrix], omegas: Matrix, a: Matrix, b: Matrix) -> Matrix:
    """Solve at each frequency by dense LU. The steady state is made to decay, for ω = 0."""
    liouvillian = superoperator(h, jumps)
    unit, one = np.abs(liouvillian).max(), np.eye(len(liouvillian))
    rho = null_state(liouvillian / unit)
    x = (b @ rho - np.trace(b @ rho) * rho).ravel()
    regular = liouvillian - unit * np.outer(rho, np.eye(len(h)))
    solutions = [np.linalg.solve(1j * omega * one - regular, x) for omega in omegas]
    return 2 * (np.array(solutions) @ a.T.ravel()).real


def _spectrum(h: Matrix, jumps: list[Matrix], omegas: Matrix, a: Matrix, b: Matrix) -> Problem:
    """The frequencies always include 0."""
    model, omegas = qcm.Lindblad(hamiltonian=[h], jumps=jumps), np.append(omegas, 0)
    answer = dense_spectrum(h, jumps, omegas, a, b)
    return Problem(partial(qcm.spectrum, model, omegas, a, b), answer, np.abs(answer).max())


def full_spectrum(rng: Generator) -> Problem:
    """Full matrices, in units between 1e-9 and 1e9."""
    levels, unit = rng.integers(2, 13), 10 ** rng.uniform(-9, 9)
    jumps = [np.sqrt(unit * 10 ** rng.uniform(-2, 1)) * matrix(rng, levels)]
    omegas = unit * rng.normal(0, 10 ** rng.uniform(-1, 2), 20)
    operators = matrix(rng, levels), matrix(rng, levels)
    return _spectrum(unit * hermitian(rng, levels), jumps, omegas, *operators)


def narrow_lines(rng: Generator) -> Problem:
    """Weak damping, with frequencies on the lines themselves."""
    levels, width = rng.integers(2, 9), 10 ** rng.uniform(-6, -2)
    h, b = hermitian(rng, levels), matrix(rng, levels)
    lines = np.subtract.outer(*[np.linalg.eigvalsh(h)] * 2).ravel()
    omegas = rng.choice(lines, 20) + width * rng.normal(size=20)
    return _spectrum(h, [width**0.5 * matrix(rng, levels)], omegas, b.conj().T, b)


def cavity_spectrum(rng: Generator) -> Problem:
    """A warm Kerr cavity. Without a drive, only one diagonal of ρ takes part."""
    a = lowering(rng.integers(4, 16))
    h = rng.normal() * a.T @ a + rng.uniform(0, 0.5) * a.T @ a.T @ a @ a
    h += rng.integers(2) * rng.uniform() * (a + a.T)
    jumps = [rng.uniform(0.3, 1) * a, rng.uniform(0.01, 0.25) * a.T]
    return _spectrum(h, jumps, rng.uniform(-6, 6, 20), a.T, a)


def spin_spectrum(rng: Generator) -> Problem:
    """A driven chain, whose Liouvillian has so wide a band that products are tried first."""
    s = [on_site(lowering(2), k, [2] * 4) for k in range(4)]
    h = sum(rng.normal() * (x + x.T) + rng.normal() * x.T @ x for x in s)
    h += sum(x.T @ y + y.T @ x for x, y in pairwise(s))
    jumps = [10 ** rng.uniform(-0.7, 0.3) * x for x in s]
    return _spectrum(h, jumps, rng.uniform(-6, 6, 12), s[0].T, s[0])


def _correlation(
    rng: Generator,
    model: object,
    state: Matrix | None,
    rho: Matrix,
    flow: Callable[[float, Matrix], Matrix],
) -> Problem:
    """`flow(t, ends)` gives the maps from the time t to each of the rising ends."""
    times, delays = (np.sort(rng.uniform(0, 4, rng.integers(1, 5))) for _ in range(2))
    a, b, c = (10 ** rng.uniform(-3, 3) * matrix(rng, len(rho)) for _ in range(3))
    states = (flow(times[0], times) @ rho.ravel()).reshape(-1, *rho.shape)
    pairs = zip(times, states, strict=True)
    answer = np.array([flow(t, t + delays) @ (b @ x @ c).ravel() @ a.T.ravel() for t, x in pairs])
    scale = np.prod([np.linalg.norm(each, 2) for each in (a, b, c)])
    solve = partial(qcm.correlation, model, state, delays, a, b, c, times=times)
    return Problem(solve, answer, scale)


def _ket(rng: Generator, levels: int) -> tuple[Matrix, Matrix]:
    """Return a normalised ket and its projector."""
    ket = (row := matrix(rng, levels)[0]) / np.linalg.norm(row)
    return ket, np.outer(ket, ket.conj())


def constant_correlation(rng: Generator) -> Problem:
    """From a pure state, or from the steady state."""
    levels = rng.integers(2, 10)
    h, jumps = hermitian(rng, levels), [10 ** rng.uniform(-1, 0.5) * matrix(rng, levels)]
    liouvillian = superoperator(h, jumps)
    start = _ket(rng, levels) if rng.integers(3) else (None, null_state(liouvillian))

    def flow(t: float, ends: Matrix) -> Matrix:
        return linalg.expm((ends - t)[:, None, None] * liouvillian)

    return _correlation(rng, qcm.Lindblad(hamiltonian=[h], jumps=jumps), *start, flow)


def driven_correlation(rng: Generator, is_open: bool = True) -> Problem:
    """A drive that does not commute with H, against SciPy's DOP853."""
    levels, frequency = rng.integers(2, 5), rng.uniform(0.5, 4)
    h, drive = hermitian(rng, levels), hermitian(rng, levels)
    jumps = [is_open * 10 ** rng.uniform(-1, 0) * matrix(rng, levels)]
    fixed, moving = superoperator(h, jumps), superoperator(drive, [0 * h])
    one = np.eye(levels**2, dtype=complex)

    def slope(t: float, flat: Matrix) -> Matrix:
        return ((fixed + np.cos(frequency * t) * moving) @ flat.reshape(one.shape)).ravel()

    def flow(t: float, ends: Matrix) -> Matrix:
        run = solve_ivp(
            slope, (t, ends[-1] + 0.1), one.ravel(), "DOP853", ends, atol=1e-13, rtol=1e-13
        )
        return run.y.T.reshape(-1, *one.shape)

    terms = [h, (drive, qcm.Expression("cos(w*t)", {"w": frequency}))]
    model = qcm.Lindblad(hamiltonian=terms, jumps=jumps) if is_open else terms
    return _correlation(rng, model, *_ket(rng, levels), flow)


def closed_correlation(rng: Generator) -> Problem:
    return driven_correlation(rng, is_open=False)


FAMILIES: tuple[Callable[[Generator], Problem], ...] = (
    *(full_spectrum, narrow_lines, cavity_spectrum, spin_spectrum),
    *(constant_correlation, driven_correlation, closed_correlation),
)


class Outcome(NamedTuple):
    seed: int
    family: str
    tol: float
    error: float
    warned: bool

    @property
    def is_violation(self) -> bool:
        return not (self.warned or self.error <= self.tol)


def trial(seed: int) -> Outcome:
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    (solve, answer, scale), tol = family(rng), 10 ** rng.uniform(-10, -3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qcm.AccuracyWarning)
        error = float(np.abs(solve(tol=tol) - answer).max() / scale)
    warned = any(each.category is qcm.AccuracyWarning for each in caught)
    return Outcome(seed, family.__name__, tol, error, warned)


def main(count: int = 350, first: int = 0) -> int:
    outcomes, rows = [trial(seed) for seed in range(first, first + count)], []
    for family in sorted({o.family for o in outcomes}):
        group = [o for o in outcomes if o.family == family]
        worst = max((o.error / o.tol for o in group if not o.warned), default=0)
        rows.append([family, str(len(group)), str(sum(o.warned for o in group)), f"{worst:.2g}"])
    print(table(["family", "problems", "warned", "largest error/tol"], rows))
    violations = [o for o in outcomes if o.is_violation]
    for violation in violations:
        print("FAILED", violation)
    return len(violations)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
