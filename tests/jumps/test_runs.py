"""Seeds, executors, bad input, archives, Ctrl-C, plots and the command line."""

import csv
import math
import shutil
import subprocess
import sys
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
from typer.testing import CliRunner

import qcm
from qcm.cli import app
from qcm.jumps.ensemble import Ensemble
from qcm.linalg.kernels import threads
from qcm.modelfile.problem import read_problem
from tests.studies.cluster import dask_client

KEPT = Path(__file__).parents[1] / "data" / "format-3"
X, LOWER, EXCITED = np.array([[0, 1], [1, 0]]), np.array([[0, 1], [0, 0]]), np.diag([0, 1])
MODEL = qcm.Lindblad(hamiltonian=[EXCITED, (X, "1 + cos(t)")], jumps=[LOWER, 0.5 * EXCITED])
TIMES, OBSERVABLES = np.linspace(0, 5, 6), {"e": EXCITED, "a/b": LOWER}


def run(count=40, seed=7, model=MODEL, state=(1, 0), times=TIMES, **more):
    more = {"observables": OBSERVABLES, "keep": True} | more
    return qcm.trajectories(model, state, times, count, seed, **more)


def assert_same(a, b):
    assert (a.count, a.seed, a.stats["jumps"]) == (b.count, b.seed, b.stats["jumps"])
    for ours, theirs in zip(a.jumps, b.jumps, strict=True):
        assert ours.times == pytest.approx(theirs.times, abs=1e-6)
        assert np.array_equal(ours.channels, theirs.channels)
    for name in b.expect:
        assert a.expect[name] == pytest.approx(b.expect[name], abs=1e-6)
        assert a.standard_error[name] == pytest.approx(b.standard_error[name], abs=1e-6)
        assert b.each is None or a.each[name] == pytest.approx(b.each[name], abs=1e-6)
    assert b.each is None or a.final_states == pytest.approx(b.final_states, abs=1e-6)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(Ensemble, "together", 8)
    with threads.granting(1):
        yield


def interrupt_at(monkeypatch, block):
    sample, calls = Ensemble.sample, []

    def interrupted(*arguments):
        calls.append(0)
        if len(calls) == block:
            raise KeyboardInterrupt
        return sample(*arguments)

    monkeypatch.setattr(Ensemble, "sample", interrupted)


def test_a_trajectory_depends_on_the_seed_and_its_number_alone():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    many, few, drawn = run(1500), run(3), run(3, None)
    assert many.final_states[:3] == pytest.approx(few.final_states, abs=1e-9)
    assert_same(run(3, drawn.seed), drawn)
    assert drawn.seed != run(1, None).seed and run(3, 8).stats != few.stats
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_any_executor_gives_the_same(monkeypatch):
    observables = OBSERVABLES | {"f": lambda t, ket: [t, abs(ket[0])]}
    expected = run(observables=observables)
    monkeypatch.setattr(Ensemble, "together", 8)
    with ThreadPoolExecutor(3) as executor:
        assert_same(run(executor=executor, observables=observables), expected)
    with dask_client(n_workers=1, threads_per_worker=2) as client:
        assert_same(run(executor=client, observables=observables), expected)
    monkeypatch.setattr("qcm.studies.pool._PATIENCE", 0)
    with threads.granting(2):
        assert_same(run(observables=observables), expected)


def test_a_lost_worker_leaves_the_trajectories_before_it(small_blocks):
    class Failing(ThreadPoolExecutor):
        def submit(self, work, job, indices):
            if indices == [2]:
                raise BrokenExecutor("gone")
            return super().submit(work, job, indices)

    with Failing(1) as executor, pytest.warns(UserWarning, match="16 to 23 was lost.*16 of 40"):
        assert_same(run(executor=executor), run(16))


def test_trajectories_share_the_coefficients_and_the_path_before_a_jump():
    calls = []

    def drive(t):
        calls.append(t)
        return math.cos(t)

    def work(count):
        calls.clear()
        model = qcm.Lindblad(hamiltonian=[EXCITED, (X, drive)], jumps=[0.05 * LOWER])
        runs = run(count, model=model)
        return len(calls), runs.stats["steps"]

    (few, _), (many, steps) = work(1), work(1000)
    assert few == many and 0 < steps < 200


