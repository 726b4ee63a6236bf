"""The integrator "qcm": what it keeps, what it notices, and the solvers that it serves."""

import math
import pickle
import warnings

import numpy as np
import pytest
import qutip

import qcm.qutip
from qcm.engine.stepper import Stepper
from qcm.equations.system import System
from qcm.linalg.series.powers import Powers

X, Y, Z, UP = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.basis(2, 0)
OURS = {"method": "qcm", "normalize_output": False}
TIGHT = {
    "method": "dop853",
    "nsteps": 10**5,
    "atol": 1e-13,
    "rtol": 1e-12,
    "normalize_output": False,
}


def distance(a, b):
    return np.linalg.norm((a - b).full(), 2)


def calls_of(monkeypatch, kind, name):
    calls, original = [], getattr(kind, name)
    monkeypatch.setattr(kind, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


@pytest.mark.parametrize("drive", ["a*cos(3*t)", lambda t, a: a * np.cos(3 * t)])
@pytest.mark.parametrize("c_ops", [None, [0.4 * qutip.sigmam()]], ids=["closed", "open"])
@pytest.mark.filterwarnings("ignore:`cython`")
def test_the_model_is_kept_across_restarts_and_new_args(monkeypatch, drive, c_ops):
    def walk(options):
        h = qutip.QobjEvo([0.7 * Z, [X, drive]], args={"a": 1.0})
        solver = (
            qutip.MESolver(h, c_ops, options=options)
            if c_ops
            else qutip.SESolver(h, options=options)
        )
        states = [solver.run(UP, [0, 1]).final_state]
        for start in (0.0, 0.5):
            solver.start(UP, start)
            states += [solver.step(start + k / 4, args={"a": 1 + k // 3}) for k in range(1, 9)]
        return [*states, solver.run(UP, [0, 2], args={"a": -1.0}).final_state]

    built = calls_of(monkeypatch, System, "__init__")
    assert max(map(distance, walk(OURS), walk(TIGHT))) < 1e-8
    # A function is traced into a second equation, and that again for each new value.
    assert len(built) == 1 or callable(drive)


def test_args_that_change_the_kind_of_the_equation():
    def walk(options):
        h = qutip.QobjEvo([Z, [X, lambda t, a: a * np.cos(t)]], args={"a": 1.0})
        solver = qutip.SESolver(h, options=options)
        solver.start(UP, 0)
        return [solver.step(k + 1.0, args={"a": a}) for k, a in enumerate([0.0, 2.0, 0.2j, 1.0])]

    assert max(map(distance, walk(OURS), walk(TIGHT))) < 1e-7


def test_a_replaced_part_is_noticed():
    solver = qutip.SESolver(X, options=OURS)
    solver.start(UP, 0)
    for t in np.linspace(0.1, 1, 10):
        solver.step(t)
    solver.rhs += -1j * Z
    assert distance(solver.step(1.1), (-0.1j * (X + Z)).expm() * (-1j * X).expm() * UP) < 1e-8


@pytest.mark.parametrize("levels", [2, 5])
def test_a_constant_generator_costs_one_exponential(monkeypatch, levels):
    a = qutip.destroy(levels)
    liouvillian = qutip.liouvillian(0.731 * (a + a.dag()), [0.3 * a])
    solver, made = (
        qutip.MESolver(liouvillian, options=OURS),
        calls_of(monkeypatch, Powers, "__init__"),
    )
    for k, times in enumerate([np.arange(1, 40) / 8, [0.3, 0.7, 2.0], [1.7], [0.11, 3.0]]):
        solver.start(rho := qutip.fock_dm(levels, k % 2), 0)
        last = [solver.step(t) for t in times][-1]
        assert distance(last, (liouvillian * times[-1]).expm()(rho)) < 1e-8
    assert len(made) == 1


@pytest.mark.parametrize("levels", [2, 3, 7])
@pytest.mark.parametrize("sign", [1, -1])
def test_even_steps_are_taken_together(monkeypatch, levels, sign):
    jx, _, jz = qutip.jmat((levels - 1) / 2)
    h = qutip.QobjEvo([jz * jz / levels, [jx, lambda t: np.sin(2 * t)]])
    times = sign * np.r_[np.linspace(0, 5, 101), 5.0, 5.013, np.linspace(5.1, 6, 10), 5.5]
    solver, calls = qutip.SESolver(h, options=OURS), calls_of(monkeypatch, Stepper, "further")
    solver.start(start := qutip.basis(levels, 0), 0)
    states = [(t, solver.step(t)) for t in times]
    for t, state in states[1:100:9] + states[100:]:
        assert distance(state, qutip.sesolve(h, start, [0, t], options=TIGHT).final_state) < 1e-8
    assert len(calls) < 12


@pytest.mark.parametrize("as_operator", [False, True])
def test_a_closure_that_changes_between_even_steps(as_operator):
    knob = {"rate": 1.0}
    h = qutip.QobjEvo((lambda t: knob["rate"] * X) if as_operator else [X, lambda t: knob["rate"]])
    solver, angle = qutip.SESolver(h, options=OURS), 0.0
    solver.start(UP, 0)
    for k in range(1, 40):
        knob["rate"] = 1.0 + k // 7
        angle += knob["rate"] / 10
        assert distance(solver.step(k / 10), (-1j * angle * X).expm() * UP) < 1e-8


def test_nothing_past_the_last_step_matters():
    seen = []

    def logged(t):
        seen.append(np.max(t))
        return math.cos(t)

    def lossy_later(t):
        return np.cos(t) + (1j if t > 1.01 else 0)

    for drive in (logged, lossy_later, lambda t: np.cos(t) + 0 * np.sqrt(1.01 - t)):
        solver = qutip.SESolver(qutip.QobjEvo([X, drive]), options=OURS | {"resolution": 0.1})
        solver.start(UP, 0)
        last = [solver.step(k / 10) for k in range(1, 11)][-1]
        assert distance(last, (-1j * math.sin(1) * X).expm() * UP) < 1e-8
    assert max(seen) <= 1


def test_a_master_equation_may_go_backwards():
    solver = qutip.MESolver(X, [0.3 * qutip.sigmam()], options=OURS)
    solver.start(UP.proj(), 0)
    solver.step(1.0)
    assert distance(solver.step(0.0), UP.proj()) < 1e-7


def test_a_solver_that_has_stepped_can_be_pickled():
    solver = qutip.SESolver(X, options=OURS)
    solver.start(UP, 0)
    for k in range(1, 6):
        solver.step(k / 10)
    assert distance(pickle.loads(pickle.dumps(solver)).step(0.6), (-0.6j * X).expm() * UP) < 1e-8


@pytest.mark.parametrize("cutoff", [0.1, -1])
@pytest.mark.parametrize("is_driven", [False, True])
def test_bloch_redfield(cutoff, is_driven):
    h = qutip.QobjEvo([Z + 0.3 * X, [X, lambda t: 0.2 * np.sin(t)]]) if is_driven else Z + 0.3 * X
    bath = [(X, lambda w: 0.1 * w * (w > 0))]
    ours, default, tight = (
        qutip.brmesolve(h, UP, np.linspace(0, 2, 5), bath, sec_cutoff=cutoff, options=o).states
        for o in (OURS | {"resolution": 0.2}, {}, TIGHT)
    )
    assert max(map(distance, ours, default)) < 1e-4
    assert max(map(distance, ours, tight)) < 1e-8


def test_floquet_markov():
    h = qutip.QobjEvo([Z, [X, lambda t: 0.5 * np.sin(2.2 * t)]])
    basis, bath = qutip.FloquetBasis(h, 2 * np.pi / 2.2), lambda w: 0.02 * w * (w > 0)
    stored = {"store_floquet_states": True, "progress_bar": ""}
    ours, default, tight = (
        qutip.fmmesolve(basis, UP, np.linspace(0, 9, 5), [X], spectra_cb=[bath], options=o | stored)
        for o in (OURS, {}, TIGHT)
    )
    assert ours.stats["method"] == "qcm"
    assert max(map(distance, ours.states, default.states)) < 1e-4
    # The way back from the Floquet basis has only the accuracy of QuTiP's default.
    assert max(map(distance, ours.floquet_states, tight.floquet_states)) < 1e-8


@pytest.mark.parametrize("place", ["H", "c_ops"])
def test_matrix_form_with_products_of_functions(place):
    """QuTiP misplaces a complex factor on the adjoint of such a product."""
    F = qutip.QobjEvo(lambda t: np.exp(-1j * t) * qutip.sigmam() + 0.3 * t * Y)
    H, c_op = (Z * F + (Z * F).dag(), qutip.QobjEvo(0.4 * X)) if place == "H" else (Z + 0 * F, F)
    times = [0, 1.5]
    by_samples = qutip.QobjEvo(lambda t: qutip.liouvillian(H(t), [c_op(t)]))
    true = qutip.mesolve(by_samples, UP, times, options=TIGHT).final_state
    inside = qutip.mesolve(H, UP, times, [c_op], options=OURS | {"matrix_form": True})
    assert distance(inside.final_state, true) < 1e-8
    assert distance(qcm.qutip.mesolve(H, UP, times, [c_op]).final_state, true) < 1e-8


@pytest.mark.parametrize(("levels", "layer"), [(2, "dense"), (60, "csr"), (60, "dia")])
def test_entries_that_are_overwritten_between_runs_count(levels, layer):
    h, ket = qutip.num(levels, dtype=layer), qutip.basis(levels, 1)
    solver = qutip.SESolver(h, options={"method": "qcm"})
    solver.run(ket, [0, 1])
    data = solver.rhs.to_list()[0].data
    entries = data.as_ndarray() if layer == "dense" else data.as_scipy().data
    entries *= 2
    assert distance(solver.run(ket, [0, 1]).final_state, np.exp(-2j) * ket) < 1e-10
    entries *= 2
    solver.start(ket, 0)
    assert distance(solver.step(1), np.exp(-4j) * ket) < 1e-10


def test_math_is_traced_in_both_of_qutips_styles():
    def pulse(t, width):
        return math.exp(-(((t - 37.1) / width) ** 2)) / width

    for function in (pulse, lambda t, args: pulse(t, args["width"])):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            h = qutip.QobjEvo([0 * Z, [X, function]], args={"width": 1e-4})
        result = qutip.sesolve(h, UP, [0, 100], options={"method": "qcm"})
        assert distance(result.final_state, (-1j * math.sqrt(math.pi) * X).expm() * UP) < 1e-8
