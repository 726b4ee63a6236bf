"""The kept samples of the rarer kinds of sweeps and trajectories open, and resume.

Each function makes the call that wrote `NAME.h5` and, until it was stopped, `stopped-NAME.h5`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import qcm
from tests.helpers import UP, X, Z

KEPT = Path(__file__).parents[1] / "data" / "format-3"
LOWER, EXCITED = np.array([[0, 1], [0, 0]]), np.diag([0, 1])
RATES, ANGLES = np.array([0.5, 1, 2]), np.linspace(0, 1, 40)


def single_steady_state(**options):
    atom = qcm.Lindblad(hamiltonian=[X / 2], jumps=[LOWER])
    return qcm.sweep(atom, None, "steady", {}, observables={"n": EXCITED}, **options)


def periodic_steady_sweep(**options):
    """An atom is pumped at the rate 1 for half of each period, and decays in the other half."""
    decay = qcm.Expression("sqrt(g)*(t % 2 >= 1)", {"g": qcm.Parameter("g", 1)})
    atom = qcm.Lindblad(hamiltonian=[Z], jumps=[(LOWER.T, "t % 2 < 1"), (LOWER, decay)])
    over, observables = {"g": RATES}, {"n": EXCITED}
    return qcm.sweep(atom, UP, "steady", over, observables=observables, period=2, **options)


def sweep_over_arrays(**options):
    """An axis of more than 32 arrays is stored as one array."""
    over = {"h": [angle * X for angle in ANGLES]}
    return qcm.sweep(lambda h: [h], UP, [0, 1], over, observables={"n": EXCITED}, **options)


PUMPED = 1 - np.exp(-1)
SWEEPS = {
    "single-steady-state": (single_steady_state, np.array([1 / 3]), 0),
    "periodic-steady-sweep": (periodic_steady_sweep, PUMPED / (np.exp(RATES) - np.exp(-1)), 2),
    "sweep-over-arrays": (sweep_over_arrays, np.sin(ANGLES) ** 2, 2),
}


@pytest.mark.parametrize("prefix", ["", "stopped-"])
@pytest.mark.parametrize("name", SWEEPS)
def test_sweeps(tmp_path, monkeypatch, name, prefix):
    monkeypatch.setattr("qcm.studies.executors.may_start_processes", lambda: False)
    call, exact, done = SWEEPS[name]
    path = shutil.copy(KEPT / f"{prefix}{name}.h5", tmp_path)
    stored, done = qcm.load(path), done if prefix else len(exact)
    before = stored.expect["n"][..., -1].ravel() if done else np.zeros(0)
    assert stored.complete == (not prefix) and np.isnan(before[done:]).all()
    assert before[:done] == pytest.approx(exact[:done], abs=1e-7)

    assert call(archive=path).complete
    after = qcm.load(path).expect["n"][..., -1].ravel()
    assert after == pytest.approx(exact, abs=1e-7) and np.array_equal(after[:done], before[:done])


DECAYING = qcm.Lindblad(hamiltonian=[(Z, lambda t: 1 + t)], jumps=[LOWER])


def mixed_trajectories(**options):
    """They start from a density matrix, hold a Python function, and are not kept one by one."""
    problem = DECAYING, np.diag([0.25, 0.75]), [0, 1, 2]
    return qcm.trajectories(*problem, 24, 7, observables={"n": EXCITED}, **options)


@pytest.mark.parametrize(("prefix", "done"), [("", 24), ("stopped-", 16)])
def test_trajectories(tmp_path, prefix, done):
    path = shutil.copy(KEPT / f"{prefix}mixed-trajectories.h5", tmp_path)
    stored, fresh = qcm.load(path), mixed_trajectories()
    assert (stored.count, stored.complete, stored.each) == (done, not prefix, None)
    for result in (stored, qcm.resume(path, DECAYING)):
        for ours, theirs in zip(result.jumps, fresh.jumps[: result.count], strict=True):
            assert ours.times == pytest.approx(theirs.times, abs=1e-5)
    assert qcm.load(path).expect["n"] == pytest.approx(fresh.expect["n"], abs=1e-6)
