"""Cold starts: the time from launching Python to a first result, with compiling and without.

python -m benchmarks.startup
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time

from benchmarks.timing import duration, table

_RABI = "import numpy as np; Z, X, up = np.diag([1.0, -1]), np.eye(2)[::-1], np.eye(2)[0]\n"
_GRID = (
    "m = qcm.Schrodinger1D(x_min=-9, x_max=9, points=500, drives=[('x', 'cos(t)')], accuracy={})"
)
_PACKET = "qcm.propagate(m, m.gaussian(0, 1), [0, 9])"
# Name → (the package to import, the rest of the program).
PROGRAMS = {
    "`import qcm`": ("qcm", ""),
    "qcm, two levels": ("qcm", _RABI + "qcm.propagate([Z, (X, 'cos(t)')], up, [0, 9])"),
    "qcm, a tridiagonal grid": ("qcm", f"{_GRID.format(2)}; {_PACKET}"),
    "qcm, a banded grid": ("qcm", f"{_GRID.format(4)}; {_PACKET}"),
    "QuTiP, two levels": (
        "qutip",
        _RABI + "Q = qutip.Qobj; qutip.sesolve([Q(Z), [Q(X), lambda t: np.cos(t)]], Q(up), [0, 9])",
    ),
    "QuSpin, two levels": (
        "quspin",
        _RABI + "from quspin.operators import hamiltonian as h\n"
        "h([Z], [[X.copy(), np.cos, ()]]).evolve(up, 0, [9])",
    ),
    "dynamiqs, two levels": (
        "dynamiqs",
        "import jax; dq = dynamiqs; h = dq.sigmaz() + dq.modulated(jax.numpy.cos, dq.sigmax())\n"
        "jax.block_until_ready(dq.sesolve(h, dq.basis(2, 0), [0.0, 9.0]).states)",
    ),
}


def launch(program: str, cache: str) -> float:
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", program], env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - started


def main() -> None:
    rows = []
    for name, (package, program) in PROGRAMS.items():
        if not importlib.util.find_spec(package):
            rows.append([name, "missing", ""])
            continue
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (launch(f"import {package}\n{program}", cache) for _ in range(3))
        rows.append([name, duration(first), duration(min(later))])
    print(table(["", "first process", "later ones"], rows))


if __name__ == "__main__":
    main()
