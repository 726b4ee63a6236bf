"""A driven atom emits photons one at a time, and each sends it back to its ground state.

A single atom goes on oscillating for ever. The mean over many settles, because they fall out of
step, and it is the solution of the master equation. No two photons come close together.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcm

RABI, DECAY = 3.0, 0.6

lower, excited = np.array([[0, 1], [0, 0]]), np.diag([0, 1])
model = qcm.Lindblad(hamiltonian=[RABI / 2 * (lower + lower.T)], jumps=[np.sqrt(DECAY) * lower])
problem, observables = (model, [1, 0], np.linspace(0, 16, 641)), {"excited": excited}

runs = qcm.trajectories(*problem, count=400, seed=7, observables=observables, keep=True)
exact = qcm.propagate(*problem, observables=observables)
print(runs)
waits = np.concatenate([np.diff(record.times) for record in runs.jumps])

figure, (single, mean, photons) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for k in range(3):
    single.plot(runs.times, runs.each["excited"][k] + 1.2 * k)
    times = runs.jumps[k].times
    single.plot(times, np.full(len(times), 1.2 * k), "v", color="black", markersize=4)
single.set(xlabel="time", ylabel="excited", yticks=[], title="three atoms, and their jumps")
runs.plot("excited", mean)
mean.plot(exact.times, exact.expect["excited"], "--", color="black", label="master equation")
mean.set(title=f"the mean of {runs.count}, with its standard error")
mean.legend()
photons.hist(waits, np.linspace(0, 8, 41))
photons.set(xlabel="time between two photons", ylabel="count", title="antibunching")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/quantum_jumps.png")
