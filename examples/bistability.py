"""A Kerr cavity has two stable amplitudes in classical physics, but only one steady state.

Fluctuations carry it from one branch to the other. So the mean photon number jumps at one drive,
where the state is a mixture of both branches and the light is strongly bunched.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcm

LEVELS, DETUNING, KERR = 50, 3.0, 0.25  # in units of the decay rate

a = np.diag(np.sqrt(np.arange(1, LEVELS)), 1)
number, pairs = a.T @ a, a.T @ a.T @ a @ a
terms = [-DETUNING * number + KERR / 2 * pairs, (a + a.T, qcm.Parameter("drive", 1))]
model = qcm.Lindblad(hamiltonian=terms, jumps=[a])

drives = np.linspace(0.2, 5, 49)
observables = {"photons": number, "pairs": pairs}
result = qcm.sweep(model, None, "steady", {"drive": drives}, observables=observables)
print(result)
photons = result.expect["photons"][:, 0]
bunching = result.expect["pairs"][:, 0] / photons**2

figure, (response, statistics, counts) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
classical = np.linspace(0, 17, 200)
needed = np.sqrt(classical * ((DETUNING - KERR * classical) ** 2 + 1 / 4))
response.plot(needed, classical, "--", color="grey", label="classical")
response.plot(drives, photons, label="quantum")
response.set(xlabel="drive", ylabel="photons", xlim=(0, drives[-1]))
response.legend()
statistics.plot(drives, bunching)
statistics.set(xlabel="drive", ylabel="g⁽²⁾(0)")
populations = result.final_states.diagonal(axis1=1, axis2=2).real
mesh = counts.pcolormesh(drives, np.arange(30), np.sqrt(populations[:, :30].clip(0)).T)
counts.set(xlabel="drive", ylabel="photon number")
figure.colorbar(mesh, label="√probability")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/bistability.png")
