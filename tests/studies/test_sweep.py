import asyncio
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import dask
import numpy as np
import pytest
from distributed import Client, KilledWorker

import qcm
from qcm.engine.run import Run
from qcm.linalg.kernels import threads
from qcm.stepping.options import Options
from qcm.studies import cluster, executors, points, pool
from qcm.studies.digest import digest
from tests.helpers import UP, X, Z
from tests.studies.cluster import dask_client

MAP = {"v0": np.linspace(0.5, 5, 20), "omega": np.linspace(0, 4, 20)}
MODEL, STATE, SPAN = qcm.RosenZener(k=4), np.eye(8)[0], [-4, 0, 4]
OPTIONS = {"tol": 1e-6, "observables": {"first": np.diag(STATE)}}
RATES = {"rate": [1, 2, 3, 4]}


def rabi(rate):
    return [(X, lambda t: rate)]


def assert_rabi(result):
    assert result.complete
    assert result.final_states[:, 0] == pytest.approx(np.cos(RATES["rate"]), abs=1e-8)


@pytest.fixture(scope="module")
def serial():
    models = [
        MODEL.model_copy(update={"v0": v, "omega": w}) for v in MAP["v0"] for w in MAP["omega"]
    ]
    return [qcm.propagate(model, STATE, SPAN, **OPTIONS) for model in models]


@pytest.fixture(scope="module")
def client():
    with dask_client(n_workers=2, threads_per_worker=1) as client:
        yield client


@pytest.fixture
def processes(monkeypatch):
    monkeypatch.setattr(pool, "_PATIENCE", 0)
    monkeypatch.setattr(threads, "available_threads", lambda: 2)


