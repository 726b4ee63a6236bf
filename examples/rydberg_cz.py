"""The fastest CZ gate on two atoms under the Rydberg blockade, after Jandura and Pupillo.

One laser of constant Rabi frequency Ω = 1 couples |1⟩ to |r⟩ in both atoms. Only its phase varies.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcm

# The levels are |00⟩, |01⟩, |0r⟩, |11⟩ and (|1r⟩ + |r1⟩)/√2. By symmetry, |10⟩ moves as |01⟩ does.
up, qubits = np.diag([0, 1, 0, np.sqrt(2)], -1), np.eye(5)[:, [0, 1, 3]]
edges = np.linspace(0, 1, 100)

# Time runs from 0 to 1, and H is multiplied by the duration T. So T can be a parameter.
duration = qcm.Parameter("T", 8, lower=0)
phase = qcm.Piecewise(edges, qcm.Parameter("phi", np.sin(2 * np.pi * edges[1:])))
laser = duration / 2 * qcm.Expression("exp(1j*phi)", {"phi": phase})
# A last kick turns both qubits about z by a free angle, which single-qubit gates can do.
turn = np.diag([0, 1, 1, 2, 2]), qcm.Kicks(1, qcm.Parameter("theta", 2))
model = qcm.Hamiltonian(terms=[(up, laser), (up.T, laser.conj()), turn])

cz = qcm.Infidelity(qubits * [1, 1, -1])
for price in (1e-4, 1e-6):  # As the price of time falls, T rises to the least that gives the gate.
    best = qcm.optimize(model, qubits, (0, 1), cz + price * qcm.Penalty("T"))
    model = best.model
shortest = best.parameters["T"]
print(f"TΩ = {shortest:.3f}, infidelity {best.value - price * shortest**2:.0e}")

times = np.linspace(0, 1, 201)
excited = np.abs(qcm.propagate(model, qubits, times).states[:, [2, 4], [1, 2]]) ** 2
figure, (pulse, motion) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
pulse.stairs(best.parameters["phi"], shortest * edges, baseline=None)
pulse.set(xlabel="Ωt", ylabel="phase of the laser")
motion.plot(shortest * times, excited, label=["from |01⟩", "from |11⟩"])
motion.set(xlabel="Ωt", ylabel="Rydberg population")
motion.legend()
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/rydberg-cz.png")
