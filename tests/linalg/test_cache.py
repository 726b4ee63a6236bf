"""Machine code on disk is used while it is right, and never after. The kernels here are tiny."""

import errno
import gc
import importlib
import io
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

import qcm
from qcm.linalg.kernels import cache, notice, sources

FILES = {
    "__init__": "",
    "unused": "NOTE = 1",
    "constants": "import numpy as np\nSCALE, OFFSET, TABLE = 2, 0, np.zeros(3)\nSPARE = 1",
    "shapes": "from collections import namedtuple\nPair = namedtuple('Pair', 'a b')",
    "overloads": """
"Some overloads."
from numba.extending import overload
def extra(x):
    "Nothing."
@overload(extra)
def _extra(x):
    return lambda x: 0 * x
""",
    "intrinsics": """
from numba.extending import intrinsic
@intrinsic
def level(context, x):
    return x(x), lambda context, builder, signature, values: values[0].type(0)
""",
    "parts": """
from qcm.linalg.kernels.jit import routine
from tiny.constants import SCALE
@routine
def part(x):
    "An affine map."
    return SCALE * x + 1
""",
    "kernels": """
from qcm.linalg.kernels.jit import kernel
from tiny import constants
from tiny.intrinsics import level
from tiny.overloads import extra
from tiny.parts import part
@kernel
def run(pair):
    return part(pair.a) + extra(pair.a) + level(pair.a) + constants.OFFSET + constants.TABLE[1]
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
        ("intrinsics", "type(0)", "type(3)", (24, True)),
        ("parts", "An affine map.", "Scale and shift.", (21, False)),
        ("parts", "@routine", "# A comment.\n\n@routine", (21, False)),
        ("overloads", "Nothing.", "Zero.", (21, False)),
        ("overloads", '"Some overloads."', '"One overload."\n# A comment.', (21, False)),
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


def test_an_edit_replaces_the_old_files(tiny):
    run()
    change(tiny / "parts.py", "+ 1", "- 1")
    run()
    assert len(os.listdir(tiny / "__pycache__")) == 1


def test_the_edition_follows_the_common_code_and_the_compilers(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    ignored = shutil.ignore_patterns("__pycache__", "built")
    copy = shutil.copytree(Path(sources.__file__).parents[1], tmp_path / "linalg", ignore=ignored)

    def edition():
        return runpy.run_path(str(copy / "kernels/sources.py"))["EDITION"]

    change(copy / "kernels/lanes.py", "A SIMD number type", "A vector type")
    change(copy / "kernels/lanes.py", "A scalar in every lane.", "Broadcast.")
    change(copy / "kernels/cache.py", "The cache of one kernel", "One kernel's cache")
    change(copy / "solves/strips.py", "_FLOOR = 1e-150", "_FLOOR = 1e-140")
    editions = [edition()]
    assert editions == [sources.EDITION]
    for name, old, new in [
        ("lanes", "builder.fadd(a, b", "builder.fsub(a, b"),
        ("lanes", "operator.add, operator.iadd", "operator.add, operator.isub"),
        ("jit", '{"contract"}', '{"reassoc"}'),
        ("compiler", "no_compile = True", "no_compile = False"),
    ]:
        change(copy / f"kernels/{name}.py", old, new)
        editions.append(edition())
    for library in numba, sources.llvmlite, sources.np:
        monkeypatch.setattr(library, "__version__", "99.0")
        editions.append(edition())
    monkeypatch.setattr(importlib.machinery, "EXTENSION_SUFFIXES", [".cpython-399.so"])
    assert len({*editions, edition()}) == 9


def test_only_the_common_files_define_operations_that_no_kernel_names():
    """The key of a kernel finds an overload only through a function of qcm's that it calls."""
    unnamed = r"lower_builtin|type_callable|register_model|overload_\w+\(|overload\(\w+\."
    files = Path(qcm.__file__).parent.rglob("*.py")
    found = {path.name for path in files if re.search(unnamed, path.read_text("utf-8"))}
    assert {"lanes.py"} <= found <= set(sources.COMMON_FILES)


def refuse(_):
    raise PermissionError(errno.EACCES, "read-only")


@pytest.fixture
def installed(tiny, monkeypatch):
    """A read-only installation, with a kernel that came in its wheel."""
    run()
    monkeypatch.setattr(cache, "BUILT", (tiny / "__pycache__").rename(tiny / "built"))
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)


def test_a_read_only_installation_loads_what_was_built(installed):
    assert run() == (21, False)


def test_a_read_only_installation_loads_what_its_owner_compiled(tiny, monkeypatch):
    run()
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert run() == (21, False)


@pytest.mark.parametrize("part", range(3), ids=["system", "processor", "features"])
def test_code_for_another_machine_is_not_loaded(installed, monkeypatch, part):
    codegen = numba.core.registry.cpu_target.target_context.codegen()
    other = [*codegen.magic_tuple()]
    other[part] += "-other"
    monkeypatch.setattr(type(codegen), "magic_tuple", lambda _: tuple(other))
    assert run() == (21, True)


def test_code_from_other_compilers_is_not_loaded(installed, monkeypatch):
    monkeypatch.setattr(sources, "EDITION", "other")
    assert run() == (21, True)
    assert len(os.listdir(cache.BUILT)) == 1


@pytest.mark.parametrize("place", ["terminal", "notebook", "file"])
def test_one_line_tells_a_watching_user_of_compiling(tiny, monkeypatch, place):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr(notice, "_was_shown", False)
    run()
    change(tiny / "parts.py", "+ 1", "- 1")
    assert run() == (19, True)
    monkeypatch.setattr(notice, "_was_shown", False)
    assert run() == (19, False)
    lines = stream.getvalue().splitlines()
    assert ["only once" in line for line in lines] == [True] * (place != "file")


@pytest.mark.parametrize("is_enabled", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(tiny, is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        assert run() == (21, True)
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


def test_loading_a_kernel_does_not_import_the_compiler():
    script = """
import sys, qcm
before = set(sys.modules)
qcm.propagate([[[1, 0], [0, -1]], ([[0, 1], [1, 0]], "cos(t)")], [1, 0], [0, 9])
print([name for name in set(sys.modules) - before if name.startswith("numba")])
"""
    root = os.path.dirname(qcm.__path__[0])
    printed = [subprocess.check_output([sys.executable, "-c", script], cwd=root) for _ in range(2)]
    assert printed[1].strip() == b"[]"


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
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert [run(), run()] == [(21, True)] * 2


def test_the_keys_of_qcms_own_kernels_are_the_same_in_every_process():
    script = """
import sys, qcm
from qcm.linalg.kernels import cache, sources
for name in sorted(name for name in sys.modules if name.startswith("qcm.")):
    for item in vars(sys.modules[name]).values():
        if isinstance(getattr(item, "_cache", None), cache.KernelCache):
            print(sources.edition(item))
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
