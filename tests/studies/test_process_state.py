"""qcm changes nothing that belongs to the whole process, least of all from a thread."""

import ast
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import loky
import numpy as np
import pytest
import threadpoolctl

import qcm
from qcm import alerts
from qcm.linalg.kernels import environment, threads
from qcm.studies import executors, pool, shipping
from tests.helpers import UP, X, Z
from tests.studies.cluster import dask_client

RATES = {"rate": [1, 2, 3]}


def turn(rate):
    return [rate * X]


def test_only_the_command_line_touches_the_warning_filters():
    root, names = Path(qcm.__file__).parent, {"catch_warnings", "simplefilter", "filterwarnings"}
    found = {
        path.relative_to(root).as_posix()
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if getattr(node, "attr", getattr(node, "id", None)) in names
    }
    assert found == {"cli/commands.py"}


def test_silence_holds_for_one_thread():
    with pytest.warns(UserWarning) as caught, alerts.silenced(), ThreadPoolExecutor(1) as other:
        alerts.warn("here", UserWarning)
        other.submit(alerts.warn, "there", UserWarning).result()
    assert [str(warning.message) for warning in caught] == ["there"]


def test_pythons_parser_has_nothing_to_warn_of():
    values = {"3if t > 1else 2": [2, 3], "t < 1e-3or t > 5.and t": [1, 0], "0x1for t": [1, 1]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        for text, expected in values.items():
            assert qcm.Expression(text)(np.array([0, 2])).tolist() == expected
        with pytest.raises(ValueError, match="backslash"):
            qcm.Expression(r"'\d'")
    assert not caught


def test_only_the_main_thread_limits_blas(monkeypatch):
    setters, set_limits = set(), threadpoolctl._ThreadpoolLimiter._set_threadpool_limits

    def watched(limiter):
        setters.add(threading.current_thread())
        return set_limits(limiter)

    def work():
        with ThreadPoolExecutor(2) as executor:
            qcm.sweep(turn, UP, [0, 1], RATES, executor)
        model = [(Z, qcm.Parameter("d", 0)), (X, qcm.Parameter("a", 1))]
        qcm.optimize(model, UP, (0, 1), qcm.Expectation(Z), ensemble={"d": [0, 1]}, iterations=1)

    monkeypatch.setattr(threadpoolctl._ThreadpoolLimiter, "_set_threadpool_limits", watched)
    monkeypatch.setattr(threads, "available_threads", lambda: 2)
    before = threads._blas().info()
    with ThreadPoolExecutor(1) as other:
        other.submit(work).result()
    work()
    assert setters == {threading.main_thread()}
    assert threads._blas().info() == before


def test_sweeps_have_processes_of_their_own(monkeypatch):
    """One sweep kills its workers. Neither a sweep beside it nor the user's executor notices."""
    monkeypatch.setattr(pool, "_PATIENCE", 0)
    monkeypatch.setattr(threads, "available_threads", lambda: 2)

    def work(job, indices):
        threading.Event().wait(600 if indices == [1] and job == b"stuck" else 0)
        return [os.getpid()] * len(indices), 1.0

    with loky.get_reusable_executor(1) as mine:
        stuck = executors.on_processes(2, work, b"stuck", [0, 1])
        beside = executors.on_processes(2, work, b"", range(9))
        (_, first), (_, second) = next(stuck), next(beside)
        stuck.close()
        assert first != second and [type(pid) for _, pid in beside] == [int] * 8
        assert qcm.sweep(lambda rate: [rate * X], UP, [0, 1], RATES).complete
        assert mine.submit(abs, -1).result(60) == 1


def test_cloudpickles_registry_is_untouched_even_while_a_job_is_packed():
    seen = []

    class Job:
        def __reduce__(self):
            seen.append(cloudpickle.list_registry_pickle_by_value())
            return int, ()

    shipping.pack(Job(), holds_functions=True)
    assert seen == [set()]


def test_dasks_limits_are_for_its_workers_and_the_users_still_hold(monkeypatch):
    class TwoLibraries:
        counts = (8, 8)

        def info(self):
            return [{"num_threads": count} for count in self.counts]

    for name in (*environment.LIMITS, "MALLOC_TRIM_THRESHOLD_"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(environment, "_earlier", {})
    monkeypatch.setattr(environment.multiprocessing, "parent_process", lambda: None)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(threads.cgroups, "cpu_quota", lambda: np.inf)
    monkeypatch.setattr(threads, "_blas", TwoLibraries)
    with dask_client(n_workers=1, threads_per_worker=1) as client:
        assert os.environ["OMP_NUM_THREADS"] == "1"
        assert threads.available_threads() == 8
        assert client.submit(environment.thread_limits).result() == [1, 1, 1]
        TwoLibraries.counts = (8, 1)  # The second was loaded after Dask had written its limit.
        assert threads.available_threads() == 8
        TwoLibraries.counts = (5, 5)  # by threadpoolctl
        assert threads.available_threads() == 5
        environment._earlier["OMP_NUM_THREADS"] = "3"
        assert threads.available_threads() == 3
        os.environ["MKL_NUM_THREADS"] = "2"
        assert threads.available_threads() == 2
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.available_threads() == 1
