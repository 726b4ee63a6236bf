"""Arguments and results."""

import pickle
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import qcm
from benchmarks import cases
from qcm.engine import progress
from qcm.engine.run import Run
from qcm.stepping.options import Options
from tests.helpers import UP, X, Y, Z

TIMES = np.linspace(0, 2, 5)


def test_observables():
    functions = {"both": lambda t, state: [t, abs(state[0])]}
    result = qcm.propagate(
        [X], UP, TIMES, observables={"z": Z, "lower": (X + 1j * Y) / 2, **functions}
    )
    assert result.expect["z"].dtype == float
    assert result.expect["z"] == pytest.approx(np.cos(2 * TIMES), abs=2e-8)
    assert result.expect["lower"] == pytest.approx(-0.5j * np.sin(2 * TIMES), abs=2e-8)
    assert result.expect["both"] == pytest.approx(
        np.column_stack([TIMES, abs(np.cos(TIMES))]), abs=1e-8
    )


def test_columns_are_states():
    state = np.array([[1.0, 0, 3], [0, 1, 4]])
    result = qcm.propagate([X], state, TIMES, observables={"z": Z})
    assert result.states.shape == (5, 2, 3)
    assert result.expect["z"] == pytest.approx(np.outer(np.cos(2 * TIMES), [1, -1, -7]), abs=1e-6)


def test_nothing_outside_can_change_a_run():
    def spoil(t, state):
        state[:] = 0
        return t

    state = UP + 0j
    result = qcm.propagate([X], state, TIMES, observables={"t": spoil})
    assert np.array_equal(state, UP)
    assert np.array_equal(result.states[0], UP)
    assert result.states[:, 0] == pytest.approx(np.cos(TIMES), abs=1e-8)


def test_result():
    result = qcm.propagate(qcm.RosenZener(k=2), np.eye(4)[0], TIMES, dt=0.1, store="final")
    assert result.states is None
    assert result.error_estimate is None
    assert result.complete
    assert set(result.stats) == {"method", "solver", "steps", "maps", "seconds", "rows"}
    assert repr(result).startswith("<Result: 5 times from 0 to 2, state (4,), 20 steps of cay13_6")
    assert np.array_equal(pickle.loads(pickle.dumps(result)).final_state, result.final_state)


@pytest.mark.parametrize(
    "steps", [{}, {"dt": 0.1}, {"method": "cf4"}, {"method": "mag6", "dt": 0.1}]
)
def test_zeros(steps):
    assert np.allclose(qcm.propagate([0 * X], UP, TIMES, **steps).states, UP, rtol=0, atol=1e-15)
    assert not qcm.propagate([(X, "t")], 0 * UP, TIMES, **steps).states.any()


@pytest.mark.parametrize("steps", [{"tol": 1e-3}, {"dt": 1}])
def test_memory_does_not_grow_with_outputs_or_steps(steps):
    case = cases.lattice(20_000)
    model, peaks = case.model(), []
    for outputs in (3, 120, 500):
        tracemalloc.start()
        qcm.propagate(
            model, case.state, np.linspace(0, 0.1, outputs), store="final", method="cay1_2", **steps
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_drift_warning_names_the_time():
    model = [(cases.lattice(30).terms[1][0], qcm.Piecewise([1, 9], [1]))]
    with pytest.warns(qcm.DriftWarning, match="at t = 500") as caught:
        qcm.propagate(model, np.eye(30)[0], [0, 500, 600], dt=0.01, drift_limit=1e-18)
    assert len(caught) == 1


def test_progress(capsys, monkeypatch):
    qcm.propagate([X], UP, TIMES)
    assert not capsys.readouterr().err
    qcm.propagate([X], UP, TIMES, progress=True)
    assert "100%" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_PATIENCE", 1e9)
    qcm.propagate([X], UP, TIMES)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    qcm.propagate([X], UP, TIMES)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("options", [Options(dt=1e-3), Options(tol=1e-9)])
def test_a_long_run_comes_in_short_legs(options):
    case = cases.lattice(10_000)
    run = Run(case.model(), case.state, [0, 1000], options)
    batches = run.batches()
    next(batches), next(batches)
    assert 0 < run.stepper.position.maps * 10_000 < 2e8  # rows: under a second at 5 ns each


def test_ctrl_c_ends_an_endless_run():
    script = """
import signal, numpy as np, qcm
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
model = qcm.Tridiagonal(diagonal=[(np.arange(5000), "sin(t)")], off_diagonal=[np.ones(4999)])
stepper = qcm.Propagator(model, np.ones(5000), dt=0.01)
stepper.advance(0.01)
print(flush=True)
stepper.advance(1e9)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=-1, stderr=-1) as process:
        process.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.5)
        process.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state": np.ones(3)}, r"state: expected shape \(2,\).*got \(3,\)"),
        ({"state": [1, np.nan]}, r"state: .*NaN.*index \[1\]"),
        ({"state": "up"}, "state: expected numbers"),
        ({"times": [0, 1, 0.5]}, r"change direction from times\[1\] = 1 to times\[2\] = 0.5"),
        ({"times": []}, "times: expected at least"),
        ({"times": 3}, "times: expected a one-dimensional"),
        ({"times": [0, np.inf]}, "times: expected finite"),
        ({"method": "rk4"}, "cay13_6.*split6; got 'rk4'"),
        ({"tol": 1e-6, "dt": 0.1}, "tol or dt, got both"),
        ({"dt": 0}, "dt: expected a positive"),
        ({"dt": 1e-300}, "dt: .* steps"),
        ({"tol": np.nan}, "tol: expected finite"),
        ({"max_step": -1}, "max_step: expected a positive"),
        ({"store": "none"}, "store: expected"),
        ({"overwrite": True}, "applies to archive"),
        ({"quadrature": "gauss"}, "expected a qcm.Quadrature"),
        ({"observables": [Z]}, "observables: expected a dict"),
        ({"observables": {"n": np.eye(3)}}, r"'n': expected shape \(2, 2\), got \(3, 3\)"),
        ({"observables": {"n": lambda t, state: "text"}}, "'n': expected numbers"),
        ({"model": [X, np.cos]}, r"term 1 .* write a coefficient as \(operator, f\)"),
        ({"model": [X, lambda t: np.eye(3)]}, r"term 1 at t = .*\(2, 2\), got \(3, 3\)"),
        (
            {"model": [(X, qcm.Sampled([0, 1.99], [1, 1], "hold"))], "dt": 0.5},
            "term 0.*cover 0 to 1.99",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        qcm.propagate(**{"model": [X], "state": UP, "times": TIMES, **changes})


def test_requests_too_large_for_memory():
    model = qcm.RosenZener(k=300_000)
    with pytest.raises(ValueError, match=r'GiB of memory.*store="final"'):
        qcm.propagate(model, np.ones(model.dim), np.arange(10**6))
    with pytest.raises(ValueError, match="propagator of dimension 600000 would take"):
        qcm.propagator(model, (0, 1))