def test_many_blocks_join_to_the_same_means(small_blocks):
    merged, kept = run(600, keep=False), run(600)
    assert merged.each is merged.final_states is None
    assert merged.expect["e"] == pytest.approx(kept.each["e"].mean(axis=0))
    assert merged.standard_error["e"] == pytest.approx(kept.each["e"].std(0, ddof=1) / 600**0.5)


def test_one_time_no_jumps_and_fixed_steps():
    assert run(2, times=[3]).expect["e"].tolist() == [0]
    closed = qcm.Lindblad(hamiltonian=[X])
    assert run(2, model=closed).expect["e"] == pytest.approx(np.sin(TIMES) ** 2, abs=1e-6)
    fixed = run(2, dt=0.02)
    assert fixed.error_estimate is None
    assert_same(fixed, run(2))


def lossy(*terms):
    return qcm.Lindblad(hamiltonian=qcm.Hamiltonian(terms=terms, hermitian=False), jumps=[LOWER])


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"count": 0}, "count: expected a whole number"),
        ({"count": 10.0}, "count: expected a whole number"),
        ({"count": 10**13}, r"count: 10000000000000 trajectories would take .* GiB"),
        ({"seed": -1}, "seed: expected"),
        ({"model": [X]}, "model: expected a qcm.Lindblad"),
        ({"model": lossy(X, 0.1j * EXCITED)}, "gain, at the rate 0.2"),
        ({"model": lossy(X, (1j * EXCITED, "t - 4.5"))}, "gain"),
        ({"model": lossy(lambda t: X + 1j * t * X)}, "gain"),
        ({"model": qcm.Lindblad(hamiltonian=[(X, "1j*t")])}, "Hermitian"),
        ({"state": [0, 0]}, "state"),
        ({"state": [[1, 0], [0, -1]]}, "expected a density matrix"),
        ({"times": [1, 0]}, "only forwards"),
        ({"period": 1}, "period: trajectories"),
        ({"executor": 3}, "executor: expected"),
    ],
)
def test_bad_input(wrong, message):
    with pytest.raises(ValueError, match=message):
        run(**wrong)


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(qcm.AccuracyWarning, match="double precision"):
        run(2, tol=1e-15)


def test_ctrl_c_returns_what_is_done_and_the_archive_resumes(tmp_path, monkeypatch, small_blocks):
    path, expected, first = tmp_path / "a.h5", run(), run(16)
    interrupt_at(monkeypatch, 3)
    with pytest.warns(UserWarning, match="holds 16 of 40"):
        assert_same(stopped := run(archive=path), first)
    assert not stopped.complete and not qcm.load(path).complete
    assert_same(qcm.load(path), first)
    stopped.save(tmp_path / "copy.h5")
    for each in (path, tmp_path / "copy.h5"):
        assert_same(qcm.resume(each), expected)
        assert qcm.load(each).complete


