"""Take every timed figure of the manual, on this machine, and write docs/benchmarks.md.

python -m benchmarks [--resume]
"""

import platform
import re
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

from llvmlite.binding import get_host_cpu_name

# Title → the arguments of Python, and what its tables mean.
SECTIONS = {
    "Closed systems": (
        "-m benchmarks.race",
        "qcm's time, and each peer's over it. A peer other than QuTiP is stopped at three times "
        "QuTiP's time, or 15 s. The second table has each peer's method, layout, tolerance and "
        "error.",
    ),
    "Grids": (
        "-m benchmarks.grids",
        "A driven Morse oscillator and a driven Hénon–Heiles potential, with the error against "
        "the continuum. Strang is a split-operator loop on `scipy.fft`. All use the fewest "
        "points that serve. `tully` is a crossing of two surfaces, with the error on its one grid.",
    ),
    "Kicks": (
        "-m benchmarks.kicks",
        "A rotor on 1024 points takes a thousand kicks, against a plain loop over `scipy.fft`.",
    ),
    "Open systems": (
        "-m benchmarks.open_systems",
        "A driven Kerr oscillator, a transmon's readout, annealing of seven spins, and a cat "
        "state under two-photon loss. The error is that of the final ρ, in the Frobenius norm.",
    ),
    "Steady states": (
        "-m benchmarks.steady",
        "`steady_state` at its default `tol`, with the building of its model, against "
        "`qutip.steadystate` with its defaults. QuTiP's loop over the sweep is timed on a sample "
        "of the points, and it is not tried on nine spins. The spectrum is against the fastest "
        "solver of `qutip.spectrum`.",
    ),
    "Trajectories": (
        "-m benchmarks.trajectories",
        "`trajectories` at its default `tol`, with the building of its model, against the best "
        "method of `qutip.mcsolve` at its default tolerances. The error is that of sampling: the "
        "largest distance of one observable's mean from its true value.",
    ),
    "Gradients and sweeps": (
        "-m benchmarks.control",
        "`map` is a qubit at 100 × 100 detunings and amplitudes; QuTiP's loop is timed on a "
        "sample of them. The others are one value and gradient of an infidelity, for 200 to 800 "
        "amplitudes. The second table has the time of `gradient` over that of `propagate`, at "
        "the default `tol`.",
    ),
    "Everyday calls": (
        "-m benchmarks.everyday",
        "The first table has qcm's own calls. The second has qcm's time over that of QuTiP with "
        "its default options, so a ratio above 1 means that qcm is slower. One column is for the "
        "functions of `qcm.qutip`, and one for QuTiP's own with qcm as their integrator. The "
        "calls down to the squeezed light are shaped like those of QuTiP's tutorials. After them, "
        "H is 0.7σz + cos(3t)σx, with 201 times to t = 20, unless a row says otherwise.",
    ),
    "The price of the bound": (
        "-m benchmarks.price",
        "The time of `auto` at `tol=1e-6`, on a model that has run before. It is set against the "
        "fewest equal steps that hindsight finds to reach that error, and against the fastest "
        "named method with the same `tol`. The errors of the grids and open systems are against "
        "qcm at `tol=1e-9`.",
    ),
    "What each fast path is worth": (
        "-m benchmarks.paths",
        "The time of a problem that the path serves, and how much longer it takes without it.",
    ),
    "Growth": (
        "-m benchmarks.scaling growth",
        "All of `propagate` with `cay13_6` on a driven grid, and LAPACK's `zgtsv` for the solve "
        "alone.",
    ),
    "Threads": (
        "-m benchmarks.scaling threads",
        "The first row shows what a second core gives two threads on this machine, whose cores are "
        "virtual.",
    ),
    "Start-up": (
        "-m benchmarks.startup",
        "The first call of a new process, with the building of its model. The import is counted "
        "separately.",
    ),
    "The paper's methods": (
        "examples/paper_figures.py docs/images",
        "To an error of 1e-6 in the propagator, for the "
        "[three cases](mathematics.md#the-papers-figures); interpolated, or extrapolated where a "
        "curve stops short.",
    ),
}
_PACKAGES = "numpy scipy numba qutip cython quspin dynamiqs jax qutip-qtrl wavepacket"


def machine() -> str:
    def version(name: str) -> str:
        try:
            return f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            return f"{name} missing"

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    cpu = f"{model[1] if model else platform.processor()} ({get_host_cpu_name()})"
    software = ", ".join([f"Python {platform.python_version()}", *map(version, _PACKAGES.split())])
    return f"The machine: {platform.machine()} {cpu}, {platform.system()}; {software}."


def tables(title: str, arguments: str) -> str:
    """The rows that it prints, among the chatter of compilers. They are kept under runs/."""
    path = Path("runs", "benchmarks", re.sub(r"\W+", "-", title.lower()) + ".md")
    if not ("--resume" in sys.argv and path.exists()):
        started = time.monotonic()
        done = subprocess.run(
            [sys.executable, *arguments.split()], stdout=subprocess.PIPE, check=True
        )
        rows = re.findall(r"^(?:\|.*)?\n", done.stdout.decode(), re.M)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(re.sub(r"e-0(\d)", r"e-\1", "".join(rows)).strip(), "utf-8")
        print(f"{title}: {time.monotonic() - started:.0f} s", flush=True)
    return path.read_text("utf-8")


def main() -> None:
    parts = [
        "# Benchmark results",
        "`make bench` writes this page. [Performance](performance.md) gives the rules, and says "
        "what the figures mean for you.",
        machine(),
    ]
    for title, (arguments, text) in SECTIONS.items():
        parts += [f"## {title}", f"`python {arguments}`. {text}", tables(title, arguments)]
    Path("docs/benchmarks.md").write_text("\n\n".join(parts) + "\n", "utf-8")


if __name__ == "__main__":
    main()
