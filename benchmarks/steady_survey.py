"""Does `tol` hold for steady states? Seeded random problems against independent answers.

python -m benchmarks.steady_survey [count] [first seed]
"""

import sys
import warnings
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg
from scipy.optimize import brentq
from scipy.special import gammaln

import qcm
from benchmarks.timing import table


class Problem(NamedTuple):
    model: qcm.Lindblad
    answer: np.ndarray
    state: np.ndarray | None = None  # It is given just where the steady state is not unique.
    period: float | None = None


def lowering(levels: int) -> np.ndarray:
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def on_site(operator: np.ndarray, site: int, sizes: list[int]) -> np.ndarray:
    return reduce(np.kron, [operator if k == site else np.eye(n) for k, n in enumerate(sizes)])


def superoperator(h: np.ndarray, jumps: list[np.ndarray]) -> np.ndarray:
    """Return the dense Liouvillian, for ρ in C order."""
    one = np.eye(len(h))
    g = -1j * h - sum(jump.conj().T @ jump for jump in jumps) / 2
    return np.kron(g, one) + np.kron(one, g.conj()) + sum(np.kron(j, j.conj()) for j in jumps)


def null_state(matrix: np.ndarray) -> np.ndarray:
    """Return the null vector of trace 1, by dense LU with the trace in place of the first row."""
    levels = round(len(matrix) ** 0.5)
    bordered = np.vstack([np.eye(levels).ravel(), matrix[1:]])
    return np.linalg.solve(bordered, np.eye(len(matrix))[0]).reshape(levels, levels)


def constant(h: np.ndarray, jumps: list[np.ndarray]) -> Problem:
    return Problem(qcm.Lindblad(hamiltonian=[h], jumps=jumps), null_state(superoperator(h, jumps)))


def kerr_state(detuning: float, shift: float, drive: float, levels: int) -> np.ndarray:
    """Return the state of `kerr` with infinitely many levels, after Drummond and Walls (1980).

    ρ is proportional to BB†, where B[n, l] = f[n + l]/√(n! l!), f[k] = (−2F/U)ᵏ/(c)ₖ, and (c)ₖ is
    the rising factorial of c = −(2Δ + i)/U.
    """
    k = np.arange(3 * levels)
    ratios = -2 * drive / (shift * k - 2 * detuning - 1j)
    logs, halves = np.append(0, np.log(ratios).cumsum()), gammaln(k + 1) / 2
    n, other = k[:levels, None], k[: 2 * levels]
    exponents = logs[n + other] - halves[n] - halves[other]
    root = np.exp(exponents - exponents.real.max())
    rho = root @ root.conj().T
    return rho / rho.trace()


def kerr(detuning: float, photons: float, excess: float = 0.0) -> Problem:
    """H = −Δn + (U/2)a†²a² + F(a + a†) with the jump a, whose upper branch has about Δ/U photons.

    F is 1 + `excess` times the drive at which the two branches are about equally likely.
    """
    shift, levels = detuning / photons, int(2 * photons + 50)

    def surplus(drive: float) -> float:
        populations = kerr_state(detuning, shift, drive, levels).diagonal().real
        return populations @ np.arange(levels) - 0.6 * photons

    a, drive = lowering(levels), (1 + excess) * brentq(surplus, 0.1, 30, xtol=1e-4)
    h = -detuning * a.T @ a + shift / 2 * a.T @ a.T @ a @ a + drive * (a + a.T)
    model = qcm.Lindblad(hamiltonian=[h], jumps=[a])
    return Problem(model, kerr_state(detuning, shift, drive, levels))


def _matrix(rng: Generator, levels: int) -> np.ndarray:
    return rng.normal(size=(levels, levels, 2)) @ [1, 1j] / np.sqrt(2 * levels)


def _hermitian(rng: Generator, levels: int) -> np.ndarray:
    return (matrix := _matrix(rng, levels)) + matrix.conj().T


def dense(rng: Generator) -> Problem:
    """Full matrices, in units between 1e-9 and 1e9."""
    levels, unit = rng.integers(2, 30), 10 ** rng.uniform(-9, 9)
    sizes = np.sqrt(unit * 10 ** rng.uniform(-2, 1, rng.integers(1, 4)))
    h, jumps = unit * _hermitian(rng, levels), [size * _matrix(rng, levels) for size in sizes]
    answer = null_state(superoperator(h, jumps) / unit)
    return Problem(qcm.Lindblad(hamiltonian=[h], jumps=jumps), answer)


def spins(rng: Generator) -> Problem:
    """A driven chain, of which only some spins decay."""
    sizes, lower = [2] * rng.integers(3, 6), lowering(2)
    s = [on_site(lower, k, sizes) for k in range(len(sizes))]
    h = sum(rng.normal() * (x + x.T) + rng.normal() * x.T @ x for x in s)
    h += sum(x.T @ y + y.T @ x + 2 * x.T @ x @ y.T @ y for x, y in pairwise(s))
    return constant(h, [10 ** rng.uniform(-1, 0.3) * x for x in s[: rng.integers(1, len(s) + 1)]])


