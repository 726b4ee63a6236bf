"""Dynamical localisation: a kicked rotor stops gaining energy, unlike a classical one."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcm

POINTS, KICKS, STRENGTH = 1024, 1000, 5.0

times = np.arange(KICKS + 1)
rotor = qcm.Schrodinger1D(
    x_min=0,
    x_max=2 * np.pi,
    points=POINTS,
    boundary="periodic",
    accuracy="spectral",
    drives=[("cos(x)", qcm.Kicks(times[1:], STRENGTH))],
)
at_rest = np.ones(POINTS) / np.sqrt(POINTS)
result = qcm.propagate(rotor, at_rest, times)
momenta = np.fft.fftshift(np.fft.fftfreq(POINTS, 1 / POINTS))
weights = np.fft.fftshift(np.abs(np.fft.fft(result.states, norm="ortho")) ** 2, axes=1)
energy = weights @ momenta**2 / 2

x, p, classical = np.linspace(0, 2 * np.pi, 2000), 0.0, [0.0]
for _ in range(KICKS):  # Chirikov's standard map
    x = x + p
    p = p + STRENGTH * np.sin(x)
    classical.append(np.mean(p**2) / 2)

figure, (growth, profile) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
growth.loglog(times[1:], np.transpose([energy, classical])[1:], label=["quantum", "classical"])
growth.set(xlabel="kicks", ylabel="kinetic energy")
growth.legend()
profile.semilogy(momenta, weights[KICKS // 2 :].mean(axis=0))
profile.set(xlabel="angular momentum", ylabel="probability, over the last 500 kicks")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/kicked-rotor.png")
