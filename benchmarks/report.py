"""The results of the race, as a page and a picture."""

import json
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from benchmarks.cases import CASES

TARGETS = 1e-6, 1e-9
_RECORD = Path("runs", "race.json")
_PACKAGES = ("numpy", "scipy", "numba", "qutip", "cython", "quspin", "dynamiqs", "jax")


class Entry(NamedTuple):
    variant: str
    tol: float
    seconds: float
    error: float


class Outcome(NamedTuple):
    runs: list[Entry]
    ending: str
    takes_target: bool  # Its tol is the target itself; a peer may use any tolerance.

    def best(self, target: float) -> Entry | None:
        runs = (run for run in self.runs if run.tol == target or not self.takes_target)
        good = (run for run in runs if run.error <= target)
        return min(good, key=lambda run: run.seconds, default=None)

    def cell(self, target: float) -> str:
        if best := self.best(target):
            return duration(best.seconds)
        if self.ending == "too slow" and (last := self.runs[-1]).error < 0.1:
            return f"≈ {float(f'{last.seconds * (last.error / target) ** 0.5:.2g}'):g} s"
        return self.ending.replace("done", "not reached")


Results = dict[str, dict[str, Outcome]]


def save(results: Results) -> None:
    _RECORD.parent.mkdir(exist_ok=True)
    _RECORD.write_text(json.dumps(results))


def saved() -> Results:
    record = json.loads(_RECORD.read_text()) if _RECORD.exists() else {}
    return {
        name: {
            solver: Outcome([Entry(*run) for run in runs], *rest)
            for solver, (runs, *rest) in outcomes.items()
        }
        for name, outcomes in record.items()
    }


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _machine() -> str:
    def version(name: str) -> str:
        try:
            return f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            return f"{name} missing"

    from llvmlite.binding import get_host_cpu_name

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    cpu = f"{model[1] if model else platform.processor()} ({get_host_cpu_name()})"
    software = ", ".join([f"Python {platform.python_version()}", *map(version, _PACKAGES)])
    return f"One core of an {platform.machine()} {cpu}, {platform.system()}; {software}."


def _times(results: Results, target: float) -> str:
    rows = []
    for name, outcomes in results.items():
        cells = [outcome.cell(target) for outcome in outcomes.values()]
        ours, theirs = (outcomes[solver].best(target) for solver in ("qcm auto", "QuTiP"))
        ratio = theirs.seconds / ours.seconds if ours and theirs else None
        cells.append(f"**{ratio:.{int(ratio < 30)}f}×**" if ratio else "")
        rows.append([name, *cells, *[f"{CASES[name][1]:g}×"] * (target == TARGETS[0])])
    return table(["case", *outcomes, "QuTiP / auto", *["aim"] * (target == TARGETS[0])], rows)


def _settings(results: Results) -> str:
    def cell(outcome: Outcome) -> str:
        if not (best := outcome.best(TARGETS[0])):
            return ""
        settings = "" if outcome.takes_target else f"{best.variant}, {best.tol:.0e}: "
        return f"{settings}{best.error:.0e}"

    solvers = list(next(iter(results.values())))[:5]
    rows = [[name, *(cell(results[name][s]) for s in solvers)] for name in results]
    return table(["case", *solvers], rows)


def _draw(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((13, 3.1 * (len(results) // 4 + 1)), layout="constrained")
    *axes, corner = figure.subplots(len(results) // 4 + 1, 4).flat
    handles = {}
    for ax, (name, outcomes) in zip(axes, results.items(), strict=False):
        for k, (solver, outcome) in enumerate(outcomes.items()):
            front: list[Entry] = []  # the runs that no other beats in both time and error
            for run in sorted(outcome.runs, key=lambda run: run.seconds):
                if run.error < (front[-1].error if front else 1):
                    front.append(run)
            points = [run.seconds for run in front], [run.error for run in front]
            (handles[solver],) = ax.loglog(*points, marker="os^vDx"[k], ms=4, color=f"C{k}")
        for target in TARGETS:
            ax.axhline(target, color="0.8", lw=0.8, zorder=0)
        ax.set(title=name, xlabel="seconds", ylabel="error", ylim=(1e-12, 1e-2))
        low, high = ax.get_xlim()
        ax.set_xlim(min(low, high / 30), high)  # Wide enough to hold a labelled tick.
        ax.tick_params(which="minor", labelbottom=False)
    for ax in (*axes[len(results) :], corner):
        ax.axis("off")
    corner.legend(handles.values(), handles, loc="center")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def write(results: Results, folder: Path) -> str:
    """Write benchmarks.md and its picture into the folder, and return the page."""
    _draw(results, folder / "images" / "work-precision.png")
    parts = [
        "# Benchmark results",
        "`make bench` writes this page. [Performance](performance.md) gives the rules.",
        _machine(),
        "≈ marks a time extrapolated from shorter runs, by the method's order of 2.",
        *(
            f"## Time to an error of {target:.0e}\n\n{_times(results, target)}"
            for target in TARGETS
        ),
        f"## Settings and errors at {TARGETS[0]:.0e}",
        "For each peer: its best method, layout and tolerance, then the error that it reached.",
        _settings(results),
        "## Work and precision",
        "![Error against time for each case and solver](images/work-precision.png)",
    ]
    page = re.sub(r"e-0(\d)", r"e-\1", "\n\n".join(parts)) + "\n"
    (folder / "benchmarks.md").write_text(page, "utf-8")
    return page
