import os
import subprocess
import sys

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest

import qcm
from qcm import Parameter
from tests.helpers import UP, X, Y, Z, integrate

DOWN = qcm.Infidelity([0, 1])


def qubit(scale=1.0, start=0.2, limit=None):
    """`scale` is the unit of frequency."""
    bounds = () if limit is None else (-limit * scale, limit * scale)
    values = Parameter("u", scale * start * np.array([1, 0.5, 1, 0.2]), *bounds)
    pulse = qcm.BSpline(0, 4 / scale, values)
    return qcm.Hamiltonian(terms=[(Z, Parameter("d", 0.3 * scale)), (X, pulse)])


def infidelity(model, end=4):
    return 1 - abs(integrate(lambda t: model.generator(t).toarray(), UP, [0, end])[-1, 1]) ** 2


@pytest.mark.parametrize("scale", [1, 3e10, 1e-7])
def test_it_reaches_the_goal_in_any_units(scale):
    best = qcm.optimize(qubit(scale), UP, (0, 4 / scale), DOWN, free="u", goal=1e-7)
    assert best.message == "reached the goal of 1e-07" and best.complete
    assert len(best.history) < 30 and best.history[-1] == best.value <= 1e-7
    assert best.parameters["d"] == 0.3 * scale
    plain = qubit().with_parameters(u=best.parameters["u"] / scale)
    assert infidelity(plain) == pytest.approx(best.value, abs=1e-9)


def test_a_bound_holds_exactly():
    """The best is the largest area: sin²(0.3·4·4/6)."""
    best = qcm.optimize(qubit(limit=0.3).with_parameters(d=0), UP, (0, 4), DOWN, free=["u"])
    assert best.parameters["u"].tolist() == [0.3] * 4
    assert best.value == pytest.approx(np.cos(0.8) ** 2, abs=1e-8)
    assert best.message.startswith("converged") and "within the bounds" in best.message


def test_a_stationary_start_is_named():
    best = qcm.optimize(qubit(start=0), UP, (0, 4), DOWN)
    assert best.message.startswith("the start is a stationary point")
    assert best.history.tolist() == [best.value] == [1]


def test_a_wrong_gradient_is_not_called_convergence():
    wrong = qcm.Objective(lambda x: (abs(x[0]) ** 2, -2 * x * UP))
    assert qcm.optimize(qubit(), UP, (0, 4), wrong).message.startswith("stalled")


@pytest.mark.parametrize("start", [0.05, 1e-3, 1e-8])
@pytest.mark.parametrize("cost", [DOWN, qcm.Expectation(np.diag([1, 0]))])
def test_it_converges_on_the_nearest_optimum(start, cost):
    """Both ends are then eigenstates of the detuning's term, and the second adjoint vanishes."""
    best = qcm.optimize(qubit(start=start), UP, (0, 4), cost)
    assert best.message.startswith("converged") and best.value < 1e-11
    assert abs(best.parameters["u"].sum()) * 4 / 6 < np.pi  # The next flip has the area 3π/2.
    assert abs(best.parameters["d"]) < 1
    assert not qcm.optimize(best.model, UP, (0, 4), cost).message.startswith("stalled")


def test_the_limit_of_iterations():
    best = qcm.optimize(qubit(), UP, (0, 4), DOWN, iterations=2)
    assert best.message == "stopped at the limit of 2 iterations" and len(best.history) == 3
    assert best.value == pytest.approx(infidelity(best.model), abs=2e-8)


def test_a_width_stays_positive_and_a_pulse_can_move():
    pulse = qcm.Gaussian(3, Parameter("center", 2), Parameter("width", 0.15))
    best = qcm.optimize(
        [0.5 * Z, (X, pulse)], UP, (0, 4), qcm.Infidelity([0.995, 0.09987492177719j])
    )
    assert best.value < 1e-9 and 0 < best.parameters["width"] < 0.02


def test_an_ensemble_is_averaged():
    ensemble = {"d": [-0.3, 0.5]}
    best = qcm.optimize(qubit(), UP, (0, 4), DOWN, ensemble=ensemble, iterations=8)
    members = [infidelity(best.model.with_parameters(d=d)) for d in ensemble["d"]]
    assert best.value == pytest.approx(np.mean(members), abs=2e-8)
    assert best.value < best.history[0] / 10 and best.parameters["d"] == 0.3


def test_an_open_system():
    """Only decay can reach the pure ground state from the mixed one."""
    model = qcm.Lindblad(hamiltonian=[Z, (Y, Parameter("f", 1))], jumps=[np.eye(2, k=-1)])
    best = qcm.optimize(model, np.eye(2) / 2, (0, 20), DOWN)
    assert best.value < 1e-7 and abs(best.parameters["f"]) < 1e-3


class Counted:
    """The infidelity, until it is called once too often."""

    def __init__(self, most=None, then=None):
        self.calls, self._most, self._then = 0, most, then

    def __call__(self, x):
        self.calls += 1
        if self.calls == self._most:
            self._then()
        return 1 - abs(x[1]) ** 2, -2 * x * [0, 1]


def interrupt():
    raise KeyboardInterrupt


