"""Short calls, as most QuTiP scripts make them: qcm's time over QuTiP's, with default options.

python -m benchmarks.everyday [part of a row's name]
"""

from collections.abc import Callable
from functools import cache, partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import qutip

import qcm
import qcm.qutip
from benchmarks.timing import duration, fastest, run_on_one_core, table
from benchmarks.workloads import WORKLOADS, Side, X, Y, Z

UP = qutip.basis(2, 0)
TIMES = np.linspace(0, 20, 201)
_SLOW = 0.5  # seconds: a call that takes longer gets fewer turns
DETUNINGS = np.linspace(0.1, 2, 100)


THEIRS = Side(qutip, {})
FUNCTION, INTEGRATOR = Side(qcm.qutip, {}), Side(qutip, {"method": "qcm"})
EXACT = Side(qutip, {"method": "vern9", "atol": 1e-13, "rtol": 1e-12, "nsteps": 10**6})


def _last(result: Any) -> np.ndarray:
    return result.states[-1].full()


def solves(side: Side, drive: bool) -> Callable[[], np.ndarray]:
    models = [[d * Z, [X, "cos(t)"]] if drive else d * Z + X for d in DETUNINGS]
    return lambda: _last([side.call("sesolve", h, UP, [0, 2]) for h in models][-1])


def steps(side: Side, new_args: bool) -> Callable[[], np.ndarray]:
    h = qutip.QobjEvo([0.7 * Z, [X, "a*cos(3*t)"]], args={"a": 1.0})
    solver = qutip.SESolver(h, options=side.options)

    def call() -> np.ndarray:
        solver.start(UP, 0)
        for t in TIMES[1:]:
            state = solver.step(t, args={"a": 1 + t / 100} if new_args else None)
        return state.full()

    return call


def floquet(side: Side) -> Callable[[], np.ndarray]:
    h = qutip.QobjEvo([0.7 * Z, [X, "cos(3*t)"]])
    return lambda: qutip.FloquetBasis(h, 2 * np.pi / 3, options=side.options).e_quasi


def propagators(side: Side) -> Callable[[], np.ndarray]:
    h = qutip.QobjEvo([0.7 * Z, [X, "cos(3*t)"]])
    return lambda: list(map(qutip.Propagator(h, options=side.options), TIMES[1:51]))[-1].full()


def solve(
    side: Side, h: Any, state: Any = UP, times: Any = TIMES, **ours: Any
) -> Callable[[], Any]:
    options = ours if side in (FUNCTION, INTEGRATOR) else {}
    return lambda: _last(side.call("sesolve", h, state, times, options=options))


def samples(side: Side) -> Callable[[], np.ndarray]:
    t = np.linspace(0, 20, 4001)
    return lambda: solve(side, qutip.QobjEvo([0.7 * Z, [X, np.cos(3 * t)]], tlist=t))()


def qubit(t: float) -> Any:
    return 0.7 * Z + np.cos(3 * t) * X


N, FIELD = qutip.num(30), qutip.destroy(30) + qutip.create(30)
VACUUM = qutip.basis(30, 0)


def oscillator(t: float) -> Any:
    return N + 0.2 * np.cos(t) * FIELD


def dense(side: Side) -> Callable[[], np.ndarray]:
    """Of norm about 3. The matrices are new in each call, so that no analysis is reused."""
    halves = np.random.default_rng(0).normal(size=(2, 200, 200, 2)) @ [1, 1j]
    scale = (1 + 1e-12 * np.random.default_rng().random()) / np.sqrt(2 * 200)
    a, b = (qutip.Qobj(scale * (half + half.conj().T)) for half in halves)
    return solve(side, [a, [b, "cos(t)"]], qutip.basis(200, 0), np.linspace(0, 5, 50))


def _prepared(run: Callable[[Side], np.ndarray], side: Side) -> Callable[[], np.ndarray]:
    return partial(run, side)


