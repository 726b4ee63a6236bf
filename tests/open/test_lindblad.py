"""Open models through the rest of the product, and their bad input."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
from typer.testing import CliRunner

import qcm
import qcm.qutip
from qcm.cli import app
from qcm.engine.monitor import Alarms
from qcm.equations.drift import TraceDrift
from qcm.modelfile.problem import read_problem
from qcm.stepping.options import Options
from tests.helpers import X, Y, Z

LOWER = np.array([[0.0, 1], [0, 0]])
RHO = np.array([[0.3, 0.2j], [-0.2j, 0.7]])
TIMES = np.linspace(0, 2, 5)
MODEL = qcm.Lindblad(hamiltonian=[Z, (X, "cos(t)")], jumps=[0.3 * Z, (LOWER, "t")])


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_observables_are_traces():
    timed = qutip.QobjEvo([qutip.sigmay(), lambda t: t])
    forms = {
        "y": (Y, lambda t: Y),
        "lower": (LOWER, lambda t: LOWER),
        "terms": ([Z, (Y, "t")], lambda t: Z + t * Y),
        "varying": ([lambda t: t * LOWER], lambda t: t * LOWER),
        "qobjevo": (timed, lambda t: t * Y),
        "model": (MODEL, lambda t: Z + np.cos(t) * X),
        "function": (lambda t, rho: rho[1, 0], lambda t: LOWER),
    }
    result = qcm.propagate(MODEL, RHO, TIMES, observables={k: v[0] for k, v in forms.items()})
    for name, (_, matrix) in forms.items():
        traces = [np.trace(matrix(t) @ rho) for t, rho in zip(TIMES, result.states, strict=True)]
        assert result.expect[name] == pytest.approx(np.array(traces), abs=1e-14), name
    assert all(np.isrealobj(result.expect[name]) for name in ("y", "terms", "model"))


def test_a_packet_on_a_grid():
    grid = qcm.Schrodinger1D(x_min=-8, x_max=8, points=32, accuracy="spectral", boundary="periodic")
    model = qcm.Lindblad(hamiltonian=grid, jumps=[0.2 * grid.position])
    observables = {"p": grid.momentum, "E": model}
    result = qcm.propagate(model, grid.gaussian(-1, 1, 1), [0, 0.5, 1], observables=observables)
    assert result.expect["p"] == pytest.approx(1, abs=1e-6)
    assert np.diff(result.expect["E"]) == pytest.approx(0.5 * 0.2**2 / 2, abs=1e-5)  # It heats.
    (line,) = result.plot(time=1).lines
    assert line.get_ydata() == pytest.approx(result.final_state.diagonal().real / 0.5)


def test_drift_is_the_change_of_the_trace():
    drift = TraceDrift(2 * RHO.reshape(1, 4), 2, 1.0)(np.array([[[1, 5, 5, 0.9]]]))
    assert drift == pytest.approx([0.05])
    with pytest.warns(qcm.DriftWarning):
        Alarms(Options(), MODEL).check_drift(np.zeros(1), drift)


def test_fixed_steps_that_diverge_warn():
    model = qcm.Lindblad(hamiltonian=[Z], jumps=[9 * LOWER])
    with pytest.warns(qcm.AccuracyWarning, match="dt = 0.1 is too long"):
        qcm.propagate(model, RHO, [0, 0.2], dt=0.1)
    with pytest.warns(qcm.AccuracyWarning, match="too long"):
        qcm.Propagator(model, RHO, dt=0.1).advance(0.2)


def test_archives_keep_the_model():
    model = qcm.Lindblad(hamiltonian=[np.eye(4)], jumps=[qutip.sigmam() & qutip.qeye(2)])
    result = qcm.propagate(model, np.eye(4) / 4, TIMES, archive="a.h5")
    loaded = qcm.load("a.h5")
    assert loaded.model == model == pickle.loads(pickle.dumps(model))
    assert loaded.dims == (2, 2)
    assert np.array_equal(loaded.states, result.states)
    whole = qcm.propagator(MODEL, (0, 2), archive="u.h5")
    assert np.array_equal(qcm.load("u.h5").final_state, whole)


@pytest.mark.parametrize("options", [{"dt": 1e-4}, {"tol": 1e-8}])
def test_resume_checks_the_jumps(options):
    def model(size):
        return qcm.Lindblad(hamiltonian=[Z], jumps=[(LOWER, lambda t: size * np.cos(t))])

    def purity(t, rho):
        if t == 2 and is_interrupted:
            raise KeyboardInterrupt
        return np.vdot(rho, rho).real

    observables, is_interrupted = {"purity": purity, "terms": [(Y, "t")]}, True
    with pytest.raises(KeyboardInterrupt):
        qcm.propagate(model(1), RHO, TIMES, observables=observables, archive="a.h5", **options)
    is_interrupted = False
    assert not qcm.load("a.h5").complete
    with pytest.raises(ValueError, match="model is not the same"):
        qcm.resume("a.h5", model(1.001), observables=observables)
    result = qcm.resume("a.h5", model(1), observables=observables)
    excited = 0.7 * np.exp(-TIMES / 2 - np.sin(2 * TIMES) / 4)
    assert result.states[:, 1, 1] == pytest.approx(excited, abs=1e-8)


def test_sweeps():
    def model(rate):
        return qcm.Lindblad(hamiltonian=[Z], jumps=[(LOWER, rate**0.5)])

    observables, rates = {"excited": lambda t, rho: rho[1, 1].real}, np.array([0.5, 1, 2])
    for _ in range(2):  # The second checks the stored points.
        result = qcm.sweep(
            model, RHO, TIMES, {"rate": rates}, None, "s.h5", observables=observables
        )
        assert result.expect["excited"][:, -1] == pytest.approx(0.7 * np.exp(-2 * rates))
    assert result.plot(1).lines[0].get_ydata() == pytest.approx(0.7 * np.exp(-2 * rates))


def test_a_sweep_reaches_the_fields_of_the_hamiltonian():
    model = qcm.Lindblad(hamiltonian=qcm.RosenZener(k=1), jumps=[LOWER])
    result = qcm.sweep(model, RHO, TIMES, {"v0": [0, 1], "jumps": [[], [LOWER]]})
    assert np.allclose(result.final_states[0, 0], RHO)
    assert not np.allclose(result.final_states[1, 0], RHO)
    assert result.final_states[:, 1, 1, 1] == pytest.approx(0.7 * np.exp(-2))


def test_populations_are_the_diagonal():
    result = qcm.propagate(MODEL, RHO, TIMES)
    assert result.plot().lines[1].get_ydata() == pytest.approx(result.states[:, 1, 1].real)


def test_compare_and_convert():
    comparison = qcm.qutip.compare(MODEL, RHO, TIMES)
    assert comparison.distance < 1e-8
    assert comparison.qutip_drift < 1e-12
    assert np.allclose(qcm.qutip.to_qobjevo(MODEL)(0.7).full(), MODEL.generator(0.7).toarray())


def test_a_model_file(tmp_path):
    (path := tmp_path / "m.toml").write_text("""
        times = [0, 1]
        state.eigenstate = 1
        observables = { top = { eigenstate = 1 }, energy = "energy", norm = "norm" }
        [model]
        kind = "lindblad"
        hamiltonian = [{ operator = [[0, "-1j"], ["1j", 0]] }]
        jumps = [{ operator = [[1, 0], [0, -1]], coefficient = 0.5 }]""")
    *problem, options = read_problem(path)
    finals = [values[-1] for values in qcm.propagate(*problem, **options).expect.values()]
    assert finals == pytest.approx([(1 + np.exp(-0.5)) / 2, np.exp(-0.5), 1])
    for command in ("run m.toml", "show runs/m.h5", "plot runs/m.h5", "compare m.toml"):
        assert CliRunner().invoke(app, command).exit_code == 0


WALLED = qcm.Schrodinger1D(x_min=0, x_max=1, points=2, potential=[np.inf, 0])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"jumps": [Z, np.eye(3)]}, r"jump 1: expected shape \(2, 2\)"),
        ({"jumps": [(Z, "nonsense(t)")]}, "coefficient of jump 0"),
        ({"jumps": [lambda t: t * Z]}, "jump 0: expected one fixed operator"),
        ({"jumps": [[(Z, "t"), lambda t: t * X]]}, "jump 0: expected one fixed operator"),
        ({"jumps": [(qutip.sigmax(), qutip.sigmaz())]}, "jump 0: expected an operator or"),
        ({"jumps": [Z, [X, (np.eye(3), "t")]]}, r"term 1 of jump 1: expected shape \(2, 2\)"),
        ({"jumps": [[X, (Z, "nonsense(t)")]]}, "coefficient of term 1 of jump 0"),
        ({"jumps": [X, Z], "rates": [1]}, "rates: expected one for each of the 2 jumps, got 1"),
        ({"jumps": [X], "rates": [1j]}, "rate 0: expected a real rate"),
        ({"jumps": [X], "rates": [X]}, "coefficient of rate 0"),
        ({"hamiltonian": WALLED, "jumps": [[Z, (LOWER, "t")]]}, "term 1 of jump 0.*into a wall"),
        ({"jumps": [qutip.spre(qutip.sigmax())]}, "jump 0: expected an operator on one space"),
        ({"jumps": 3}, "jumps: expected a list"),
        ({"hamiltonian": qutip.qeye([2, 3]), "jumps": [qutip.qeye([3, 2])]}, "jump 0.*dims"),
        ({"hamiltonian": [LOWER]}, "hamiltonian: .*Hermitian"),
        ({"hamiltonian": qcm.LinearSystem(terms=[Z])}, "no Hamiltonian"),
        ({"hamiltonian": WALLED, "jumps": [LOWER]}, "into a wall"),
    ],
)
def test_bad_models(fields, cause):
    with pytest.raises(ValueError, match=cause):
        qcm.Lindblad(**{"hamiltonian": [Z], **fields})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"state": LOWER}, "not Hermitian"),
        ({"state": np.diag([1.01, -0.01])}, "not positive.*-0.01"),
        ({"state": np.eye(3)}, r"shape \(2, 2\) or a ket"),
        ({"state": [np.nan, 1]}, "NaN"),
        ({"state": qutip.basis(2, 0).dag()}, "'bra'"),
        ({"model": qcm.Lindblad(hamiltonian=WALLED)}, "inside a wall"),
        ({"times": [1, 0]}, "only forwards"),
        ({"method": "split4"}, "cannot split the jumps"),
    ],
)
def test_bad_runs(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        qcm.propagate(**{"model": MODEL, "state": RHO, "times": TIMES, **arguments})


def test_nothing_steps_back():
    stepper = qcm.Propagator(MODEL, RHO)
    state = stepper.advance(1)
    with pytest.raises(ValueError, match="only forwards"):
        stepper.advance(0.5)
    assert np.array_equal(stepper.state, state)
    with pytest.raises(ValueError, match="only forwards"):
        qcm.propagator(MODEL, (1, 0))
