"""Does each fast path earn its code? A problem that it serves, with it and without it.

python -m benchmarks.paths [part of a name]
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import qcm
from benchmarks import cases, control, kicks, scaling
from benchmarks.timing import duration, fastest, ratio, run_on_one_core, table
from qcm.equations import lowering

Prepare = Callable[[], Callable[[], Any]]


def run_of(build: Callable[[], cases.Case], **options: Any) -> Prepare:
    def prepare() -> Callable[[], Any]:
        case = build()
        return partial(qcm.propagate, case.model(), case.state, case.times, tol=1e-6, **options)

    return prepare


def ladder(levels: int, end: float) -> cases.Case:
    n, a = np.arange(levels), np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    terms = [(np.diag(n - 0.02 * n**2), None), (a + a.T, "0.05*cos(t)")]
    return cases.Case(terms, np.eye(levels)[0], np.linspace(0, end, 101))


def full(rows: int, coefficient: str | None, end: float) -> cases.Case:
    first, second = (m + m.T for m in np.random.default_rng(0).normal(size=(2, rows, rows)))
    return cases.Case(
        [(first / 20, None), (second / 20, coefficient)], np.eye(rows)[0], np.array([0, end])
    )


def long_band() -> Callable[[], Any]:
    """The analysis of so large an H would outlast the steps, so a first run does that."""
    run = partial(qcm.propagate, scaling.chain(10**6), cases.random_state(10**6), dt=0.01)
    run([0, 0.01])
    return partial(run, [0, 0.1])


def small_map() -> Callable[[], Any]:
    with patch.object(control, "DETUNINGS", control.DETUNINGS[::10]):
        return control.map_with_qcm(1e-6)


def gradient_of(name: str) -> Prepare:
    return lambda: control.shaped(name)[1]


def never(*_: Any) -> None:
    return None


_IN_FRAMES = {
    "linalg.products.exponentials.Exponentials.undoer": never,
    "linalg.splits.spins.Spins.can_undo": False,
}
# Path → (the problem, how it is run, and the names under qcm that turn the path off).
PATHS: dict[str, tuple[str, Prepare, dict[str, Any]]] = {
    "two-level blocks": (
        "rz-5000",
        run_of(cases.CASES["rz-5000"]),
        {"linalg.solves.pairs.Pairs.find": never},
    ),
    "tridiagonal strips": (
        "morse-2048",
        run_of(cases.CASES["morse-2048"]),
        {"linalg.matrices.structure.Structure._in_strips": never},
    ),
    "bands factored in lanes": (
        "morse-512 with `accuracy=8`",
        run_of(partial(cases.morse, 512, accuracy=8)),
        {"linalg.solves.banded._MOST_IN_LANES": 0},
    ),
    "series on a chain": (
        "lattice-10000",
        run_of(cases.lattice),
        {"linalg.matrices.structure.Structure.suits_stencil": never},
    ),
    "dense algebra": (
        "two full matrices of 200 rows, to t = 100",
        run_of(partial(full, 200, "cos(t)", 100)),
        {"linalg.matrices.operators._BLAS_FROM": 10**9},
    ),
    "a power series in t": (
        "the same to t = 5",
        run_of(partial(full, 200, "cos(t)", 5)),
        {"stepping.problem.SeriesInTime.may_serve": never},
    ),
    "compiled transforms": (
        "well-2d",
        lambda: partial(qcm.propagate, *cases.well(), [0, 12], tol=1e-6),
        {"linalg.splits.bases.SplitOperator.suits": never},
    ),
    "blocks for the cache": (
        "a line of 10⁶ points, for ten fixed steps",
        long_band,
        {"linalg.solves.blocks.Blocks.layout": never},
    ),
    "exact flights": (
        "a thousand kicks of a rotor",
        lambda: partial(kicks.by_qcm, kicks.KICKS),
        {"stepping.kicked.eigenphases": never},
    ),
    "constant generators": (
        "a constant H of 20 rows, to t = 10",
        run_of(partial(full, 20, None, 10)),
        {"stepping.constant.may_serve": never},
    ),
    "few levels in pieces": (
        "landau-zener",
        run_of(cases.landau_zener),
        {"linalg.products.exponentials.MOST_LEVELS": 0},
    ),
    "short runs": (
        "three levels, to t = 2",
        run_of(partial(ladder, 3, 2)),
        {"stepping.problem._ALONE_UP_TO": 0},
    ),
    "diagonalisation": (
        "a constant H of 300 rows, to t = 3000",
        run_of(partial(full, 300, None, 3e3)),
        {"stepping.selector.ExactSelector.choose": never},
    ),
    "spin rotations": ("ising-14", run_of(cases.ising), {"linalg.splits.spins._LOW": 99}),
    "the dressed basis": (
        "transmon",
        run_of(cases.transmon),
        {"linalg.splits.dressed._LARGEST": 0},
    ),
    "`period`": (
        "ten levels, for 10,000 periods",
        run_of(partial(ladder, 10, 62830), period=2 * np.pi),
        {"stepping.periodic._LARGEST": 0},
    ),
    "sweeps in lanes": ("a tenth of `map`", small_map, {"stepping.short._LARGEST": 0}),
    "solves undone in place": ("a gradient of morse-512", gradient_of("morse-512"), _IN_FRAMES),
    "series undone in place": ("that of lattice-10000", gradient_of("lattice-10000"), _IN_FRAMES),
    "spins undone in place": ("that of ising-14", gradient_of("ising-14"), _IN_FRAMES),
}


def seconds(prepare: Prepare, changes: dict[str, Any]) -> float:
    with ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(patch(f"qcm.{name}", value))
        lowering._latest.clear()  # It keeps the solvers.
        return min(fastest(prepare, patience)[0] for patience in (0, 0.7))


def main(wanted: str = "") -> None:
    rows = []
    for name, (problem, prepare, changes) in PATHS.items():
        if wanted in name:
            ours, without = seconds(prepare, {}), seconds(prepare, changes)
            rows.append([name, problem, duration(ours), ratio(without / ours)])
    print(table(["path", "problem", "time", "without it"], rows))


if __name__ == "__main__":
    run_on_one_core(main)
