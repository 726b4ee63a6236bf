"""The benchmark problems, with ħ = 1: each as a qcm model, and as plain terms for the peers."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import qcm
from benchmarks import reference

X, Z = sparse.csr_array([[0.0, 1], [1, 0]]), sparse.csr_array([[1.0, 0], [0, -1]])
PULSES = "10*cos(5*t)/cosh(t)", "-10*sin(5*t)/cosh(t)"


@dataclass
class Case:
    """H = Σ matrix·formula(t); the formula None stands for 1."""

    terms: list[tuple[Any, str | None]]
    state: np.ndarray
    times: np.ndarray
    build: Callable[[], Any] | None = None  # qcm's model, where it has a class for the problem
    observables: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def norm(self) -> float:
        """A bound on ‖H(t)‖ over the run."""
        t = np.linspace(*self.times[[0, -1]], 999)
        sizes = (abs(m).sum(axis=1).max() * np.abs(function(f)(t) + 0 * t) for m, f in self.terms)
        return max(sum(sizes))

    def model(self) -> Any:
        if self.build:
            return self.build()
        return qcm.Hamiltonian(terms=[m if f is None else (m, f) for m, f in self.terms])


def function(formula: str | None, library: Any = np) -> Callable[[Any], Any]:
    """One of this file's formulas as a function, on `math`, `numpy` or `jax.numpy`."""
    names = {name: getattr(library, name) for name in ("sin", "cos", "cosh", "pi")}
    return eval(f"lambda t: {formula or 1.0}", names)


def random_state(dim: int) -> np.ndarray:
    state = np.random.default_rng(0).normal(size=(dim, 2)) @ [1, 1j]
    return state / np.linalg.norm(state)


def on_grid(drive: str, end: float, **grid: Any) -> Case:
    still = qcm.Schrodinger1D(**grid)
    terms = [(still.matrix(0), None), (still.position, drive)]
    build = partial(qcm.Schrodinger1D, drives=[("x", drive)], **grid)
    return Case(terms, still.eigenstate(0), np.array([0, end]), build)


def morse(points: int, **more: Any) -> Case:
    grid = more | {"x_min": -0.8, "x_max": 4.32, "points": points, "mass": 1745}
    well = "0.2251*(1 - exp(-1.1741*x))**2"
    return on_grid("0.011025*cos(0.01787*t)", 3516, potential=well, **grid)


def atom() -> Case:
    end, grid = 8 * np.pi / 0.057, {"x_min": -200, "x_max": 200, "points": 4096}
    pulse = f"0.05*sin(pi*t/{end})**2*cos(0.057*t)"
    return on_grid(pulse, end, potential="-1/sqrt(x**2 + 2)", **grid)


def landau_zener() -> Case:
    return Case([(0.4 * X, None), (Z / 2, "t")], np.array([1, 0j]), np.array([-200.0, 200]))


def rosen_zener(k: int, outputs: int = 2, whole: bool = False) -> Case:
    detuning = sparse.kron(Z, sparse.eye_array(k), "csr")
    mixing = sparse.kron(X, sparse.eye_array(k, k=1) + sparse.eye_array(k, k=-1), "csr")
    state = np.eye(2 * k) + 0j if whole else random_state(2 * k)
    terms, times = [*zip((detuning, mixing), PULSES, strict=True)], np.linspace(-4, 4, outputs)
    observables = {"sz": detuning} if outputs > 2 else {}
    return Case(terms, state, times, partial(qcm.RosenZener, k=k), observables)


def lattice(sites: int = 10_000) -> Case:
    rng = np.random.default_rng(0)
    levels = sparse.diags_array((-1.0) ** np.arange(sites) + rng.uniform(0, 0.2, sites))
    hops = sparse.diags_array(rng.uniform(1, 2, sites - 1), offsets=1)
    terms = [*zip((levels.tocsr(), (hops + hops.T).tocsr()), PULSES, strict=True)]
    return Case(terms, random_state(sites), np.array([-4.0, 4]))


def transmon() -> Case:
    lower = [sparse.diags_array(np.sqrt(np.arange(1.0, n)), offsets=1) for n in (4, 30)]
    a = sparse.kron(lower[0], sparse.eye_array(30), "csr")
    b = sparse.kron(sparse.eye_array(4), lower[1], "csr")
    n = a.T @ a
    still = 5 * n - 0.125 * (n @ n - n) + 7 * b.T @ b + 0.1 * (a + a.T) @ (b + b.T)
    drive = "2*pi*0.025*sin(pi*t/40)**2*cos(2*pi*4.994*t)"
    terms = [(sparse.csr_array(2 * np.pi * still), None), (sparse.csr_array(a + a.T), drive)]
    return Case(terms, np.eye(120)[0] + 0j, np.array([0.0, 40]))