def test_an_archive_without_a_trajectory_loads(tmp_path, monkeypatch):
    interrupt_at(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        run(archive=tmp_path / "a.h5")
    assert (empty := qcm.load(tmp_path / "a.h5")).count == 0 and empty.jumps == []
    assert_same(qcm.resume(tmp_path / "a.h5"), run())


def test_a_killed_run_resumes(tmp_path):
    code = f"""
import os, qcm.archive.trajectories as archive, tests.jumps.test_runs as here
here.Ensemble.together, archive._INTERVAL, add = 8, 0, archive.SampleWriter.add
archive.SampleWriter.add = lambda self, sample: (add(self, sample), os._exit(9))
with here.threads.granting(1):
    here.run(archive={str(tmp_path / "a.h5")!r})"""
    assert subprocess.run([sys.executable, "-c", code], cwd=KEPT.parents[2]).returncode == 9
    assert qcm.load(tmp_path / "a.h5").count == 8
    assert_same(run(seed=None, archive=tmp_path / "a.h5"), run())


@pytest.mark.parametrize("keep", [True, False])
def test_a_larger_count_extends_an_archive(tmp_path, monkeypatch, keep):
    path, expected, sample, computed = tmp_path / "a.h5", run(keep=keep), Ensemble.sample, []
    run(25, archive=path, keep=keep)
    with h5py.File(path, "a") as file:
        file["note"], file.attrs["who"] = [1, 2], "me"
    monkeypatch.setattr(
        Ensemble, "sample", lambda *a: computed.append(len(a[1])) or sample(*a), raising=True
    )
    for _ in range(2):
        assert_same(run(archive=path, keep=keep), expected)
    assert sum(computed) == 15
    assert_same(qcm.load(path), expected)
    with h5py.File(path) as file:
        assert file["note"][1] == 2 and file.attrs["who"] == "me" and "expect_" not in file


def test_an_archive_of_another_problem_is_left_alone(tmp_path):
    def model(amplitude):
        return qcm.Lindblad(hamiltonian=[(X, lambda t: amplitude * t)], jumps=[LOWER])

    same = {"archive": tmp_path / "a.h5", "model": model(1), "count": 5}
    first = run(**same)
    for other, message in [
        ({"seed": 8}, "another seed, 7"),
        ({"model": model(1.01)}, "other functions"),
        ({"model": MODEL}, "another model"),
        ({"state": [0, 1]}, "another state"),
        ({"times": TIMES / 2}, "other times"),
        ({"tol": 1e-4}, "other options"),
        ({"observables": {"e": X}}, "other observables"),
        ({"keep": False}, "keep=True"),
        ({"count": 4}, "already holds 5"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**same | other)
    assert_same(qcm.load(same["archive"]), first)
    with pytest.raises(FileExistsError):
        first.save(same["archive"])
    assert run(**same, seed=8, overwrite=True).seed == qcm.load(same["archive"]).seed == 8


@pytest.mark.parametrize(("name", "done"), [("trajectories", 24), ("stopped-trajectories", 16)])
def test_the_kept_archives_open_resume_and_extend(tmp_path, name, done):
    path = shutil.copy(KEPT / f"{name}.h5", tmp_path)
    *problem, options = read_problem(KEPT / "trajectories.toml")
    assert_same(qcm.load(path), qcm.trajectories(*problem, **options | {"count": done}))
    assert_same(qcm.resume(path), qcm.trajectories(*problem, **options))
    options["count"] = 30
    assert_same(
        qcm.trajectories(*problem, **options, archive=path), qcm.trajectories(*problem, **options)
    )


def test_progress_and_plots(capsys):
    runs = run(progress=True)
    assert "100%" in capsys.readouterr().err
    band = runs.plot("e").collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((runs.expect["e"] + runs.standard_error["e"]).max())
    assert len(runs.plot().collections) == 3
    assert sum(len(line.get_xdata()) for line in runs.plot("jumps").lines) == runs.stats["jumps"]
    with pytest.raises(ValueError, match="expected one of observables, jumps, e"):
        runs.plot("density")
    plt.close("all")


def test_the_command_line(tmp_path, monkeypatch):
    def command(line, status=0):
        result = CliRunner().invoke(app, line, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    monkeypatch.chdir(tmp_path)
    Path("m.toml").write_text(text := command("new trajectories"), "utf-8")
    assert "1000, from the seed 7" in command("run m.toml")
    Path("m.toml").write_text(text.replace("count = 1000", "count = 1100"), "utf-8")
    command("run m.toml -o runs/m.h5")
    assert "1100, from the seed 7" in command("show runs/m.h5")
    command("plot runs/m.h5 --what jumps")
    command("export runs/m.h5")
    with open("runs/m.csv") as file:
        header, *rows = csv.reader(file)
    assert header == ["time", "excited", "standard error of excited"]
    assert float(rows[-1][2]) == qcm.load("runs/m.h5").standard_error["excited"][-1]
    Path("n.toml").write_text(text.replace("excited = { population = 1 }", ""), "utf-8")
    command("run n.toml")
    command("export runs/n.h5")
    assert Path("runs/n.csv").read_text().count("\n") == 1 + qcm.load("runs/n.h5").stats["jumps"]
    Path("m.toml").write_text(text.replace("count = 1000", "count = 0"), "utf-8")
    assert "trajectories.count" in command("run m.toml", 1)
    Path("m.toml").write_text(command("new hamiltonian") + "\n[trajectories]\n", "utf-8")
    assert 'of the kind "lindblad"' in command("run m.toml", 1)
    plt.close("all")
