"""Time to an error of 1e-6 against the continuum: qcm, a Strang loop, and `wavepacket`.

python -m benchmarks.grids [case]

Each solver gets the fewest points that serve. The Strang loop also gets its best step, found with
the answer in hand, and `wavepacket` its loosest tolerance; qcm is only told `tol`. In `tully`,
which has two surfaces, the grid is given, and the loop is the only peer.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

import qcm
from benchmarks.timing import fastest, print_race, run_on_one_core

TARGET = 1e-6


class Case(NamedTuple):
    """H = p²/2m + V(x, …) + drive(t)·x on a periodic box, the same along each axis."""

    axes: str
    low: float
    high: float
    mass: float
    potential: str
    drive: str
    end: float
    packet: str | None  # the first state; None for the ground state
    sizes: tuple[int, ...]  # points along an axis to try, and last those of the reference

    def evaluate(self, text: str, **values: Any) -> Any:
        return eval(text, {"exp": np.exp, "sin": np.sin, "cos": np.cos, "pi": np.pi}, values)

    def coordinates(self, points: int) -> dict[str, np.ndarray]:
        line = np.linspace(self.low, self.high, points, endpoint=False)
        return dict(
            zip(self.axes, np.meshgrid(*[line] * len(self.axes), indexing="ij"), strict=True)
        )

    def kinetic(self, points: int) -> np.ndarray:
        k = 2 * np.pi * fft.fftfreq(points, (self.high - self.low) / points)
        return sum(np.meshgrid(*[k**2 / (2 * self.mass)] * len(self.axes), indexing="ij"))

    def model(self, points: int) -> qcm.SchrodingerND:
        return qcm.SchrodingerND(
            axes=dict.fromkeys(self.axes, (self.low, self.high, points)),
            mass=self.mass,
            potential=self.potential,
            drives=[("x", self.drive)],
            boundary="periodic",
        )

    def state(self, points: int) -> np.ndarray:
        at = self.coordinates(points)
        if self.packet:
            state = self.evaluate(self.packet, **at)
        else:
            t = fft.ifft(self.kinetic(points) * fft.fft(np.eye(points))).real
            state = np.abs(
                np.linalg.eigh(t + np.diag(self.evaluate(self.potential, **at)))[1][:, 0]
            )
        return state / np.linalg.norm(state) + 0j


CASES = {
    "morse-true": Case(
        "x",
        -0.8,
        4.32,
        1745,
        "0.2251*(1 - exp(-1.1741*x))**2",
        "0.011025*cos(0.01787*t)",
        3516,
        None,
        (48, 56, 64, 72, 80, 96, 128, 192),
    ),
    "henon-heiles": Case(
        "xy",
        -9,
        9,
        1,
        "(x**2 + y**2)/2 + 0.05*(x*y**2 - x**3/3)",
        "0.2*sin(pi*t/20)**2*cos(t)",
        20,
        "exp(-((x - 1.5)**2 + (y - 1)**2)/2)",
        (48, 56, 64, 72, 80, 96, 128),
    ),
}


def with_qcm(case: Case, points: int, tol: float) -> Callable[[], np.ndarray]:
    model, state = case.model(points), case.state(points)
    return lambda: qcm.propagate(model, state, [0, case.end], tol=tol).final_state.reshape(
        state.shape
    )


def with_strang(case: Case, points: int, steps: int) -> Callable[[], np.ndarray]:
    """With every constant phase formed once, and the half steps of T joined."""
    at, h, state = case.coordinates(points), case.end / steps, case.state(points)
    half, still = (
        np.exp(-0.5j * h * case.kinetic(points)),
        np.exp(-1j * h * case.evaluate(case.potential, **at)),
    )
    whole, x = half**2, at["x"][(slice(None), *[slice(1)] * (len(case.axes) - 1))]
    there, back = (fft.fft, fft.ifft) if len(case.axes) == 1 else (fft.fftn, fft.ifftn)

    def run() -> np.ndarray:
        waves = half * there(state)
        for angle in -1j * h * case.evaluate(case.drive, t=h * (np.arange(steps) + 0.5)):
            psi = back(waves, overwrite_x=True)
            psi *= still
            psi *= np.exp(angle * x)
            waves = there(psi, overwrite_x=True)
            waves *= whole
        return back(waves / half)

    return run


def with_wavepacket(case: Case, points: int, tol: float) -> Callable[[], np.ndarray]:
    import wavepacket as wp

    grid = wp.grid.Grid([wp.grid.PlaneWaveDof(case.low, case.high, points) for _ in case.axes])
    at, state = case.coordinates(points), case.state(points)

    class Potential(wp.operator.OperatorBase):
        """The package has potentials of one coordinate only."""

        def __init__(self) -> None:
            super().__init__(grid, True)
            self.still = case.evaluate(case.potential, **at)
            self.drive = case.evaluate(f"lambda t: {case.drive}")

        def apply_to_wave_function(self, psi: np.ndarray, t: float) -> np.ndarray:
            return (self.still + self.drive(t) * at["x"]) * psi

        def apply_from_left(self, rho: np.ndarray, t: float) -> np.ndarray:
            raise NotImplementedError

        apply_from_right = apply_from_left

    h = Potential()
    for axis in range(len(case.axes)):
        h = h + wp.operator.CartesianKineticEnergy(grid, axis, case.mass)
    equation = wp.expression.SchroedingerEquation(h)
    solver = wp.solver.OdeSolver(equation, case.end, method="DOP853", rtol=tol, atol=tol / 100)
    return lambda: solver.step(wp.grid.State(grid, state), 0).data


def _waves(state: np.ndarray, points: int) -> np.ndarray:
    """Its Fourier coefficients, among those of a finer grid."""
    waves = fft.fftshift(fft.fftn(state, norm="ortho"))
    return np.pad(waves, (points - len(state)) // 2)


def race(case: Case) -> Iterator[tuple[str, str, float, float]]:
    """The solver, its settings, its time and its error. The reference is extrapolated Strang."""
    finest = case.sizes[-1]
    runs = [with_strang(case, finest, steps)() for steps in (4000, 8000, 16000)]
    answer = _waves((runs[0] - 20 * runs[1] + 64 * runs[2]) / 45, finest)

    def error(state: np.ndarray) -> float:
        return float(np.linalg.norm(_waves(state, finest) - answer))

    points = next(n for n in case.sizes if error(with_qcm(case, n, TARGET / 100)()) < TARGET / 2)
    seconds, state = fastest(partial(with_qcm, case, points, TARGET), 3)
    yield "qcm", f"{points} points", seconds, error(state)

    steps = int(0.9 * 8000 * (error(with_strang(case, points, 8000)()) / TARGET) ** 0.5)
    while error(with_strang(case, points, steps)()) > TARGET:
        steps = int(1.08 * steps)
    seconds, state = fastest(partial(with_strang, case, points, steps), 3)
    yield "Strang", f"{steps} steps", seconds, error(state)

    tol = 1e-5
    while error(with_wavepacket(case, points, tol)()) > TARGET:
        tol /= 2
    seconds, state = fastest(partial(with_wavepacket, case, points, tol), 3)
    yield "wavepacket", f"DOP853, {tol:.0e}", seconds, error(state)


class Tully:
    """Tully's single avoided crossing at k = 20. The error is that in time, on the one grid."""

    END, MASS, POINTS = 2200, 2000, 1024
    RISE, COUPLING = "0.01*sign(x)*(1 - exp(-1.6*abs(x)))", "0.005*exp(-x**2)"

    def __init__(self) -> None:
        self.model = qcm.Schrodinger1D(
            x_min=-30,
            x_max=30,
            points=self.POINTS,
            mass=self.MASS,
            boundary="periodic",
            accuracy="spectral",
            surfaces=2,
            potential=[[self.RISE, self.COUPLING], [self.COUPLING, f"-{self.RISE}"]],
        )
        self.start = self.model.gaussian(center=-10, width=0.5, momentum=20)

    def with_qcm(self, tol: float) -> Callable[[], np.ndarray]:
        return lambda: qcm.propagate(self.model, self.start, [0, self.END], tol=tol).final_state

    def with_strang(self, steps: int) -> Callable[[], np.ndarray]:
        """With the 2 × 2 exponentials formed once, and the half steps of T joined."""
        x, h = self.model.x, self.END / steps
        rise, coupling = 0.01 * np.sign(x) * (1 - np.exp(-1.6 * abs(x))), 0.005 * np.exp(-(x**2))
        gap = np.hypot(rise, coupling)
        sine = -1j * np.sin(h * gap) / gap
        same, other = np.cos(h * gap) + np.array([sine * rise, -sine * rise]), sine * coupling
        k = 2 * np.pi * fft.fftfreq(self.POINTS, x[1] - x[0])
        half = np.exp(-0.25j * h * k**2 / self.MASS)
        whole = half**2

        def run() -> np.ndarray:
            waves = half * fft.fft(self.start.reshape(2, -1))
            for _ in range(steps):
                psi = fft.ifft(waves, overwrite_x=True)
                waves = fft.fft(same * psi + other * psi[::-1], overwrite_x=True)
                waves *= whole
            return fft.ifft(waves / half).ravel()

        return run

    def answer(self) -> np.ndarray:
        runs = [self.with_strang(steps)() for steps in (2000, 4000, 8000)]
        return (runs[0] - 20 * runs[1] + 64 * runs[2]) / 45

    def fewest_steps(self, answer: np.ndarray) -> int:
        """Return about the fewest steps with which the loop reaches the target."""

        def error(steps: int) -> float:
            return float(np.linalg.norm(self.with_strang(steps)() - answer))

        steps = int(0.98 * 2000 * (error(2000) / TARGET) ** 0.5)
        while error(steps) > TARGET:
            steps = int(1.03 * steps)
        return steps


def race_tully() -> Iterator[tuple[str, str, float, float]]:
    case = Tully()
    answer = case.answer()
    seconds, state = fastest(partial(case.with_qcm, TARGET), 3)
    yield "qcm", f"{case.POINTS} points", seconds, float(np.linalg.norm(state - answer))

    steps = case.fewest_steps(answer)
    seconds, state = fastest(partial(case.with_strang, steps), 3)
    yield "Strang", f"{steps} steps", seconds, float(np.linalg.norm(state - answer))


def main(wanted: str = "") -> None:
    races = {name: partial(race, case) for name, case in CASES.items()} | {"tully": race_tully}
    print_race({name: each for name, each in races.items() if wanted in name})


if __name__ == "__main__":
    run_on_one_core(main)