@pytest.fixture(params=["default", "threads", "dask"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as executor:
            yield executor
    else:
        yield request.getfixturevalue("client" if request.param == "dask" else "processes")


def test_a_map_equals_the_serial_one(executor, serial):
    result = qcm.sweep(MODEL, STATE, SPAN, MAP, executor, **OPTIONS)
    assert result.final_states.shape == (20, 20, 8)
    assert np.array_equal(result.final_states.reshape(400, 8), [r.final_state for r in serial])
    assert np.array_equal(
        result.expect["first"].reshape(400, 3), [r.expect["first"] for r in serial]
    )


def test_lambdas(executor):
    assert_rabi(qcm.sweep(lambda rate: [(X, lambda t: rate)], UP, [0, 1], RATES, executor))


def test_lambdas_on_a_plain_process_pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert_rabi(qcm.sweep(lambda rate: [rate * X], UP, [0, 1], RATES, executor))


def test_a_model_that_cannot_travel(processes):
    lock = threading.Lock()

    def model(rate):
        with lock:
            return [rate * X]

    assert_rabi(qcm.sweep(model, UP, [0, 1], RATES))
    with ProcessPoolExecutor(1) as executor, pytest.raises(ValueError, match="cannot be sent"):
        qcm.sweep(model, UP, [0, 1], RATES, executor)


def test_a_state_for_each_model():
    result = qcm.sweep(lambda rate: [rate * X], lambda model: model.eigenstate(0), [0, 1], RATES)
    assert result.final_states[:, 0] == pytest.approx(np.exp(1j * np.arange(1, 5)) / 2**0.5)


def test_a_failed_point_loses_no_other(executor):
    with pytest.warns(UserWarning, match=r"1 of 3 points failed.*'width': -1.*greater than 0"):
        result = qcm.sweep(MODEL, STATE, SPAN, {"width": [1, -1, 2]}, executor)
    assert [failure.parameters for failure in result.failures] == [{"width": -1}]
    assert np.isnan(result.final_states).any(axis=1).tolist() == [False, True, False]
    assert not result.complete


def test_a_point_that_kills_its_process_loses_no_other(processes):
    def model(rate):
        if rate == 2:
            os._exit(1)
        return [rate * X]

    with pytest.warns(UserWarning, match=r"1 of 4 points failed.*'rate': 2.*worker was lost"):
        result = qcm.sweep(model, UP, [0, 1], RATES)
    assert result.final_states[[0, 2, 3], 0] == pytest.approx(np.cos([1, 3, 4]), abs=1e-8)


def test_a_killed_dask_worker_loses_nothing(client, tmp_path):
    def model(rate):
        if rate == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return [rate * X]

    assert_rabi(qcm.sweep(model, UP, [0, 1], RATES, client))
    assert (tmp_path / "killed").exists()


def test_a_point_that_breaks_the_users_process_pool_loses_no_other():
    def model(rate):
        return os._exit(1) if rate == 1 and os.getpid() != here else [rate * X]

    here, executor = os.getpid(), ProcessPoolExecutor(1, get_context("spawn"))
    with executor, pytest.warns(UserWarning, match="1 of 4 points failed|lost its processes"):
        result = qcm.sweep(model, UP, [0, 1], RATES, executor)
    assert result.final_states[1:, 0] == pytest.approx(np.cos([2, 3, 4]), abs=1e-8)


def test_only_the_task_that_kills_is_lost_and_few_run_alone():
    groups = []

    def run(indices):
        groups.append(len(indices))
        yield from ((k, OSError() if 77 in indices else -k) for k in indices)

    outcomes = dict(executors.despite_crashes(run, range(1000)))
    assert isinstance(outcomes.pop(77), OSError)
    assert outcomes == {k: -k for k in range(1000) if k != 77}
    assert len(groups) < 32


class TestDask:
    def test_a_task_that_always_kills_its_worker_takes_no_other(self):
        def work(job, indices):
            time.sleep(0.2 if indices == [1] else 0.5)
            return os._exit(1) if indices == [1] else (indices, 0)

        blame_at_once = dask.config.set({"distributed.scheduler.allowed-failures": 0})
        with blame_at_once, dask_client(n_workers=1, threads_per_worker=3) as client:
            run = cluster.Cluster(client, work, b"")
            outcomes = dict(executors.despite_crashes(run, [0, 1, 2]))
        assert isinstance(outcomes.pop(1), KilledWorker) and outcomes == {0: 0, 2: 2}

    def test_a_restart_during_a_transfer_and_then_a_closed_client(self, tmp_path):
        def hold_results(dask_worker):
            async def get_data(comm, **_):
                (tmp_path / "asked").touch()
                await asyncio.sleep(60)

            dask_worker.handlers["get_data"] = get_data

        def start(seconds):
            def work(job, indices):
                (tmp_path / f"slept {seconds}").touch()
                return time.sleep(seconds) or (indices, 0)

            run = cluster.Cluster(client, work, b"")
            return waiting.submit(lambda: dict(executors.despite_crashes(run, [0, 1])))

        def wait_for(name):
            deadline = time.monotonic() + 60
            while not (tmp_path / name).exists():
                assert time.monotonic() < deadline
                time.sleep(0.01)

        waiting = ThreadPoolExecutor(1)
        with dask_client(n_workers=1, threads_per_worker=1) as client:
            client.run(hold_results)
            outcomes = start(0)
            wait_for("asked")
            client.restart()
            assert outcomes.result(60) == {0: 0, 1: 1}
            outcomes = start(1)
            wait_for("slept 1")
            client.close()
            assert isinstance(outcomes.result(60)[1], Exception)

    def test_a_cluster_without_workers(self, monkeypatch):
        monkeypatch.setattr(executors, "_POLL_SECONDS", 0.01)
        monkeypatch.setattr(cluster, "_RESTART_SECONDS", 0)
        monkeypatch.setattr(cluster, "_QUEUE_SECONDS", 0.2)
        with dask_client(n_workers=0) as client:
            with pytest.warns(UserWarning, match="qcm's own do the rest"):
                assert_rabi(qcm.sweep(lambda rate: [rate * X], UP, [0, 1], RATES, client))
            # Known only by its address, it may be on other machines.
            with Client(client.scheduler.address, set_as_default=False) as remote:
                run = cluster.Cluster(remote, divmod, b"")
                run._had_workers = True
                with pytest.warns(UserWarning, match="waits for one to join"):
                    assert "lost all its workers" in str(dict(run([0, 1]))[1])


@pytest.mark.parametrize("on_threads", [False, True])
def test_a_defect_in_qcm_is_raised_and_not_listed_as_a_failure(monkeypatch, on_threads):
    monkeypatch.setattr(threads, "available_threads", lambda: 1)
    monkeypatch.setattr(points.Collector, "add", divmod)  # It fails with no frame of the test's.
    with ThreadPoolExecutor(1) as executor, pytest.raises(TypeError, match="divmod"):
        qcm.sweep(rabi, UP, [0, 1], RATES, executor if on_threads else None)


def test_any_error_in_the_users_functions_is_the_points_own(executor):
    def model(rate):
        return [{1: 1, 2: 2, 3: 3}[rate] * X]

    def watch(t, state):
        assert state[0].real > -0.9, "too far"
        return t

    with pytest.warns(UserWarning, match="2 of 4 points failed"):
        result = qcm.sweep(model, UP, [0, 1], RATES, executor, observables={"t": watch})
    assert [f.message.partition(":")[0] for f in result.failures] == ["AssertionError", "KeyError"]


@pytest.mark.parametrize("kind", [np.array, list, lambda rows: list(map(np.array, rows))])
def test_the_result_has_its_own_copy_of_the_values(kind):
    pulses = kind([[1.0, 2.0], [3.0, 4.0]])
    model = [(X, qcm.Piecewise([0, 1, 2], qcm.Parameter("u", [0, 0])))]
    result = qcm.sweep(model, UP, [0, 2], {"u": pulses})
    pulses[0][0] = 9
    assert np.array_equal(result.over["u"], [[1, 2], [3, 4]])


def test_a_second_call_computes_only_what_is_missing(tmp_path):
    computed, broken = [], {2}

    def watch(t, state):
        if t:
            computed.append(round(np.arccos(state[0].real) * 10))
        return t

    def model(rate):
        return [(X, np.nan if rate in broken else rate)]

    def run(over=RATES, **options):
        with ThreadPoolExecutor(1) as executor:
            path = tmp_path / "sweep.h5"
            return qcm.sweep(
                model, UP, [0, 0.1], over, executor, path, observables={"t": watch}, **options
            )

    with pytest.warns(UserWarning, match="1 of 4"):
        run()
    assert not qcm.load(tmp_path / "sweep.h5").complete
    broken.clear()
    results = [run(), run(), qcm.load(tmp_path / "sweep.h5")]
    assert computed == [1, 3, 4, 2]
    for result in results:
        assert (result.complete, result.over) == (True, RATES)
        assert result.final_states[:, 0] == pytest.approx(np.cos([0.1, 0.2, 0.3, 0.4]))
    for change in ({"tol": 1e-5}, {"over": {"rate": [1, 2, 3, 5]}}):
        with pytest.raises(ValueError, match="holds another sweep"):
            run(**change)
    assert run({"rate": [7]}, overwrite=True).over == {"rate": [7]}


def test_an_archive_knows_another_function(tmp_path):
    qcm.sweep(rabi, UP, [0, 1], RATES, archive=tmp_path / "sweep.h5")
    with pytest.raises(ValueError, match="holds another sweep"):
        qcm.sweep(lambda rate: rabi(2 * rate), UP, [0, 1], RATES, archive=tmp_path / "sweep.h5")


def test_a_stored_point_that_missed_tol_is_warned_of(tmp_path):
    """The call that computed it warns only at its end, which a killed one never reaches."""

    def amplifier(gain):
        if gain == 0.6:
            (tmp_path / "calibration").read_text()
        return qcm.Hamiltonian(terms=[X + 1j * gain * Z], hermitian=False)

    def run():
        over = {"gain": [1.5, 0.5, 0.6, 0.7]}
        return qcm.sweep(amplifier, UP, [0, 30], over, archive=tmp_path / "sweep.h5")

    with pytest.warns(UserWarning, match="out of reach|1 of 4 points failed"):
        assert not run().complete
    (tmp_path / "calibration").touch()
    for _ in ("unfinished", "finished"):
        with pytest.warns(qcm.AccuracyWarning, match="at 1 of its points.*at {'gain': 1.5}"):
            assert run().complete


def test_warnings_come_back_with_their_point(executor):
    with pytest.warns(qcm.AccuracyWarning, match="at {'rate': 1}"):
        qcm.sweep(lambda rate: [Z, (X, f"{rate}*t")], UP, [0, 1], RATES, executor, tol=1e-18)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"over": {"v": [1]}}, "no field 'v'; it has k, v0"),
        ({"over": {"v0": []}}, "expected a list of values"),
        ({"over": [1]}, "over: expected a dict"),
        ({"model": rabi}, "does not take these names"),
        ({"state": UP}, "every point failed.*state: expected shape"),
        ({"executor": 2}, "executor: expected"),
        ({"method": "rk4"}, "method: expected"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        qcm.sweep(**{"model": MODEL, "state": STATE, "times": SPAN, "over": MAP, **changes})


def test_a_spectral_grid(tmp_path):
    model = qcm.SchrodingerND(axes=dict.fromkeys("xy", (-8, 8, 32)), potential="(x*x + y*y)/2")
    problem = model, model.gaussian((1, 0), 0.7), [0, 1], {"mass": [1, (2, 1)]}
    for _ in range(2):  # The second time, from the archive.
        result = qcm.sweep(
            *problem, observables={"p": model.momentum["x"]}, tol=1e-6, archive=tmp_path / "s.h5"
        )
        root = np.sqrt([1, 2])
        assert result.expect["p"][:, -1] == pytest.approx(-root * np.sin(1 / root), abs=1e-4)


def test_walls_hide_no_change_of_the_potential():
    def of(height):
        model = qcm.Schrodinger1D(x_min=0, x_max=1, points=3, potential=[np.inf, height, 1])
        return digest(Run(model, [0, 1, 0], [0, 1], Options(tol=1e-6)))

    assert abs(of(1) - of(2)) > 1e-3
