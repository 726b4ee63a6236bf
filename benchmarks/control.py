"""A map over two parameters, and one value and gradient of an infidelity, against the peers.

python -m benchmarks.control [case]

Each peer gets its loosest tolerance at which the states are within 1e-6, or the gradient within a
relative 1e-6. dynamiqs is compiled whole, outside the timing.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import cycle, product
from typing import Any, NamedTuple

import numpy as np
import qutip
from scipy import linalg, sparse

import qcm
from benchmarks.cases import CASES, X, Z
from benchmarks.timing import (
    TARGET,
    Solver,
    duration,
    fastest,
    loosest,
    print_race,
    ratio,
    run_on_one_core,
    table,
)

DETUNINGS, AMPLITUDES = np.linspace(-3, 3, 100), np.linspace(0, 3, 100)
_SAMPLED = 25  # One in so many points of the map is timed for a loop, whose time is a plain sum.


class Pulses(NamedTuple):
    still: Any
    controls: list[Any]
    values: np.ndarray  # (controls, slices)
    end: float
    state: np.ndarray  # (dim, columns)
    target: np.ndarray

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(0, self.end, self.values.shape[1] + 1)


def modes(*sizes: int) -> tuple[list[Any], list[Any]]:
    """The lowering operators of two modes, and their four controls."""
    first, second = (sparse.diags_array(np.sqrt(np.arange(1.0, n)), offsets=1) for n in sizes)
    lower = [
        sparse.kron(first, sparse.eye_array(sizes[1]), "csr"),
        sparse.kron(sparse.eye_array(sizes[0]), second, "csr"),
    ]
    return lower, [control for c in lower for control in (c + c.T, 1j * (c.T - c))]


def cnot() -> Pulses:
    (a, b), controls = modes(3, 3)
    kerr = a.T @ a.T @ a @ a + b.T @ b.T @ b @ b
    still = 2 * np.pi * (0.1 * b.T @ b - 0.11 * kerr + 0.005 * (a.T @ b + a @ b.T))
    values = 2 * np.pi * np.random.default_rng(0).uniform(-0.01, 0.01, (4, 100))
    logical = np.eye(9)[:, [0, 1, 3, 4]]
    return Pulses(still, controls, values, 200, logical, logical[:, [0, 1, 3, 2]])


def fock() -> Pulses:
    (a, q), controls = modes(20, 2)
    still = -2 * np.pi * (2.2 * a.T @ a @ q.T @ q + 0.002 * a.T @ a.T @ a @ a)
    values = np.random.default_rng(0).uniform(-4 * np.pi, 4 * np.pi, (4, 200))
    return Pulses(still, controls, values, 1, np.eye(40)[:, [0]], np.eye(40)[:, [4]])


def morse() -> Pulses:
    well = "0.2251*(1 - exp(-1.1741*x))**2"
    grid = qcm.Schrodinger1D(x_min=-0.8, x_max=4.32, points=256, mass=1745, potential=well)
    values = 0.011025 * np.cos(0.01787 * 3516 * (np.arange(200)[None] + 0.5) / 200)
    levels = grid.eigenstates(3)[1]
    return Pulses(grid.matrix(0), [grid.position], values, 3516, levels[:, [0]], levels[:, [2]])


def exact_gradient(case: Pulses) -> np.ndarray:
    """By dense algebra, in the eigenbasis of each slice."""
    step, controls = case.edges[1], np.array([c.toarray() for c in case.controls])
    bases = [linalg.eigh(case.still + np.tensordot(u, controls, 1)) for u in case.values.T]
    states, slopes = [case.state], []
    for levels, basis in bases:
        states.append(basis * np.exp(-1j * step * levels) @ (basis.conj().T @ states[-1]))
    adjoint = -2 * np.vdot(case.target, states.pop()) / case.state.shape[1] ** 2 * case.target
    for levels, basis in reversed(bases):
        half, back = np.exp(-0.5j * step * levels), basis.conj().T @ adjoint
        divided = np.outer(half, half) * np.sinc(
            step * np.subtract.outer(levels, levels) / 2 / np.pi
        )
        weights = divided * (back.conj() @ (basis.conj().T @ states.pop()).T)
        slopes.append(step * np.tensordot(controls, basis.conj() @ weights @ basis.T).imag)
        adjoint = basis * half.conj() ** 2 @ back
    return np.array(slopes[::-1]).T


def gradient_with_qcm(case: Pulses) -> Callable[[], np.ndarray]:
    pulses = (qcm.Parameter(f"u{k}", values) for k, values in enumerate(case.values))
    terms = [(c, qcm.Piecewise(case.edges, u)) for c, u in zip(case.controls, pulses, strict=True)]
    model, cost = qcm.Hamiltonian(terms=[case.still, *terms]), qcm.Infidelity(case.target)
    return lambda: np.array([*qcm.gradient(model, case.state, (0, case.end), cost)[1].values()])


def _dynamiqs() -> tuple[Any, Any]:
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    dq.set_progress_meter(False)
    return dq, jax


def gradient_with_dynamiqs(case: Pulses, method: str, layout: str, tol: float) -> Any:
    dq, jax = _dynamiqs()
    still, *controls = (
        dq.asqarray(m.toarray() + 0j, layout=getattr(dq, layout))
        for m in (case.still, *case.controls)
    )
    limits = {} if method == "Expm" else {"rtol": tol, "atol": tol, "max_steps": 10**5}

    def infidelity(values: Any) -> Any:
        h = sum((dq.pwc(case.edges, u, c) for u, c in zip(values, controls, strict=True)), still)
        kets, steps = case.state.T[:, :, None] + 0j, getattr(dq.method, method)(**limits)
        final = dq.sesolve(h, kets, case.edges[[0, -1]], method=steps).final_state.to_jax()
        return 1 - abs(jax.numpy.vdot(case.target.T, final) / len(kets)) ** 2

    run = jax.jit(jax.value_and_grad(infidelity)).lower(case.values).compile()
    return lambda: np.asarray(run(case.values)[1])


def gradient_with_qtrl(case: Pulses, _: float) -> Callable[[], np.ndarray]:
    """Its error is 1 − |overlap|/dim, from which the infidelity follows."""
    from qutip_qtrl.pulseoptim import create_pulse_optimizer

    def dense(matrix: Any) -> Any:
        return qutip.Qobj(matrix.toarray() if sparse.issparse(matrix) else matrix)

    columns = case.state.shape[1]
    ends = [case.state, case.target]
    if columns > 1:  # It takes a gate as a square matrix.
        ends = [np.pad(m, [(0, 0), (0, len(m) - columns)]) for m in ends]
    problem = dense(case.still), [*map(dense, case.controls)], *map(dense, ends)
    optimizer = create_pulse_optimizer(*problem, case.values.shape[1], case.end, dyn_type="UNIT")
    dynamics = optimizer.dynamics
    dynamics.oper_dtype = np.ndarray
    dynamics.initialize_controls(0 * case.values.T)

    nudges = cycle((1, 1 + 1e-14))  # It would keep its answer for the same amplitudes.

    def run() -> np.ndarray:
        dynamics.update_ctrl_amps(next(nudges) * case.values.T)
        computer = dynamics.fid_computer
        overlap, slopes = computer.get_fidelity(), computer.get_fid_err_gradient()
        return 2 * overlap * slopes.T * (computer.dimensional_norm / columns) ** 2

    return run


def race_gradient(case: Pulses) -> Iterator[tuple[str, str, float, float]]:
    answer = exact_gradient(case)

    def error(slopes: np.ndarray) -> float:
        return np.linalg.norm(slopes - answer) / np.linalg.norm(answer)

    yield "qcm", "", *loosest(lambda _: gradient_with_qcm(case), error, 0)[1:]
    with suppress(ImportError):
        yield "qutip-qtrl", "", *loosest(partial(gradient_with_qtrl, case), error, 0)[1:]
    record, is_small = np.inf, len(case.state) < 100  # Beyond, a dense exponential is hopeless.
    settings = [("Expm", "dense")] * is_small + [("Dopri8", "dense" if is_small else "dia")]
    for method, layout in [*settings, ("Tsit5", "dia")]:
        solver = partial(gradient_with_dynamiqs, case, method, layout)
        tol, seconds, reached = loosest(solver, error, TARGET, record)
        record = min(record, seconds)
        yield "dynamiqs", method + f", {layout}, {tol:.0e}" * (method != "Expm"), seconds, reached


def map_with_qcm(tol: float) -> Callable[[], np.ndarray]:
    pulse = qcm.Gaussian(qcm.Parameter("A", 1), 5, 1.5)
    model = qcm.Hamiltonian(terms=[(Z / 2, qcm.Parameter("d", 0)), (X, pulse)])
    over = {"d": DETUNINGS, "A": AMPLITUDES}
    return lambda: qcm.sweep(model, [1, 0], [0, 10], over, tol=tol).final_states.reshape(-1, 2)


def map_with_qutip(method: str, tol: float) -> Callable[[], np.ndarray]:
    terms = [[qutip.sigmaz() / 2, "d"], [qutip.sigmax(), "A*exp(-(t - 5)**2/4.5)"]]
    options = {"method": method, "atol": tol, "rtol": tol, "normalize_output": False}
    solver = qutip.SESolver(qutip.QobjEvo(terms, args={"d": 0.0, "A": 0.0}), options=options)
    points, up = [*product(DETUNINGS, AMPLITUDES)][:: _SAMPLED + 1], qutip.basis(2, 0)
    runs = (partial(solver.run, up, [0, 10], args={"d": d, "A": a}) for d, a in points)
    return partial(lambda runs: np.array([run().final_state.full()[:, 0] for run in runs]), [*runs])


def map_with_dynamiqs(method: str, tol: float) -> Callable[[], np.ndarray]:
    dq, jax = _dynamiqs()

    def solve(d: Any, a: Any) -> Any:
        pulse = dq.modulated(lambda t: a * jax.numpy.exp(-((t - 5) ** 2) / 4.5), dq.sigmax())
        h, steps = d[:, None, None, None] * dq.sigmaz() / 2 + pulse, getattr(dq.method, method)
        times = np.array([0.0, 10])
        return dq.sesolve(h, dq.basis(2, 0), times, method=steps(tol, tol)).final_state.to_jax()

    run = jax.jit(solve).lower(DETUNINGS, AMPLITUDES).compile()
    return lambda: np.asarray(run(DETUNINGS, AMPLITUDES)).reshape(-1, 2)


def race_map() -> Iterator[tuple[str, str, float, float]]:
    answer = map_with_qutip("vern9", 1e-13)()
    count = len(DETUNINGS) * len(AMPLITUDES)

    def error(states: np.ndarray) -> float:
        sample = states[:: _SAMPLED + 1] if len(states) == count else states
        return np.linalg.norm(sample - answer, axis=1).max()

    yield "qcm", "", *loosest(map_with_qcm, error, TARGET)[1:]
    peers: list[tuple[str, str, Solver, float]] = [
        ("QuTiP", m, partial(map_with_qutip, m), count / len(answer))
        for m in ("vern7", "vern9", "tsit5", "adams")
    ]
    peers += [("dynamiqs", m, partial(map_with_dynamiqs, m), 1) for m in ("Tsit5", "Dopri8")]
    for peer, method, solver, factor in peers:
        tol, seconds, reached = loosest(solver, error, 10 * TARGET)
        yield peer, f"{method}, {tol:.0e}", seconds * factor, reached


def shaped(name: str) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """A run and a gradient of a race's case, whose last term gets a B-spline of 20 zeros."""
    case, shape = CASES[name](), qcm.Parameter("u", np.zeros(20))
    spline, model = 1 + qcm.BSpline(*case.times, shape), case.model()
    if isinstance(model, qcm.Schrodinger1D):
        model = model.model_copy(update={"drives": [("x", spline * case.terms[-1][1])]})
    elif isinstance(model, qcm.RosenZener):
        model = model.model_copy(update={"f2": spline * case.terms[-1][1]})
    else:
        model = qcm.Hamiltonian(
            terms=[*model.terms[:-1], (case.terms[-1][0], spline * case.terms[-1][1])]
        )
    problem, cost = (model, case.state, case.times), qcm.Infidelity(case.state)
    return partial(qcm.propagate, *problem), partial(qcm.gradient, *problem, cost)


def runs_in_a_gradient(name: str) -> list[str]:
    calls = shaped(name)
    run, both = np.min([[fastest(lambda c=c: c, 0.3)[0] for c in calls] for _ in range(2)], axis=0)
    return [name, duration(both), ratio(both / run)]


def main(wanted: str = "") -> None:
    races = {"map": race_map} | {
        case.__name__: lambda case=case: race_gradient(case()) for case in (cnot, fock, morse)
    }
    print_race({name: race for name, race in races.items() if wanted in name})
    names = (name for name in CASES if wanted in f"runs {name}" and not name.startswith("rz-50-"))
    print("\n" + table(["case", "gradient", "over a run"], [*map(runs_in_a_gradient, names)]))


if __name__ == "__main__":
    run_on_one_core(main)
