"""What is promised for good. interface.txt may gain lines and optional arguments, and lose none."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import typer

import qcm
import qcm.qutip
from docs.reference import PAGE, page, public
from qcm.cli import app
from qcm.modelfile.problem import STARTERS


def interface():
    lines = [name + text for name, text, _ in public()]
    problem = qcm.RosenZener(k=1), [1, 0], [0, 1]
    tuned = qcm.RosenZener(k=1, f1=qcm.Parameter("p", 1))
    results = {}
    for result in (
        qcm.propagate(*problem),
        qcm.sweep(*problem, {"v0": [1]}),
        qcm.optimize(tuned, *problem[1:], qcm.Penalty("p"), iterations=0),
        qcm.floquet(problem[0].matrix(0), 1),
        qcm.steady_state(qcm.Lindblad(hamiltonian=problem[0].matrix(0), jumps=[[[0, 1], [0, 0]]])),
        qcm.trajectories(qcm.Lindblad(hamiltonian=problem[0].matrix(0)), *problem[1:], 1),
        qcm.qutip.compare(*problem),
    ):
        names = sorted(name for name in vars(result) if not name.startswith("_"))
        lines.append(f"{type(result).__name__} has {', '.join(names)}")
        results[type(result)] = result
    lines.append(f"stats has {', '.join(result.result.stats)}")
    for kind in qcm.SteadyStateResult, qcm.TrajectoryResult:
        lines.append(f"{kind.__name__}.stats has {', '.join(results[kind].stats)}")
    jumps = results[qcm.TrajectoryResult].jumps[0]
    lines.append(f"TrajectoryResult.jumps[k] has {', '.join(jumps._fields)}")
    group = typer.main.get_command(app)
    lines.append(" ".join(["qcm", *("/".join(p.opts) for p in group.params)]))
    for name, command in group.commands.items():
        lines.append(" ".join(["qcm", name, *("/".join(p.opts) for p in command.params)]))
    lines.append(f"qcm new takes {', '.join(STARTERS)}")
    return lines


def test_signatures():
    assert interface() == (Path(__file__).parent / "data/interface.txt").read_text().splitlines()


def test_everything_public_has_a_docstring():
    assert [name for name, _, value in public() if not value.__doc__] == []


def test_the_reference_is_current():
    assert PAGE.read_text("utf-8") == page(), "run make reference"


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_a_run_loads_no_heavy_package():
    code = """
import sys, qcm
qcm.propagate(qcm.RosenZener(k=1), [1, 0], [0, 1])
print({"qutip", "h5py", "matplotlib", "dask", "distributed", "typer"} & set(sys.modules))"""
    assert python(code) == "set()"


def test_it_works_with_nowhere_to_keep_kernels(tmp_path):
    """Files in the place of the caches' folders stop even root from writing there."""
    ignore = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(Path(qcm.__file__).parent, tmp_path / "qcm", ignore=ignore)
    for package in list(copy.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    blocked = copy / "__pycache__"
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    code = """
import qcm
print(qcm.__file__, abs(qcm.propagator([[[0, 1], [1, 0]]], (0, 1), dt=0.1)[0, 0]).round(6))"""
    printed = python(code, cwd=tmp_path, env={**os.environ, **places})
    assert printed == f"{copy / '__init__.py'} 0.540302"
    assert not list(tmp_path.rglob("*.nbi"))


def test_released_pickles_find_their_classes():
    assert pickle.loads(b"cqcm.coefficients.base\nExpression\n.") is qcm.Expression