# The title, the name of what is called in QuTiP, and the function that prepares the call.
ROWS: list[tuple[str, str, Callable[[Side], Callable[[], np.ndarray]]]] = [
    *((title, name, partial(_prepared, run)) for title, (name, run) in WORKLOADS.items()),
    ('100 solves of dσz + "cos(t)"σx to t = 2', "sesolve", partial(solves, drive=True)),
    ("100 solves of a constant dσz + σx", "sesolve", partial(solves, drive=False)),
    ("`SESolver.step`, 200 times", "SESolver", partial(steps, new_args=False)),
    ("the same, with new `args` each time", "SESolver", partial(steps, new_args=True)),
    ("`FloquetBasis`, with a string", "FloquetBasis", floquet),
    ("`qutip.Propagator` at 50 times", "Propagator", propagators),
    ("the drive as an array of 4001 samples", "sesolve", samples),
    ("H as a function that returns a Qobj", "sesolve", partial(solve, h=qubit)),
    ("that function, with `resolution=0.5`", "sesolve", partial(solve, h=qubit, resolution=0.5)),
    (
        "a function for n + 0.2cos(t)(a + a†), 30 levels",
        "sesolve",
        partial(solve, h=oscillator, state=VACUUM),
    ),
    (
        "those levels, with `resolution=0.5`",
        "sesolve",
        partial(solve, h=oscillator, state=VACUUM, resolution=0.5),
    ),
    ("two dense matrices of 200 rows, 50 times to t = 5", "sesolve", dense),
]


def _travelling_wave(separated: bool) -> Callable[[], Any]:
    form: dict[str, Any] = {"potential": "x**2/8 + cos(x - t/2)"}
    if separated:
        form = {"potential": "x**2/8", "drives": [("cos(x)", "cos(t/2)"), ("sin(x)", "sin(t/2)")]}
    model = qcm.Schrodinger1D(x_min=-20, x_max=20, points=700, **form)
    return partial(qcm.propagate, model, model.gaussian(0, 1), [0, 30])


def _moving_trap(separated: bool) -> Callable[[], Any]:
    form: dict[str, Any] = {"potential": "(x - sin(t))**2/2"}
    if separated:
        form = {"potential": "x**2/2", "drives": [("x", "-sin(t)"), (0.5, "sin(t)**2")]}
    model = qcm.Schrodinger1D(x_min=-10, x_max=10, points=512, **form)
    return partial(qcm.propagate, model, model.gaussian(0, 0.5**0.5), [0, 20])


def _table(declared: bool) -> Callable[[], Any]:
    t = np.linspace(0, 20, 50_000)
    values = np.cos(3 * t)
    drive = qcm.Sampled(t, values, "linear") if declared else lambda s: np.interp(s, t, values)
    return partial(qcm.propagate, [0.7 * Z.full(), (X.full(), drive)], [1, 0], TIMES)


PAIRS = {
    '`potential="x**2/8 + cos(x - t/2)"`, against `drives`': _travelling_wave,
    '`potential="(x - sin(t))**2/2"`, against `drives`': _moving_trap,
    "`np.interp` on 50,000 samples, against `Sampled`": _table,
}


def _native_solves() -> Callable[[], Any]:
    models = [[d * Z.full(), (X.full(), "cos(t)")] for d in DETUNINGS]
    return lambda: [qcm.propagate(terms, [1, 0], [0, 2]) for terms in models]


def _native_steps(times: np.ndarray) -> Callable[[], Any]:
    stepper = qcm.Propagator([0.7 * Z.full(), (X.full(), "cos(3*t)")], [1, 0])
    return lambda: [stepper.advance(t) for t in times]


def _known_model() -> Callable[[], Any]:
    model = qcm.Hamiltonian(terms=[0.7 * Z.full(), (X.full(), "cos(t)")])
    (call := partial(qcm.propagate, model, np.array([1, 0j]), np.array([0, 2.0])))()
    return call