def test_ctrl_c_keeps_the_best_and_the_same_call_goes_on(tmp_path):
    problem, options = (qubit(), UP, (0, 4)), {"archive": tmp_path / "a.h5", "free": "u"}
    first = qcm.optimize(*problem, qcm.Objective(Counted(12, interrupt)), **options)
    assert first.message == "interrupted by Ctrl-C" and not first.complete
    assert first.history[0] > first.value == pytest.approx(infidelity(first.model), abs=2e-8)
    assert qcm.load(options["archive"]).model == first.model
    with pytest.raises(ValueError, match="objective's Python function"):
        qcm.resume(options["archive"])
    second = qcm.optimize(*problem, qcm.Objective(Counted()), **options)
    assert second.value < 1e-10 and second.complete
    assert second.history[: len(first.history)].tolist() == first.history.tolist()
    with pytest.raises(ValueError, match="another optimisation"):
        qcm.optimize(*problem, qcm.Objective(lambda x: (0.5, x)), **options)


def test_an_archive_follows_a_corrected_history(tmp_path, monkeypatch):
    def run(search, history, goal, iterations, observe):
        for value in (0.8, 0.6):
            history.append(value)
            observe()
            history[-1] += 0.05
        raise KeyboardInterrupt

    monkeypatch.setattr("qcm.studies.search.Search.run", run)
    monkeypatch.setattr("qcm.archive.searches._INTERVAL", -1)
    found = qcm.optimize(qubit(), UP, (0, 4), qcm.Infidelity([0, 1]), archive=tmp_path / "a.h5")
    assert qcm.load(tmp_path / "a.h5").history == pytest.approx([found.history[0], 0.85, 0.65])


def test_after_a_kill(tmp_path):
    script = """
import os, sys, qcm
from qcm.archive import searches
from qcm.engine.progress import Progress
from tests.studies.test_optimize import DOWN, UP, qubit
searches._INTERVAL = 0
Progress.show = lambda self, fraction, note: fraction > 2.5 / 500 and os._exit(9)
qcm.optimize(qubit(), UP, (0, 4), DOWN, goal=1e-9, ensemble={"d": [0.3]}, archive=sys.argv[1])"""
    path, root = tmp_path / "a.h5", os.path.dirname(os.path.dirname(qcm.__file__))
    assert subprocess.run([sys.executable, "-c", script, path], cwd=root).returncode == 9
    stopped = qcm.load(path)
    assert not stopped.complete and len(stopped.history) == 4
    assert stopped.value == pytest.approx(infidelity(stopped.model), abs=1e-6)
    done = qcm.resume(path)
    assert done.value <= 1e-9 and done.history[:4].tolist() == stopped.history.tolist()
    with h5py.File(path) as file:
        assert file["parameters/u"][()].tolist() == done.parameters["u"].tolist()


def test_a_finished_archive(tmp_path):
    problem, path = (qubit(), UP, (0, 4), DOWN + 1e-3 * qcm.Penalty("u", 1)), tmp_path / "a.h5"
    short = qcm.optimize(*problem, iterations=1)
    short.save(path)
    loaded = qcm.optimize(*problem, iterations=1, archive=path)
    assert (loaded.model, loaded.value, loaded.message) == (short.model, short.value, short.message)
    assert len(qcm.optimize(*problem, iterations=3, archive=path).history) == 4
    for changes in ({"tol": 1e-6}, {"free": "u"}, {"ensemble": {"d": [0.3]}}):
        with pytest.raises(ValueError, match="another optimisation"):
            qcm.optimize(*problem, archive=path, **changes)
    with h5py.File(path, "a") as file:
        file.attrs["note"] = "keep"
    with pytest.raises(ValueError, match="would lose what was added"):
        qcm.optimize(*problem, archive=path)
    with pytest.raises(ValueError, match="expected a sweep, but it holds an optimisation"):
        qcm.sweep(*problem[:3], {"d": [1]}, archive=path)


def test_the_bar_and_the_plot(capsys):
    best = qcm.optimize(qubit(), UP, (0, 4), DOWN, iterations=3, progress=True)
    assert "value " in capsys.readouterr().err
    pulses, convergence = best.plot().figure.axes
    t, values = pulses.lines[0].get_data()
    assert values == pytest.approx(best.model.terms[1][1](t))
    assert convergence.lines[0].get_ydata().tolist() == best.history.tolist()
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["v"]}, "free: unknown parameter 'v'; the model has 'd', 'u'"),
        ({"ensemble": {"v": [1]}}, "ensemble: unknown parameter 'v'"),
        ({"ensemble": {"d": 1}}, r"ensemble\['d'\]: expected a list"),
        ({"ensemble": {"d": [1]}, "free": ["d"]}, "is in the ensemble"),
        ({"free": []}, "no parameter is left"),
        ({"iterations": 2.5}, "whole number"),
        ({"goal": "low"}, "goal: expected numbers"),
        ({"overwrite": True}, "applies to archive"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        qcm.optimize(qubit(), UP, (0, 4), DOWN, **options)


@pytest.mark.parametrize("call", [qcm.gradient, qcm.optimize])
@pytest.mark.parametrize("model", [[X], [(X, qcm.Parameter("a", 1))]])
@pytest.mark.parametrize("end", [qcm.Parameter("T", 2), 2 * qcm.Parameter("T", 1)])
def test_a_parameter_as_the_duration_is_refused_with_the_remedy(call, model, end):
    with pytest.raises(ValueError, match=r"span: .*To vary the duration"):
        call(model, [1, 0], (0, end), qcm.Infidelity([0, 1]))
