"""Time for a number of quantum trajectories with one observable: qcm, QuTiP and dynamiqs.

python -m benchmarks.trajectories [case] [dynamiqs]

Each runs at its default tolerances, on one core, and a peer gets the method that serves it best.
The last column is the largest distance of the mean from the master equation's, which is the error
of sampling. It shows that all solve the same problem. For the spins, qcm's own mean of many more
trajectories stands in for the master equation.
"""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import qutip

import qcm
from benchmarks import open_systems
from benchmarks.cases import function
from benchmarks.timing import fastest, print_race, run_on_one_core

_METHODS = ("vern7", "vern9", "tsit5", "dop853", "adams", "lsoda", "diag")
# "diag" refuses an H that depends on time. Others may overflow, or fail to find a jump.
_GIVING_UP = ValueError, OverflowError, RuntimeError, qutip.solver.integrator.IntegratorException
_TRIAL = 12  # A method's trial run has this many times fewer trajectories.
_FINALISTS = 3
_PATIENCE = 4  # times the fastest trial. Without a limit, lsoda can take many minutes.
_LARGEST_MASTER = 200  # levels

Mean = Callable[[], np.ndarray]


class Case(NamedTuple):
    terms: list[tuple[Any, str | None]]
    jumps: list[Any]
    ket: Any
    times: np.ndarray
    count: int
    observable: Any


def kerr() -> Case:
    a = qutip.destroy(50)
    h = -0.1 * a.dag() * a + 0.025 * a.dag() ** 2 * a**2 + 2 * (a + a.dag())
    jumps = [1.2**0.5 * a, 0.2**0.5 * a.dag()]
    return Case([(h, None)], jumps, qutip.basis(50, 0), np.linspace(0, 10, 100), 200, a.dag() * a)


def jc() -> Case:
    a, s = qutip.destroy(10) & qutip.qeye(2), qutip.qeye(10) & qutip.destroy(2)
    h = 2 * np.pi * (a.dag() * a + s.dag() * s + 0.25 * (a.dag() * s + a * s.dag()))
    ket, times = qutip.basis([10, 2], [5, 1]), np.linspace(0, 10, 200)
    return Case([(h, None)], [0.1**0.5 * a], ket, times, 500, a.dag() * a)


def qubit() -> Case:
    terms = [(0.2 * qutip.sigmaz(), None), (qutip.sigmax(), "2*sin(pi*t/20)**2*cos(0.4*t)")]
    times = np.linspace(0, 20, 101)
    return Case(terms, [0.5 * qutip.sigmam()], qutip.basis(2, 1), times, 1000, qutip.sigmaz())


def spins() -> Case:
    x, z, lowering = (
        [qutip.expand_operator(s, [2] * 10, k) for k in range(10)]
        for s in (qutip.sigmax(), qutip.sigmaz(), qutip.sigmam())
    )
    bonds = sum(z[k] * z[k + 1] for k in range(9))
    along_x = qutip.tensor([(qutip.basis(2, 0) + qutip.basis(2, 1)).unit()] * 10)
    terms = [(-sum(x), "1 - t/10"), (-bonds, "t/10")]
    return Case(terms, [0.15 * s for s in lowering], along_x, np.linspace(0, 10, 21), 48, bonds)


def readout() -> Case:
    b, a = qutip.destroy(3) & qutip.qeye(15), qutip.qeye(3) & qutip.destroy(15)
    still, _, cavity_drive = open_systems.readout().terms
    ket, times = qutip.basis([3, 15], [1, 0]), np.linspace(0, 20, 41)
    return Case([still, cavity_drive], [0.01 * b, 0.3 * a], ket, times, 24, a.dag() * a)


CASES = {case.__name__: case for case in (kerr, jc, qubit, spins, readout)}


def model_of(case: Case) -> qcm.Lindblad:
    return qcm.Lindblad(hamiltonian=[(h, f or 1) for h, f in case.terms], jumps=case.jumps)


def with_qcm(case: Case) -> np.ndarray:
    """The building of the model counts too."""
    problem = model_of(case), case.ket, case.times, case.count
    return qcm.trajectories(*problem, seed=1, observables={"o": case.observable}).expect["o"]


