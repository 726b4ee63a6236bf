"""Steady states and a spectrum, against `qutip.steadystate` and `qutip.spectrum`.

python -m benchmarks.steady [part of a case's name]
"""

import resource
from collections.abc import Callable
from functools import partial

import numpy as np
import qutip
from qutip import Qobj

import qcm
from benchmarks.timing import duration, fastest, ratio, run_on_one_core, table

Case = tuple[Qobj, list[Qobj]]  # H and the jumps

_DETUNINGS = np.linspace(-2, 2, 1000)
_FREQUENCIES = np.linspace(-4, 4, 1000)
_SAMPLED = 50  # QuTiP solves one in so many points of the sweep
_MOST_FOR_QUTIP = 200  # levels: its factors for nine spins would not fit in memory


def _modes(*sizes: int) -> list[Qobj]:
    """Return the lowering operator of each factor of a tensor product."""
    return [qutip.expand_operator(qutip.destroy(n), list(sizes), k) for k, n in enumerate(sizes)]


def jc(levels: int) -> Case:
    a, s = _modes(levels, 2)
    h = 0.3 * a.dag() * a + 0.5 * s.dag() * s + a.dag() * s + a * s.dag()
    return h + 0.18 * levels**0.5 * (a + a.dag()), [0.6 * a, 0.2 * s]


def kerr() -> Case:
    a = qutip.destroy(100)
    return -3 * a.dag() * a + 0.05 * a.dag() ** 2 * a**2 + 4 * (a + a.dag()), [a]


def optomechanics() -> Case:
    a, b = _modes(4, 30)
    h = 0.43 * a.dag() * a + b.dag() * b + 0.18 * a.dag() * a * (b + b.dag()) + 0.1 * (a + a.dag())
    return h, [0.3**0.5 * a, 0.03 * b, 0.0006**0.5 * b.dag()]


def dimer() -> Case:
    a, b = _modes(10, 10)
    h = sum(-x.dag() * x + 0.25 * x.dag() ** 2 * x**2 for x in (a, b))
    return h - 0.8 * (a.dag() * b + a * b.dag()) + 1.2 * (a + a.dag()), [a, b]


def spins(count: int) -> Case:
    lower = [s.dag() for s in _modes(*[2] * count)]
    z = [2 * s.dag() * s - 1 for s in lower]
    h = sum(z[k] * z[k + 1] for k in range(count - 1)) + 0.7 * sum(s + s.dag() for s in lower)
    return h, [0.5 * s for s in lower]


CASES: dict[str, Callable[[], Case]] = {
    "jc": partial(jc, 10),
    "driven-jc": partial(jc, 80),
    "kerr-100": kerr,
    "optomechanics": optomechanics,
    "dimer": dimer,
    "spins-6": partial(spins, 6),
    "spins-9": partial(spins, 9),
}


def race(h: Qobj, jumps: list[Qobj]) -> list[str]:
    """A call that takes over a second is made only once."""

    def solve() -> qcm.SteadyStateResult:
        return qcm.steady_state(qcm.Lindblad(hamiltonian=[h], jumps=jumps))

    ours, result = fastest(lambda: solve)
    cells = [str(h.shape[0]), result.stats["solver"], duration(ours)]
    if h.shape[0] > _MOST_FOR_QUTIP:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        return [*cells[:2], f"{cells[2]}, {peak:.1f} GiB", "", "", ""]
    theirs, rho = fastest(lambda: partial(qutip.steadystate, h, jumps))
    distance = np.linalg.norm(result.state - rho.full())
    return [*cells, duration(theirs), ratio(theirs / ours), f"{distance:.0e}"]


def race_of_sweeps() -> list[str]:
    (h, jumps), (a, _) = jc(10), _modes(10, 2)
    n, some = a.dag() * a, _DETUNINGS[::_SAMPLED]

    def solve() -> qcm.SweepResult:
        model = qcm.Lindblad(hamiltonian=[h, (n, qcm.Parameter("detuning", 0))], jumps=jumps)
        return qcm.sweep(model, None, "steady", {"detuning": _DETUNINGS}, observables={"n": n})

    def loop() -> list[np.ndarray]:
        return [qutip.steadystate(h + detuning * n, jumps).full() for detuning in some]

    solve()  # It loads a kernel.
    (ours, result), (theirs, states) = fastest(lambda: solve, 2), fastest(lambda: loop)
    distance = np.linalg.norm(result.final_states[::_SAMPLED] - states, axis=(1, 2)).max()
    times = duration(ours), duration(theirs * _SAMPLED), ratio(theirs * _SAMPLED / ours)
    return [str(h.shape[0]), "", *times, f"{distance:.0e}"]


def race_of_spectra() -> list[str]:
    """The cavity's light, against the best of QuTiP's solvers.

    Two of those invert a matrix for each frequency, and are timed on a sample. The distance is
    relative to the peak.
    """
    (h, jumps), (a, _) = jc(10), _modes(10, 2)

    def solve() -> np.ndarray:
        return qcm.spectrum(qcm.Lindblad(hamiltonian=[h], jumps=jumps), _FREQUENCIES, a.dag(), a)

    def by_qutip(solver: str, stride: int) -> tuple[float, np.ndarray]:
        call = partial(qutip.spectrum, h, _FREQUENCIES[::stride], jumps, a.dag(), a, solver)
        seconds, values = fastest(lambda: call)
        return seconds * stride, values

    (ours, values), (theirs, reference) = fastest(lambda: solve), by_qutip("es", 1)
    theirs = min(theirs, *(by_qutip(solver, _SAMPLED)[0] for solver in ("pi", "solve")))
    distance = np.abs(values - reference).max() / reference.max()
    times = duration(ours), duration(theirs), ratio(theirs / ours)
    return [str(h.shape[0]), "", *times, f"{distance:.0e}"]


def main(wanted: str = "") -> None:
    races = {name: lambda case=case: race(*case()) for name, case in CASES.items()}
    races[f"sweep of jc over {len(_DETUNINGS)} detunings"] = race_of_sweeps
    races[f"spectrum of jc at {len(_FREQUENCIES)} frequencies"] = race_of_spectra
    chosen = [wanted] if wanted in races else [name for name in races if wanted in name]
    header = ["case", "levels", "solver", "qcm", "QuTiP", "faster by", "distance"]
    print(table(header, [[name, *races[name]()] for name in chosen]))


if __name__ == "__main__":
    run_on_one_core(main)
