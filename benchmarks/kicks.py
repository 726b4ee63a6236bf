"""A thousand kicks of a rotor on 1024 points, against a loop over SciPy's FFT.

python -m benchmarks.kicks
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

import qcm
from benchmarks.timing import duration, fastest, ratio, run_on_one_core, table

POINTS, KICKS, STRENGTH = 1024, 1000, 5.0
AT_REST = np.ones(POINTS) / np.sqrt(POINTS)


def by_qcm(every: int) -> np.ndarray:
    """Return the states after every so many kicks. Building the model is part of the time."""
    rotor = qcm.Schrodinger1D(
        x_min=0,
        x_max=2 * np.pi,
        points=POINTS,
        boundary="periodic",
        accuracy="spectral",
        drives=[("cos(x)", qcm.Kicks(np.arange(1, KICKS + 1), STRENGTH))],
    )
    return np.asarray(qcm.propagate(rotor, AT_REST, np.arange(0, KICKS + 1, every)).states)


def by_loop(every: int) -> np.ndarray:
    flight = np.exp(-0.5j * fft.fftfreq(POINTS, 1 / POINTS) ** 2)
    kick = np.exp(-1j * STRENGTH * np.cos(2 * np.pi * np.arange(POINTS) / POINTS))
    states = np.empty((KICKS // every + 1, POINTS), complex)
    states[0] = state = AT_REST + 0j
    for n in range(1, KICKS + 1):
        state = fft.fft(state, overwrite_x=True)
        state *= flight
        state = fft.ifft(state, overwrite_x=True)
        state *= kick
        if n % every == 0:
            states[n // every] = state
    return states


def _timed(solver: Callable[[int], np.ndarray], every: int) -> tuple[float, np.ndarray]:
    return fastest(lambda: lambda: solver(every))


def main() -> None:
    rows = []
    for outputs, every in (("the last state", KICKS), ("after every kick", 1)):
        (ours, states), (theirs, peer) = _timed(by_qcm, every), _timed(by_loop, every)
        gap = np.linalg.norm(states - peer, axis=1).max()
        rows.append([outputs, duration(ours), duration(theirs), ratio(ours / theirs), f"{gap:.0e}"])
    print(table(["outputs", "qcm", "FFT loop", "qcm over the loop", "difference"], rows))


if __name__ == "__main__":
    run_on_one_core(main)