def with_qutip(case: Case, method: str, layout: str) -> Mean:
    h = qutip.QobjEvo([h.to(layout) if f is None else [h.to(layout), f] for h, f in case.terms])
    options = {"method": method, "progress_bar": "", "map": "serial"}
    options |= {} if method == "diag" else {"nsteps": 10**8}
    solver = qutip.MCSolver(h, [jump.to(layout) for jump in case.jumps], options=options)
    problem = case.ket, case.times, case.count
    return lambda: solver.run(*problem, e_ops=[case.observable], seeds=1).expect[0]


def with_dynamiqs(case: Case, method: str) -> Mean:
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp
    import optimistix

    dq.set_precision("double")
    dq.set_progress_meter(False)
    parts = [(dq.asqarray(h.full(), layout=dq.dia), f) for h, f in case.terms]
    first, *rest = (dq.modulated(function(f, jnp), m) if f else dq.constant(m) for m, f in parts)
    jumps, (observable,) = (
        [dq.asqarray(each.full(), layout=dq.dia) for each in operators]
        for operators in (case.jumps, [case.observable])
    )
    problem = sum(rest, first), jumps, dq.asqarray(case.ket.full()), case.times
    keys = jax.random.split(jax.random.key(1), case.count)
    # It has no default for finding a jump, so it gets the tolerance of QuTiP's search.
    finder = optimistix.Newton(1e-4, 1e-4, optimistix.rms_norm)
    between = getattr(dq.method, method)(max_steps=10**7)
    steps = dq.method.Event(noclick_method=between, root_finder=finder)

    def mean() -> np.ndarray:
        result = dq.jssesolve(*problem, keys, exp_ops=[observable], method=steps, save_states=False)
        return np.asarray(result.expects).mean(axis=0)[0].real

    mean()  # It compiles.
    return mean


@contextmanager
def _stopped_after(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _finalists(case: Case) -> list[tuple[str, str]]:
    """Return QuTiP's fastest methods and layouts, by a trial with few trajectories."""
    short = case._replace(count=max(case.count // _TRIAL, 2))
    trials: list[tuple[float, str, str]] = []
    for method in _METHODS:
        for layout in ("csr", "dia"):
            with suppress(TimeoutError, *_GIVING_UP):
                prepare = partial(with_qutip, short, method, layout)
                with _stopped_after(_PATIENCE * min(trials)[0] if trials else 0):
                    seconds = fastest(prepare, 0)[0]
                trials.append((seconds, method, layout))
    return [(method, layout) for _, method, layout in sorted(trials)[:_FINALISTS]]


def race(case: Case, has_dynamiqs: bool) -> Iterator[tuple[str, str, float, float]]:
    if (model := model_of(case)).dim <= _LARGEST_MASTER:
        observed = {"o": case.observable}
        answer = qcm.propagate(model, case.ket, case.times, observables=observed).expect["o"]
    else:
        answer = with_qcm(case._replace(count=20 * case.count))

    def entry(prepare: Callable[[], Mean]) -> tuple[float, float]:
        seconds, mean = fastest(prepare)
        return seconds, float(np.abs(mean - answer).max())

    yield "qcm", "", *entry(lambda: partial(with_qcm, case))
    for method, layout in _finalists(case):
        with suppress(*_GIVING_UP):
            yield "QuTiP", f"{method}, {layout}", *entry(partial(with_qutip, case, method, layout))
    for method in ("Tsit5", "Dopri8") if has_dynamiqs else ():
        compiled = with_dynamiqs(case, method)
        yield "dynamiqs", method, *entry(lambda compiled=compiled: compiled)


def main(wanted: str = "", also: str = "") -> None:
    """dynamiqs takes minutes for a case on one core, so it runs only if it is named as `also`."""
    chosen = {name: case for name, case in CASES.items() if wanted in name}
    print_race({name: partial(race, case(), also == "dynamiqs") for name, case in chosen.items()})


if __name__ == "__main__":
    run_on_one_core(main)
