"""How qcm's own costs behave: against LAPACK, with size, and with threads.

python -m benchmarks.scaling [growth] [threads] [archive]
"""

import multiprocessing
import resource
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg.lapack import zgtsv
from threadpoolctl import threadpool_limits

import qcm
from benchmarks.cases import CASES, random_state
from benchmarks.timing import duration, fastest, table
from qcm.linalg.kernels.threads import side_by_side


def seconds(call: Callable[[], Any], patience: float = 2.0) -> float:
    call()
    return fastest(lambda: call, patience)[0]


def chain(rows: int, accuracy: int = 2) -> qcm.Schrodinger1D:
    grid = {"x_min": 0, "x_max": rows / 4, "points": rows, "accuracy": accuracy}
    return qcm.Schrodinger1D(**grid, potential="cos(x)", drives=[("sin(x)", "cos(3*t)")])


def lapack(rows: int) -> float:
    """Seconds for the solve alone; it overwrites copies that are made outside the timing."""
    left = 0.005j * chain(rows).matrix(0)
    parts = left.diagonal(-1), 1 + left.diagonal(), left.diagonal(1), random_state(rows)
    return fastest(lambda: partial(zgtsv, *(part.copy() for part in parts), 1, 1, 1, 1))[0]


def growth() -> str:
    """All of `propagate`, set-up included, over its maps."""
    rows = []
    for accuracy, name in ((2, "tridiagonal"), (4, "pentadiagonal")):
        for size in (10**4, 10**5, 10**6):
            model, state = chain(size, accuracy), random_state(size)
            run = partial(qcm.propagate, model, state, store="final", dt=0.01)
            steps = max(2 * 10**6 // size, 10)
            each = seconds(partial(run, [0, 0.01 * steps]), 0.5) / (13 * steps * size)
            peaks = []
            for count in (2, 10):
                tracemalloc.start()
                run([0, 0.01 * count])
                peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB")
                tracemalloc.stop()
            theirs = lapack(size) / size if accuracy == 2 else None
            versus = [f"{1e9 * theirs:.1f}", f"{theirs / each:.1f}×"] if theirs else ["", ""]
            rows.append([name, f"{size:,}", f"{1e9 * each:.2f}", *versus, *peaks])
    header = ["H", "rows", "ns a row and map", "`zgtsv`", "ratio", "memory, 2 steps", "10 steps"]
    return table(header, rows)


def on_cores(job: Callable[[], Any], cores: int) -> float:
    with threadpool_limits(cores):
        return fastest(lambda: job, 0)[0]


def _two_runs() -> None:
    run = partial(qcm.propagate, chain(4000), random_state(4000), [0, 20], dt=0.01)
    side_by_side(run, run, 1e9)


def threads() -> str:
    small, large = chain(600), chain(4000)
    over = {"v0": np.linspace(1, 20, 20), "omega": np.linspace(1, 10, 20)}
    columns = np.stack([np.roll(random_state(large.dim), k) for k in range(256)], axis=1)
    single = {name: CASES[name]() for name in ("atom-4096", "lattice-10000", "ising-14")}
    jobs = {
        "two separate runs of fixed steps": _two_runs,
        **{
            f"one state of {name}": partial(qcm.propagate, c.model(), c.state, c.times, tol=1e-6)
            for name, c in single.items()
        },
        "`propagator`, 600 rows": partial(qcm.propagator, small, (0, 10), tol=1e-6),
        "256 columns of 4000 rows": partial(qcm.propagate, large, columns, [0, 4], tol=1e-6),
        "a 20 × 20 `sweep`": partial(qcm.sweep, qcm.RosenZener(), np.eye(100)[0], [-4, 4], over),
    }
    rows = []
    for name, job in jobs.items():
        one, two = np.min([[on_cores(job, 1), on_cores(job, 2)] for _ in range(4)], axis=0)
        rows.append([name, duration(one), duration(two), f"{one / two:.2f}×"])
    return table(["job", "one core", "two cores", "gain"], rows)


def _stream() -> str:
    model = chain(10**5)
    with tempfile.TemporaryDirectory() as folder:
        path, times = Path(folder, "run.h5"), np.linspace(0, 10, 1000)
        qcm.propagate(model, random_state(model.dim), times, tol=1e-6, archive=path)
        size, peak = path.stat().st_size, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"10⁵ sites × 1000 outputs: {size / 1e9:.1f} GB on disk, {peak / 1e3:.0f} MB resident."


def archive() -> str:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_stream)


if __name__ == "__main__":
    for part in (archive, threads, growth):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with threadpool_limits(1):
                print(part(), end="\n\n", flush=True)