@cache
def _xxz_terms(spins: int) -> list[Any]:
    def chain(bond: qutip.Qobj) -> Any:
        links = (qutip.expand_operator(bond, [2] * spins, [k, k + 1]) for k in range(spins - 1))
        return qcm.qutip.from_qobj(sum(links))

    return [chain((X & X) + (Y & Y)), (chain(Z & Z), "0.5 + 0.3*cos(2*t)")]


def _xxz_chain(spins: int = 16) -> Callable[[], Any]:
    neel = np.zeros(2**spins)
    neel[int("01" * (spins // 2), 2)] = 1
    return partial(qcm.propagate, qcm.Hamiltonian(terms=_xxz_terms(spins)), neel, [0, 5])


NATIVE = {
    "a small `propagate`, on a model that has run before": _known_model,
    "an XXZ chain of 16 spins from the Néel state, to t = 5": _xxz_chain,
    "100 calls of `propagate`, each on a new model": _native_solves,
    "`Propagator.advance`, 200 times": partial(_native_steps, TIMES[1:]),
    "the same at uneven times": partial(_native_steps, 20 * (TIMES[1:] / 20) ** 1.2),
}


def _in_turn(*rivals: Callable[[], Callable[[], Any]]) -> list[tuple[float, Any]]:
    """The least time of each, and its result. Taking turns evens out a noisy machine."""
    rounds: list[list[tuple[float, Any]]] = []
    while len(rounds) < (2 if rounds and max(found[0] for found in rounds[0]) > _SLOW else 6):
        rounds.append([fastest(prepare, 0.1) for prepare in rivals])
    return [min(tries, key=lambda found: found[0]) for tries in zip(*rounds, strict=True)]


def _bridge(wanted: str) -> None:
    rows, ratios = [], {"function": [], "integrator": [], "either": []}
    for title, name, prepare in (row for row in ROWS if wanted in row[0]):
        sides = {"function": FUNCTION} if hasattr(qcm.qutip, name) else {}
        sides["integrator"] = INTEGRATOR
        (theirs, default), *ours = _in_turn(
            *(partial(prepare, s) for s in (THEIRS, *sides.values()))
        )
        found = {way: seconds / theirs for way, (seconds, _) in zip(sides, ours, strict=True)}
        for way, ratio in (*found.items(), ("either", next(iter(found.values())))):
            ratios[way].append(ratio)
        exact = prepare(EXACT)()
        errors = np.abs(default - exact).max(), max(np.abs(x - exact).max() for _, x in ours)
        cells = [f"{found[way]:.2g}" if way in found else "" for way in ("function", "integrator")]
        rows.append([title, duration(theirs), *cells, *(f"{error:.0e}" for error in errors)])
    if rows:
        means = {way: f"{geometric_mean(each):.2g}" if each else "" for way, each in ratios.items()}
        rows.append(["geometric mean", "", means["function"], means["integrator"], "", ""])
        header = ["call", "QuTiP", "`qcm.qutip`", '`method="qcm"`', "QuTiP's error", "qcm's"]
        print(table(header, rows))
        print(f"\nGeometric mean, with the function wherever there is one: {means['either']}\n")


def _native(wanted: str) -> None:
    rows = []
    for title, pair in PAIRS.items():
        if wanted in title:
            (plain, _), (declared, _) = _in_turn(partial(pair, False), partial(pair, True))
            rows.append([title, duration(plain), f"{plain / declared:.2g}"])
    for title, prepare in NATIVE.items():
        if wanted in title:
            rows.append([title, duration(_in_turn(prepare)[0][0]), ""])
    if rows:
        print(table(["call", "time", "ratio"], rows), end="\n\n")


def main(wanted: str = "") -> None:
    _native(wanted)
    _bridge(wanted)


if __name__ == "__main__":
    run_on_one_core(main)
