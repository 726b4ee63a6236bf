"""Compiling ahead: the list of calls, the workers and the build backend."""

import base64
import csv
import hashlib
import runpy
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest
from numba.core import caching
from typer.testing import CliRunner

import qcm
from qcm.cli import app
from qcm.linalg.kernels import cache
from qcm.precompile import build, calls

ROOT = Path(qcm.__file__).parents[1]
TINY = """
import time
from qcm.linalg.kernels.jit import kernel
@kernel
def double(x):
    return 2 * x
def call(more):
    double(1.5)
def fail(more):
    raise ValueError("no such problem")
def stall(more):
    time.sleep(600)
"""


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    (tmp_path / "tiny_calls.py").write_text(TINY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield __import__("tiny_calls")
    del sys.modules["tiny_calls"]


def test_every_call_is_listed():
    defined = [f for f in vars(calls).values() if getattr(f, "__module__", "") == calls.__name__]
    assert set(calls.CALLS) == {f for f in defined if not f.__name__.startswith("_")}


def test_another_band_needs_no_other_kernel():
    calls.banded_grid(0)
    calls.wide_bands(0)
    for call in calls.banded_grid, calls.wide_bands:
        assert build.compiled_by(call, 1) | build.compiled_by(call, 2) == set()


def test_workers_keep_their_kernels_though_one_call_fails(tiny):
    with pytest.raises(ValueError, match="no such problem"):
        build.compile_ahead([tiny.fail, tiny.call])
    assert build.compiled_by(tiny.call, 0) == set()
    assert tiny.double.stats.cache_hits


def test_the_limit_on_time_ends_the_workers(tiny):
    with pytest.raises(TimeoutError):
        build.compile_ahead([tiny.stall], seconds=0.1)


def test_a_call_names_what_it_compiled(tiny):
    assert build.compiled_by(tiny.call, 0) == {"tiny_calls.double(float64,)"}


def test_compiling_with_nowhere_to_write_is_an_error(tiny, monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    monkeypatch.setattr(build, "compile_ahead", lambda progress: build.compiled_by(tiny.call, 0))
    done = CliRunner().invoke(app, ["compile"])
    assert done.exit_code == 1
    assert "NUMBA_CACHE_DIR" in done.output


WORKS = """
import os, pathlib
pathlib.Path(os.environ["NUMBA_CACHE_DIR"], "sub").mkdir(parents=True)
pathlib.Path(os.environ["NUMBA_CACHE_DIR"], "sub", "a.kernel").write_bytes(b"code")
"""


@pytest.fixture
def backend(monkeypatch):
    """The backend, round a setuptools that packs a qcm whose compiling is `backend.script`."""

    def build_wheel(folder, *_):
        with zipfile.ZipFile(Path(folder, "qcm.whl"), "w") as wheel:
            for name in "__init__", "precompile/__init__", "precompile/build":
                wheel.writestr(f"qcm/{name}.py", "")
            wheel.writestr("qcm/precompile/__main__.py", hooks.script)
            wheel.writestr("qcm-0.dist-info/RECORD", "qcm-0.dist-info/RECORD,,\n")
        return "qcm.whl"

    meta = SimpleNamespace(build_wheel=build_wheel, get_requires_for_build_wheel=lambda _: [])
    monkeypatch.setitem(sys.modules, "setuptools", SimpleNamespace(build_meta=meta))
    monkeypatch.setitem(sys.modules, "setuptools.build_meta", SimpleNamespace())
    monkeypatch.delenv("QCM_SKIP_COMPILE", raising=False)
    hooks = SimpleNamespace(**runpy.run_path(str(ROOT / "tools/build_backend.py")))
    return hooks


@pytest.mark.parametrize(
    ("script", "skip", "count"),
    [(WORKS, "0", 1), (WORKS, "1", 0), ("import os; os._exit(9)", "", 0), (WORKS + "1/0", "", 1)],
    ids=["works", "skipped", "dies", "fails later"],
)
def test_the_wheel_has_what_was_compiled(backend, tmp_path, monkeypatch, script, skip, count):
    monkeypatch.setenv("QCM_SKIP_COMPILE", skip)
    backend.script = script
    assert [backend.build_wheel(str(tmp_path))] == [path.name for path in tmp_path.iterdir()]
    with zipfile.ZipFile(tmp_path / "qcm.whl") as wheel:
        kernels = {name: wheel.read(name) for name in wheel.namelist() if name.endswith(".kernel")}
        *rows, _ = csv.reader(wheel.read("qcm-0.dist-info/RECORD").decode().splitlines())
    name = (cache.BUILT / "a.kernel").relative_to(ROOT).as_posix()
    digest = base64.urlsafe_b64encode(hashlib.sha256(b"code").digest()).decode().rstrip("=")
    assert list(kernels.items()) == [(name, b"code")] * count
    assert rows == [[name, f"sha256={digest}", "4"]] * count


def test_the_build_asks_for_packages_only_if_the_user_lacks_some(backend, tmp_path, monkeypatch):
    assert backend.get_requires_for_build_wheel() == []
    (tmp_path / "numba-0.50.0.dist-info").mkdir()
    (tmp_path / "numba-0.50.0.dist-info/METADATA").write_text("Name: numba\nVersion: 0.50.0\n")
    assert backend._survey([str(tmp_path)]) == {"outdated", "missing"}
    monkeypatch.setitem(backend._requirements.__globals__, "_users_path", lambda: [str(tmp_path)])
    assert "numba>=0.61" in backend.get_requires_for_build_wheel()
    monkeypatch.setenv("QCM_SKIP_COMPILE", "1")
    assert backend.get_requires_for_build_wheel() == []
