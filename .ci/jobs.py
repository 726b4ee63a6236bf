"""What an installed qcm must do far from its checkout: the main job, a steady sweep, trajectories.

Each is checked against a closed form, and read back from its archive.
"""

import sys
from pathlib import Path

import numpy as np

import qcm
import qcm.qutip

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
LOWER, EXCITED = np.array([[0, 1], [0, 0]]), {"excited": np.diag([0, 1])}


def propagate_compare_and_archive() -> None:
    model = qcm.Hamiltonian(terms=[0.2 * Z, (1.5 * X, "1/cosh(t)")])
    comparison = qcm.qutip.compare(model, [1, 0], np.linspace(-25, 25, 101), observables=EXCITED)
    assert comparison.distance < 1e-7, comparison
    comparison.result.save("run.h5")
    loaded = qcm.load("run.h5")
    assert loaded.model == model
    exact = 1 / np.cosh(0.2 * np.pi) ** 2  # Rosen and Zener's formula, for a pulse of area 3π
    np.testing.assert_allclose(loaded.expect["excited"][-1], exact, rtol=0, atol=1e-7)


def sweep_steady_states() -> None:
    terms = [X / 2, (Z / 2, qcm.Parameter("detuning", 0))]
    atom, detunings = qcm.Lindblad(hamiltonian=terms, jumps=[LOWER]), np.linspace(-3, 3, 13)
    over = {"detuning": detunings}
    qcm.sweep(atom, None, "steady", over, observables=EXCITED, archive="steady.h5")
    line = qcm.load("steady.h5").expect["excited"][:, 0]
    np.testing.assert_allclose(line, 1 / (3 + 4 * detunings**2), rtol=0, atol=1e-7)


def run_trajectories() -> None:
    atom, times = qcm.Lindblad(hamiltonian=[Z], jumps=[LOWER]), np.linspace(0, 2, 5)
    qcm.trajectories(atom, [0, 1], times, 2000, 7, observables=EXCITED, archive="jumps.h5")
    runs = qcm.load("jumps.h5")
    assert runs.count == 2000
    # Four standard errors of the mean of 2000 zeros and ones are at most 0.045.
    np.testing.assert_allclose(runs.expect["excited"], np.exp(-times), rtol=0, atol=0.045)


if __name__ == "__main__":
    assert Path(qcm.__file__).is_relative_to(sys.prefix), f"{qcm.__file__} is not the installed qcm"
    for job in (propagate_compare_and_archive, sweep_steady_states, run_trajectories):
        job()
        print(f"{job.__name__}: passed")
