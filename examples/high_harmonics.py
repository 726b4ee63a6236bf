"""High harmonics of 800 nm light from a soft-Coulomb atom, in atomic units.

They form a plateau, which ends near the classical limit Iₚ + 3.17·Uₚ.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcm

FIELD, OMEGA, CYCLES = 0.06, 0.057, 4
duration = CYCLES * 2 * np.pi / OMEGA
field = qcm.Expression("a*sin(pi*t/T)**2*cos(w*(t - T/2))", {"a": FIELD, "T": duration, "w": OMEGA})
atom = qcm.Schrodinger1D(
    x_min=-100,
    x_max=100,
    points=512,
    potential="-1/sqrt(x**2 + 2)",
    drives=[("x", field)],
    accuracy="spectral",
    boundary="periodic",
    absorber=qcm.Absorber(width=35, strength=0.5),
)
energies, states = atom.eigenstates(1)
times = np.linspace(0, duration, 601)
force = -atom.x / (atom.x**2 + 2) ** 1.5
result = qcm.propagate(atom, states[:, 0], times, tol=1e-4)
print(result)

# By Ehrenfest's theorem, the mean force is the acceleration that radiates.
acceleration = np.abs(result.states) ** 2 @ force - field(times)
power = np.abs(np.fft.rfft(acceleration * np.blackman(len(times)))) ** 2
order = 2 * np.pi * np.fft.rfftfreq(len(times), times[1]) / OMEGA
cutoff = (3.17 * (FIELD / (2 * OMEGA)) ** 2 - energies[0]) / OMEGA

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
result.plot("density", left, log=True)
right.semilogy(order[order < 2 * cutoff], power[order < 2 * cutoff])
right.axvline(cutoff, color="gray", linestyle="--", label="$I_p + 3.17\\,U_p$")
right.set(xlabel="harmonic order", ylabel="power")
right.legend()
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/high-harmonics.png")