def ising(spins: int = 14) -> Case:
    def at(site: int, *factors: Any) -> Any:
        sides = sparse.eye_array(2**site), sparse.eye_array(2 ** (spins - site - len(factors)))
        return reduce(partial(sparse.kron, format="csr"), [sides[0], *factors, sides[1]])

    bonds = sum(at(site, Z, Z) for site in range(spins - 1))
    fields = sum(at(site, X) for site in range(spins))
    state = np.full(2**spins, 2 ** (-spins / 2) + 0j)
    return Case([(-bonds, "t/20"), (-fields, "1 - t/20")], state, np.array([0.0, 20]))


def well() -> tuple[Any, np.ndarray]:
    """A shaken trap with a bump, on a spectral grid, and a packet off its centre."""
    model = qcm.SchrodingerND(
        axes={"x": (-8, 8, 80), "y": (-8, 8, 64)},
        potential="(x**2 + 1.3*y**2)/2 + 2*exp(-x**2 - (y - 1)**2/2)",
        drives=[("y", "0.2*sin(t)")],
        boundary="periodic",
    )
    return model, model.gaussian(center=(2, 0), width=0.5**0.5)


CASES: dict[str, Callable[[], Case]] = {
    "morse-512": partial(morse, 512),
    "morse-2048": partial(morse, 2048),
    "atom-4096": atom,
    "landau-zener": landau_zener,
    "rz-50": partial(rosen_zener, 50),
    "rz-50-outputs": partial(rosen_zener, 50, outputs=1001),
    "rz-50-propagator": partial(rosen_zener, 50, whole=True),
    "rz-5000": partial(rosen_zener, 5000),
    "lattice-10000": lattice,
    "transmon": transmon,
    "ising-14": ising,
}
# The method, layout and tolerance that `race --search` finds best for QuTiP, QuSpin and dynamiqs.
_FOUND = {
    "morse-512": ("vern7, dia", 3e-10, "dopri5, dia", 3e-11, "Tsit5, dia", 6e-15),
    "morse-2048": ("vern7, dia", 2e-10, "dopri5, dia", 3e-11, "Tsit5, dia", 6e-15),
    "atom-4096": ("vern7, csr", 3e-8, "dop853, csr", 3e-8, "Dopri8, dia", 3e-11),
    "landau-zener": ("vern7, dense", 2e-9, "dop853, dia", 2e-10, "Dopri8, dia", 6e-10),
    "rz-50": ("vern9, csr", 3e-7, "dop853, dia", 2e-8, "Dopri8, dia", 3e-8),
    "rz-50-outputs": ("tsit5, dia", 3e-8, "dopri5, dia", 6e-3, "Tsit5, dia", 2e-8),
    "rz-50-propagator": ("dop853, dia", 1e-8, "dop853, dia", 1e-8, "Dopri8, dia", 2e-8),
    "rz-5000": ("dop853, dia", 2e-9, "dop853, dia", 2e-9, "Dopri8, dia", 3e-9),
    "lattice-10000": ("dop853, dia", 2e-9, "dop853, dia", 2e-9, "Dopri8, dia", 2e-9),
    "transmon": ("vern7, dia", 2e-7, "dop853, csr", 3e-8, "Dopri8, dia", 2e-12),
    "ising-14": ("dop853, csr", 3e-10, "dop853, csr", 3e-10, "Dopri8, dia", 6e-10),
}
SETTINGS = {
    name: {"QuTiP": row[:2], "QuSpin": row[2:4], "dynamiqs": row[4:]}
    for name, row in _FOUND.items()
}


def exact(name: str) -> np.ndarray:
    """The final state to 1e-11 or so, from the independent solver. It is kept under runs/."""
    case = CASES[name]()
    inputs = [case.state, case.times[[0, -1]], *(matrix.data for matrix, _ in case.terms)]
    digest = repr([(np.abs(a).sum().round(9), f) for a in inputs for _, f in case.terms])
    path = Path("runs", "references", f"{name}-{zlib.crc32(digest.encode()):08x}.npy")
    if not path.exists():
        terms, ends = [(m, function(f)) for m, f in case.terms], case.times[[0, -1]]
        step = 5 / case.norm
        rough, fine = 0, reference.solve(terms, case.state, ends, step)[-1]
        size = partial(np.linalg.norm, ord=2)
        # Long steps can damp the state away, and two runs then agree on zero.
        while max(size(fine - rough), abs(size(fine) - size(case.state))) > 1e-10:
            step /= 1.4  # Each round gains a factor 1.4⁸ = 15.
            rough, fine = fine, reference.solve(terms, case.state, ends, step)[-1]
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, fine)
    return np.load(path)
