"""Runs that are archived as they go, stopped, and resumed."""

import errno
import os
import subprocess
import sys

import numpy as np
import pytest

import qcm
from benchmarks import kills
from qcm.archive import files, hdf5, journal, runs
from qcm.stepping import flow
from tests.helpers import UP, X, Z, distance, integrate

TIMES = np.linspace(0, 6, 25)
MODEL = qcm.Hamiltonian(terms=[Z, (X, "3*cos(2*t)")])


@pytest.fixture(autouse=True)
def short_legs(monkeypatch):
    monkeypatch.setattr(flow, "_FRAME_ENTRIES", 8)
    monkeypatch.setattr(runs, "_INTERVAL", 0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def stop(path, model=MODEL, state=UP, times=TIMES, after=3, **options):
    """Press Ctrl-C after some legs."""
    add, calls = runs.RunWriter.add, iter(range(after))

    def add_or_stop(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        add(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runs.RunWriter, "add", add_or_stop)
        qcm.propagate(model, state, times, archive=path, **options)


@pytest.mark.parametrize("after", [1, 3])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {}),
        (MODEL, {"times": TIMES[::-1].repeat(2), "store": "final", "method": "cf4"}),
        (MODEL, {"method": qcm.Scheme([[0.5], [0.5]]), "quadrature": qcm.Quadrature.lobatto(3)}),
        (qcm.RosenZener(k=3), {"breakpoints": [1.1, 4.3], "drift_limit": np.inf}),
        (qcm.LinearSystem(terms=[(X, "cos(t)")], form=Z), {}),
    ],
)
def test_fixed_steps_resume_bit_for_bit(path, model, options, after):
    options = {"times": TIMES, "dt": 0.07, "observables": {"1": np.eye(model.dim)}, **options}
    state = np.eye(model.dim)[:, :2]
    whole = qcm.propagate(model, state, **options)
    stop(path, model, state, after=after, **options)
    part = qcm.load(path)
    assert not part.complete
    assert 0 < len(part.times) < len(whole.times)
    assert np.array_equal(part.expect["1"], whole.expect["1"][: len(part.times)])
    for result in (qcm.resume(path), qcm.load(path), qcm.resume(path)):
        assert result.complete
        for name in ("states", "final_state", "drift"):
            np.testing.assert_array_equal(getattr(result, name), getattr(whole, name), strict=True)
        assert result.stats["steps"] == whole.stats["steps"]
    assert os.listdir(path.parent) == ["run.h5"]


@pytest.mark.parametrize("times", [np.linspace(0, 150, 25), [0, 150]])
def test_tol_holds_across_a_resume(path, times):
    stop(path, times=times, tol=1e-7, method="cay5_4")
    assert 0 < qcm.load(path).stats["steps"] < qcm.resume(path).stats["steps"]
    result = qcm.load(path)
    exact = integrate(lambda t: -1j * (Z + 3 * np.cos(2 * t) * X), UP, times)
    assert distance(result.states, exact) < result.error_estimate < 1e-7


def test_functions_are_asked_for_and_checked(path):
    def model(omega):
        return [Z, (X, lambda t: np.cos(omega * t))]

    def watch(level):
        return {"p": lambda t, state: abs(state[level])}

    stop(path, model(2), dt=0.1, observables=watch(0))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"<lambda> in its model.*model=\.\.\."):
        qcm.resume(path)
    with pytest.raises(ValueError, match=r"observables=\.\.\."):
        qcm.resume(path, model(2))
    with pytest.raises(ValueError, match="model is not the same"):
        qcm.resume(path, model(2.00001), observables=watch(0))
    with pytest.raises(ValueError, match="observables are not the same"):
        qcm.resume(path, model(2), observables=watch(1))
    assert path.read_bytes() == before
    whole = qcm.propagate(model(2), UP, TIMES, dt=0.1)
    assert np.array_equal(qcm.resume(path, model(2), observables=watch(0)).states, whole.states)


def test_readers_are_welcome_and_a_second_writer_is_not(path):
    seen = []

    def look(t, state):
        if t > 0:
            seen.append(qcm.load(path))
            with pytest.raises(OSError, match="another run is writing"):
                qcm.propagate([X], UP, TIMES, archive=path, overwrite=True)
            with pytest.raises(OSError, match="another run is writing"):
                qcm.resume(path)
        return t

    result = qcm.propagate(MODEL, UP, TIMES, dt=0.1, archive=path, observables={"t": look})
    assert len(seen[-1].times) > len(seen[0].times)
    for part in seen:
        assert not part.complete
        assert np.array_equal(part.states, result.states[: len(part.times)])


def test_the_disk_fills_at_every_write(path):
    """Each failing write is torn, as a kill would leave it; so are all the writes after it."""
    whole, write = qcm.propagate(MODEL, UP, TIMES, dt=0.1), files.write_all
    for room in range(1000):
        budget = iter(range(room))

        def write_or_fail(file, data, budget=budget):
            if next(budget, None) is None:
                write(file, bytes(data)[: len(data) // 2])
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            write(file, data)

        with pytest.MonkeyPatch.context() as patch:
            for module in (hdf5, journal):
                patch.setattr(module, "write_all", write_or_fail)
            try:
                qcm.propagate(MODEL, UP, TIMES, dt=0.1, archive=path)
                break
            except OSError as error:
                assert (error.errno, error.filename) == (errno.ENOSPC, str(path))
        if os.listdir(path.parent):
            assert not qcm.load(path).complete
            assert np.array_equal(qcm.resume(path).states, whole.states)
            path.unlink()
    assert 20 < room < 999


def test_a_real_limit_on_the_file_size(path):
    script = """
import resource, sys
from benchmarks import kills
kills.propagate(0)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000_000, 20_000_000))
kills.propagate(0, sys.argv[1])
"""
    failed = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert f"File too large: '{path}'" in failed.stderr
    assert 1 < len(qcm.load(path).times) < len(qcm.resume(path).times)


@pytest.mark.parametrize("seed", range(4))
def test_kills(seed, tmp_path, monkeypatch):
    monkeypatch.undo()
    assert kills.trial(seed, tmp_path)


def test_an_error_midway_keeps_what_came_before(path):
    def fail(t, state):
        return 1 / int(t < 4)

    with pytest.raises(ZeroDivisionError):
        qcm.propagate(MODEL, UP, TIMES, dt=0.1, archive=path, observables={"f": fail})
    assert qcm.load(path).times[-1] >= 3


@pytest.mark.parametrize("options", [{"dt": 0.05}, {"tol": 1e-6}])
@pytest.mark.parametrize(
    "fields",
    [{"potential": "x*x + y*cos(t)"}, {"accuracy": 4, "potential": np.diag([np.inf] + 7 * [1])}],
)
def test_a_grid_resumes_with_its_error(path, fields, options):
    axes = {"y": (-3, 3, 8), "x": (-3, 3, 8)}
    model = qcm.SchrodingerND(axes=axes, mass={"x": 1, "y": 2}, **fields)
    state, times = model.gaussian(0.5, 0.7, 1), np.linspace(0, 1, 17)
    options = {"observables": {"p": model.momentum["x"], "E": model}, **options}
    whole = qcm.propagate(model, state, times, **options)
    stop(path, model, state, times, **options)
    resumed = qcm.resume(path)
    assert resumed.model == model
    assert distance(resumed.states, whole.states) < 2e-6
    assert resumed.expect["p"] == pytest.approx(whole.expect["p"], abs=1e-5)
    assert resumed.grid_error == pytest.approx(whole.grid_error, rel=0.05)