def modes(rng: Generator) -> Problem:
    """Two coupled anharmonic modes with thermal baths. Without a drive, most of ρ is zero."""
    sizes = rng.integers(4, 7, 2).tolist()
    a, b = (on_site(lowering(n), k, sizes) for k, n in enumerate(sizes))
    h = sum(rng.normal() * x.T @ x + rng.uniform() * x.T @ x.T @ x @ x for x in (a, b))
    h += rng.uniform() * (a.T @ b + b.T @ a) + rng.integers(2) * rng.uniform() * (a + a.T)
    return constant(h, [rng.uniform(0.2, 1) * a, 0.2 * b, 0.1 * rng.uniform() * b.T])


def bistable(rng: Generator) -> Problem:
    """A Kerr cavity near the drive at which its two branches are equally likely."""
    return kerr(rng.uniform(2, 5), rng.uniform(5, 35), rng.normal(0, 0.01))


def conserved(rng: Generator) -> Problem:
    """Two uncoupled systems, in a basis that hides it. Each keeps its share of the state."""
    sizes = rng.integers(2, 16, 2)
    parts = [(_hermitian(rng, n), _matrix(rng, n)) for n in sizes]
    unitary = linalg.expm(1j * _hermitian(rng, sizes.sum()))

    def whole(blocks: Any) -> np.ndarray:
        return unitary @ linalg.block_diag(*blocks) @ unitary.conj().T

    ket = _matrix(rng, sizes.sum())[0]
    ket /= np.linalg.norm(ket)
    shares = [np.vdot(part, part).real for part in np.split(ket, sizes[:1])]
    states = [null_state(superoperator(h, [jump])) for h, jump in parts]
    h, jump = map(whole, zip(*parts, strict=True))
    model = qcm.Lindblad(hamiltonian=[(h + h.conj().T) / 2], jumps=[jump])
    return Problem(model, whole(map(np.multiply, shares, states)), unitary @ ket)


def pulsed(rng: Generator, levels: int | None = None) -> Problem:
    """A square wave, whose map over a period is a product of two exponentials."""
    levels, period = levels or rng.integers(2, 14), rng.uniform(0.5, 3)
    h, drive = _hermitian(rng, levels), _hermitian(rng, levels)
    jumps = [10 ** rng.uniform(-1, 0) * _matrix(rng, levels)]
    on, off = (linalg.expm(period / 2 * superoperator(h + g * drive, jumps)) for g in (1, 0))
    wave = qcm.Expression("t % T < T/2", {"T": period})
    model = qcm.Lindblad(hamiltonian=[h, (drive, wave)], jumps=jumps)
    return Problem(model, null_state(off @ on - np.eye(levels**2)), period=period)


FAMILIES: tuple[Callable[[Generator], Problem], ...]
FAMILIES = (dense, spins, modes, bistable, conserved, pulsed)


class Outcome(NamedTuple):
    seed: int
    family: str
    solver: str
    tol: float
    error: float
    estimate: float
    warned: bool
    hid_rivals: bool  # It returned one of several steady states without being given a state.

    @property
    def is_violation(self) -> bool:
        return self.hid_rivals or self.error > (self.estimate if self.warned else self.tol)


def trial(seed: int) -> Outcome:
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    (model, answer, state, period), tol = family(rng), 10 ** rng.uniform(-10, -4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qcm.AccuracyWarning)
        result = qcm.steady_state(model, state, period=period, tol=tol)
    warned = any(each.category is qcm.AccuracyWarning for each in caught)
    error, hid_rivals = float(np.linalg.norm(result.state - answer)), state is not None
    if state is not None:
        try:
            qcm.steady_state(model, period=period, tol=tol)
        except ValueError as refusal:
            hid_rivals = "not unique" not in str(refusal)
    solver, estimate = result.stats["solver"], result.error_estimate
    return Outcome(seed, family.__name__, solver, tol, error, estimate, warned, hid_rivals)


def main(count: int = 300, first: int = 0) -> int:
    outcomes, rows = [trial(seed) for seed in range(first, first + count)], []
    for key in sorted({(o.family, o.solver) for o in outcomes}):
        group = [o for o in outcomes if (o.family, o.solver) == key]
        worst = max((o.error / o.tol for o in group if not o.warned), default=0)
        rows.append([*key, str(len(group)), str(sum(o.warned for o in group)), f"{worst:.2g}"])
    print(table(["family", "solver", "problems", "warned", "largest error/tol"], rows))
    violations = [o for o in outcomes if o.is_violation]
    for violation in violations:
        print("FAILED", violation)
    return len(violations)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
