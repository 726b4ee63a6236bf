"""Short calls, as most QuTiP scripts make them: qcm's time over QuTiP's, with default options.

python -m benchmarks.everyday [part of a row's name]
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import qutip

import qcm
import qcm.qutip
from benchmarks.timing import fastest, run_on_one_core

X, Z, UP = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0)
TIMES = np.linspace(0, 20, 201)
DETUNINGS = np.linspace(0.1, 2, 100)


class Side(NamedTuple):
    """One library, behind QuTiP's interface."""

    sesolve: Callable[..., Any]
    options: dict[str, Any]


THEIRS, OURS = Side(qutip.sesolve, {}), Side(qcm.qutip.sesolve, {"method": "qcm"})


def _last(result: Any) -> np.ndarray:
    return result.states[-1].full()


def solves(side: Side, drive: bool) -> Callable[[], np.ndarray]:
    models = [[d * Z, [X, "cos(t)"]] if drive else d * Z + X for d in DETUNINGS]
    return lambda: _last([side.sesolve(h, UP, [0, 2], options=side.options) for h in models][-1])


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
    options = side.options | (ours if side.options.get("method") == "qcm" else {})
    return lambda: _last(side.sesolve(h, state, times, options=options))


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


ROWS: dict[str, Callable[[Side], Callable[[], np.ndarray]]] = {
    '100 solves of dσz + "cos(t)"σx to t = 2': partial(solves, drive=True),
    "100 solves of a constant dσz + σx": partial(solves, drive=False),
    "`SESolver.step`, 200 times": partial(steps, new_args=False),
    "the same, with new `args` each time": partial(steps, new_args=True),
    "`FloquetBasis`": floquet,
    "`qutip.Propagator` at 50 times": propagators,
    "the drive as an array of 4001 samples": samples,
    "H as a function that returns a Qobj": partial(solve, h=qubit),
    "that function, with `resolution=0.5`": partial(solve, h=qubit, resolution=0.5),
    "a function for n + 0.2cos(t)(a + a†), 30 levels": partial(solve, h=oscillator, state=VACUUM),
    "those levels, with `resolution=0.5`": partial(
        solve, h=oscillator, state=VACUUM, resolution=0.5
    ),
    "two dense matrices of 200 rows, 50 times to t = 5": dense,
}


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
    '`potential="(x - sin(t))**2/2"`, against `drives`': _moving_trap,
    "`np.interp` on 50,000 samples, against `Sampled`": _table,
}


def _native_solves() -> Callable[[], Any]:
    models = [[d * Z.full(), (X.full(), "cos(t)")] for d in DETUNINGS]
    return lambda: [qcm.propagate(terms, [1, 0], [0, 2]) for terms in models]


def _native_steps(times: np.ndarray) -> Callable[[], Any]:
    stepper = qcm.Propagator([0.7 * Z.full(), (X.full(), "cos(3*t)")], [1, 0])
    return lambda: [stepper.advance(t) for t in times]


NATIVE = {
    "100 calls of `propagate`, as in the first row": _native_solves,
    "`Propagator.advance`, 200 times": partial(_native_steps, TIMES[1:]),
    "the same at uneven times": partial(_native_steps, 20 * (TIMES[1:] / 20) ** 1.2),
}


def _in_turn(*rivals: Callable[[], Callable[[], Any]]) -> list[tuple[float, Any]]:
    """The least time of each, and its result. Taking turns evens out a noisy machine."""
    rounds = [[fastest(prepare, 0.1) for prepare in rivals] for _ in range(6)]
    return [min(tries, key=lambda found: found[0]) for tries in zip(*rounds, strict=True)]


def main(wanted: str = "") -> None:
    print("| call | QuTiP | qcm | qcm / QuTiP | QuTiP's error | qcm's |\n" + "| --- " * 6 + "|")
    exact = Side(qutip.sesolve, {"method": "vern9", "atol": 1e-13, "rtol": 1e-12, "nsteps": 10**6})
    for name, row in ROWS.items():
        if wanted in name:
            (theirs, a), (ours, b) = _in_turn(partial(row, THEIRS), partial(row, OURS))
            answer = row(exact)()
            errors = " | ".join(f"{np.linalg.norm(x - answer, 2):.0e}" for x in (a, b))
            times = f"{theirs * 1e3:.3g} ms | {ours * 1e3:.3g} ms | {ours / theirs:.2g}"
            print(f"| {name} | {times} | {errors} |")
    print("\n| call | time | ratio |\n| --- | --- | --- |")
    for name, pair in PAIRS.items():
        if wanted in name:
            (plain, _), (declared, _) = _in_turn(partial(pair, False), partial(pair, True))
            print(f"| {name} | {plain * 1e3:.3g} ms | {plain / declared:.2g} |")
    for name, prepare in NATIVE.items():
        if wanted in name:
            print(f"| {name} | {_in_turn(prepare)[0][0] * 1e3:.3g} ms | |")


if __name__ == "__main__":
    run_on_one_core(main)
