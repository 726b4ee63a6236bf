"""Quotas, read from mock files laid out as the kernel's are."""

import math
import os

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import qcm
from qcm import cgroups
from qcm.linalg.kernels import threads

V2 = "30 23 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 32 0:30 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
)


@pytest.fixture
def mock(tmp_path, monkeypatch):
    def lay_out(groups, mounts, files, root="/"):
        top = str(tmp_path / "the groups").replace(" ", r"\040")
        texts = {f"the groups/{name}": text for name, text in files.items()}
        texts |= {"cgroup": groups, "mountinfo": mounts.format(root=root, top=top)}
        for name, text in texts.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    for name in ("cpu_quota", "memory_quota"):
        monkeypatch.setattr(cgroups, name, getattr(cgroups, name).__wrapped__)
    return lay_out


def quotas():
    return cgroups.cpu_quota(), cgroups.memory_quota()


def test_the_tightest_group_above_the_process_holds(mock):
    files = {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}
    files |= {"job/memory.max": 900, "job/step/memory.max": 500, "other/memory.max": 1}
    mock("0::/job/step", V2, files)
    assert quotas() == (2.5, 500)


def test_version_1_in_a_container_that_sees_only_its_branch(mock):
    groups = "4:memory:/docker/a\n3:cpuset:/\n2:cpu,cpuacct:/docker/a\n0::/"
    files = {"cpu,cpuacct/cpu.cfs_quota_us": 50000, "cpu,cpuacct/cpu.cfs_period_us": 100000}
    mock(groups, V1, {**files, "memory/memory.limit_in_bytes": 700}, root="/docker/a")
    assert quotas() == (0.5, 700)


@pytest.mark.parametrize("text", ["max", "-1", "", "0 0", "nonsense 7"])
def test_no_limit(mock, text):
    assert quotas() == (math.inf, math.inf)
    mock("0::/", V2, {"cpu.max": text, "memory.max": text.split(" ")[0]})
    assert quotas() == (math.inf, math.inf)


def test_threads_and_memory_obey_them(mock, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "_blas", lambda: ThreadpoolController().select(user_api="none"))
    monkeypatch.setattr(threads.environment, "LIMITS", ())
    assert threads.available_threads() == 64
    mock("0::/", V2, {"cpu.max": "250000 100000", "memory.max": 2**20})
    assert threads.available_threads() == 3
    with pytest.raises(ValueError, match=r"cgroup allows 0\.000977 GiB; ask for fewer times"):
        qcm.propagate([np.eye(2)], [1, 0], np.arange(10**5))
