"""Machine code on disk is used while it is right, and never after. The kernels here are tiny."""

import errno
import importlib
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

import qcm
from qcm.linalg.kernels import sources

FILES = {
    "__init__": "",
    "unused": "NOTE = 1",
    "constants": "import numpy as np\nSCALE, OFFSET, TABLE = 2, 0, np.zeros(3)\nSPARE = 1",
    "shapes": "from collections import namedtuple\nPair = namedtuple('Pair', 'a b')",
    "overloads": """
from numba.extending import overload
def extra(x): ...
@overload(extra)
def _extra(x):
    return lambda x: 0 * x
""",
    "parts": """
from qcm.linalg.kernels.jit import routine
from tiny.constants import SCALE
@routine
def part(x):
    return SCALE * x + 1
""",
    "kernels": """
from qcm.linalg.kernels.jit import kernel
from tiny import constants
from tiny.overloads import extra
from tiny.parts import part
@kernel
def run(pair):
    return part(pair.a) + extra(pair.a) + constants.OFFSET + constants.TABLE[1]
""",
}


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    (tmp_path / "tiny").mkdir()
    for name, text in FILES.items():
        (tmp_path / "tiny" / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return tmp_path / "tiny"


def run():
    """Import afresh, as a new process would: the value, and whether it took compiling."""
    try:
        kernel = importlib.import_module("tiny.kernels").run
        value = kernel(importlib.import_module("tiny.shapes").Pair(a=10, b=20))
        return value, bool(kernel.stats.cache_misses)
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
            del sys.modules[name]


def change(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("parts", "+ 1", "- 1", (19, True)),
        ("constants", "= 2, 0", "= 3, 0", (31, True)),
        ("constants", "= 2, 0", "= 2, 5", (26, True)),
        ("constants", "zeros", "ones", (22, True)),
        ("overloads", "0 * x", "7 * x", (91, True)),
        ("shapes", "a b", "b a", (21, True)),
        ("constants", "SPARE = 1", "SPARE = 2", (21, False)),
        ("unused", "1", "2", (21, False)),
    ],
)
def test_an_edit_counts_just_if_the_kernel_is_built_from_it(tiny, name, old, new, expected):
    assert run() == (21, True)
    change(tiny / f"{name}.py", old, new)
    assert run() == expected
    assert run() == (expected[0], False)


def test_another_edition_replaces_the_old_files(tiny, monkeypatch):
    run()
    monkeypatch.setattr(sources, "EDITION", "next")
    assert run() == (21, True)
    assert len(os.listdir(tiny / "__pycache__")) == 1


def test_the_edition_follows_this_folder_and_the_compilers(tmp_path, monkeypatch):
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(Path(sources.__file__).parents[1], tmp_path / "linalg", ignore=ignored)

    def edition():
        return runpy.run_path(copy / "kernels/sources.py")["EDITION"]

    editions = [edition()]
    assert editions == [sources.EDITION]
    for name in ("matrices/chain.py", "kernels/lanes.py", "solves/elements.py"):
        with open(copy / name, "a") as file:
            file.write("\n")
        editions.append(edition())
    monkeypatch.setattr(numba, "__version__", "99")
    assert len({*editions, edition()}) == 5


@pytest.mark.parametrize("damage", ["emptied", "cut", "flipped"])
def test_a_damaged_file_is_compiled_again_and_mended(tiny, damage):
    run()
    (path,) = (tiny / "__pycache__").iterdir()
    data = bytearray(path.read_bytes())
    data[len(data) // 4] ^= damage == "flipped"
    path.write_bytes(data[: {"emptied": 0, "cut": 999, "flipped": None}[damage]])
    assert [run(), run()] == [(21, True), (21, False)]


def test_a_full_disk(tiny, monkeypatch):
    def fill(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert [run(), run()] == [(21, True)] * 2
    assert not os.listdir(tiny / "__pycache__")


def test_no_writable_folder(tiny, monkeypatch):
    def refuse(_):
        raise PermissionError(errno.EACCES, "read-only")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert [run(), run()] == [(21, True)] * 2


def test_the_keys_of_qcms_own_kernels_are_the_same_in_every_process():
    script = """
import sys, qcm
from qcm.linalg.kernels import cache, sources
for name in sorted(name for name in sys.modules if name.startswith("qcm.")):
    for item in vars(sys.modules[name]).values():
        if isinstance(getattr(item, "_cache", None), cache.KernelCache):
            print(sources.variant(item, (), None))
"""
    root = os.path.dirname(qcm.__path__[0])
    keys = [
        subprocess.check_output(
            [sys.executable, "-c", script], cwd=root, env={**os.environ, "PYTHONHASHSEED": seed}
        ).split()
        for seed in "12"
    ]
    assert keys[0] == keys[1]
    assert len(set(keys[0])) >= 10
