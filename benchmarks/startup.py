"""Cold starts: the time of a new process's first call, with kernels compiled ahead and without.

python -m benchmarks.startup [part of a name]
"""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import qcm
from benchmarks.timing import duration, table

_SETUP = """
import math, numpy as np
Z, X, times = np.diag([1.0, -1]), np.eye(2)[::-1].copy(), np.linspace(0, 9, 10)
def lowering(n): return np.diag(np.sqrt(np.arange(1.0, n)), 1)
def driven(n): a = lowering(n); return [a.T @ a, [a + a.T, "0.3*cos(t)"]]
a, s = np.kron(lowering(12), np.eye(2)), np.kron(np.eye(12), lowering(2))
"""
# Name → (the terms of H, the jumps), which qcm and QuTiP both take.
_SHARED = {
    "a constant qubit": ("[Z + X]", "[]"),
    "a qubit with a string": ("[Z, [X, 'cos(t)']]", "[]"),
    "a qubit with a function": ("[Z, [X, lambda t: math.cos(t)]]", "[]"),
    "5 levels": ("driven(5)", "[]"),
    "20 levels": ("driven(20)", "[]"),
    "a cavity and atom": ("[a.T @ a + s.T @ s + 0.1 * (a + a.T) @ (s + s.T)]", "[]"),
    "Lindblad": ("driven(10)", "[0.2 * lowering(10)]"),
}
_IN_QCM = """
h, jumps = [tuple(term) if isinstance(term, list) else term for term in {}], {}
model = qcm.Lindblad(hamiltonian=h, jumps=jumps) if jumps else h
qcm.propagate(model, np.eye(len(h[0]))[0], times)
"""
_IN_QUTIP = """
Q = qutip.Qobj
h = [[Q(term[0]), term[1]] if isinstance(term, list) else Q(term) for term in {}]
qutip.mesolve(h, qutip.basis(h[0].shape[0], 0), times, [Q(jump) for jump in {}])
"""
_QCM_ALONE = {
    "a grid": "m = qcm.Schrodinger1D(x_min=-12, x_max=12, points=500, potential='x**2/2', "
    "drives=[('x', '0.3*cos(2*t)')]); qcm.propagate(m, m.eigenstate(0), times)",
    "`RosenZener`": "qcm.propagate(qcm.RosenZener(k=40), np.eye(80)[0], [-4, 4])",
    "a spectral plane": "m = qcm.SchrodingerND(axes={'x': (-9, 9, 48), 'y': (-9, 9, 48)}, "
    "potential='(x**2 + y**2)/2', drives=[('x', '0.2*cos(t)')], boundary='periodic')\n"
    "qcm.propagate(m, m.gaussian(center=(1, 0), width=0.7), [0, 1])",
    "a gradient": "pulse = qcm.BSpline(0, 9, qcm.Parameter('u', np.full(8, 0.1)))\n"
    "qcm.gradient([Z, (X, pulse)], [1, 0], (0, 9), qcm.Infidelity([0, 1]))",
    "a sweep": "qcm.sweep([Z, (X, qcm.Gaussian(qcm.Parameter('u', 1), 4, 1))], [1, 0], [0, 9], "
    "{'u': np.linspace(0, 1, 20)})",
}
# These peers run only the qubit with a function.
_OTHER_PEERS = {
    "quspin": "from quspin.operators import hamiltonian as h\n"
    "h([Z], [[X, np.cos, ()]]).evolve(np.eye(2)[0], 0, times)",
    "dynamiqs": "import jax; dq = dynamiqs\n"
    "h = dq.sigmaz() + dq.modulated(jax.numpy.cos, dq.sigmax())\n"
    "jax.block_until_ready(dq.sesolve(h, dq.basis(2, 0), times).states)",
}


def python(folder: Path, cache: str, *arguments: str) -> str:
    """Run Python on the copy of qcm in this folder, with the kernels of the named cache."""
    variables = {"NUMBA_CACHE_DIR": str(folder / cache), "PYTHONDONTWRITEBYTECODE": ""}
    command, environment = [sys.executable, *arguments], os.environ | variables
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def timed(folder: Path, cache: str, setup: str, program: str, repeats: int = 3) -> str:
    """The shortest time of the program, in so many new processes."""
    script = f"import time\n{setup}\nt0 = time.perf_counter()\n{program}\n"
    script += "print(time.perf_counter() - t0)"
    runs = (python(folder, cache, "-W", "ignore", "-c", script) for _ in range(repeats))
    return duration(min(float(printed.split()[-1]) for printed in runs))


def main(wanted: str = "") -> None:
    programs = {name: _IN_QCM.format(*problem) for name, problem in _SHARED.items()} | _QCM_ALONE
    with tempfile.TemporaryDirectory() as name:
        folder, kernels = Path(name), shutil.ignore_patterns("*.kernel")
        shutil.copytree(qcm.__path__[0], folder / "qcm", ignore=kernels)
        started = time.perf_counter()
        python(folder, "full", "-m", "qcm.precompile")
        rows = [["`qcm compile`", "", duration(time.perf_counter() - started), ""]]
        ours, theirs = (timed(folder, "full", "", f"import {name}") for name in ("qcm", "qutip"))
        rows.append(["the import", ours, "", theirs])
        for number, (name, program) in enumerate(programs.items()):
            if wanted in name:
                setup, peer = f"import qcm{_SETUP}", ""
                if name in _SHARED:
                    in_qutip = _IN_QUTIP.format(*_SHARED[name])
                    peer = timed(folder, "full", f"import qutip{_SETUP}", in_qutip)
                cold = timed(folder, f"empty-{number}", setup, program, repeats=1)
                rows.append([name, timed(folder, "full", setup, program), cold, peer])
        for peer, program in _OTHER_PEERS.items():
            if not wanted and importlib.util.find_spec(peer):
                seconds = timed(folder, "full", f"import {peer}{_SETUP}", program)
                rows.append([f"a qubit with a function, in {peer}: {seconds}", "", "", ""])
    print(table(["", "qcm, as installed", "qcm, with nothing compiled", "QuTiP"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
