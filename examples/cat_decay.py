"""A cat state in a lossy cavity loses its fringes long before it loses its photons."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcm

LEVELS, ALPHA, KAPPA = 36, 2.5, 1.0

n = np.arange(LEVELS)
a = np.diag(np.sqrt(n[1:]), 1)
cat = np.cumprod(np.append(1, ALPHA / np.sqrt(n[1:]))) * (n % 2 == 0)  # |α⟩ + |−α⟩
cat /= np.linalg.norm(cat)
parity = np.diag((-1.0) ** n)

model = qcm.Lindblad(hamiltonian=[0 * a], jumps=[KAPPA**0.5 * a])  # in the cavity's own frame
observables = {"parity": parity, "photons / α²": a.T @ a / ALPHA**2}
result = qcm.propagate(model, cat, np.linspace(0, 1, 101), observables=observables)
print(result)


def wigner(rho: np.ndarray, x: np.ndarray) -> np.ndarray:
    """W(x, p) = ∫ ρ(x + y, x − y)·exp(−2ipy) dy/π, with p on the same points as x."""
    y = np.linspace(-7, 7, 141)
    points = x[:, None] + y
    waves = [0 * points, np.exp(-(points**2) / 2) / np.pi**0.25]  # Hermite functions
    for k in n[1:]:
        waves.append(np.sqrt(2 / k) * points * waves[-1] - np.sqrt(1 - 1 / k) * waves[-2])
    ahead = np.stack(waves[1:], axis=-1)
    kernel = (ahead @ rho * ahead[:, ::-1]).sum(axis=-1)
    return (kernel @ np.exp(-2j * np.outer(y, x))).real * (y[1] - y[0]) / np.pi


figure, (*planes, curves) = plt.subplots(1, 4, figsize=(13, 3.2), layout="constrained")
x = np.linspace(-6, 6, 201)
for ax, k in zip(planes, (0, 10, 50), strict=True):
    mesh = ax.pcolormesh(x, x, wigner(result.states[k], x).T, cmap="RdBu_r", vmin=-0.3, vmax=0.3)
    ax.set(title=f"κt = {KAPPA * result.times[k]:g}", xlabel="x", ylabel="p", aspect="equal")
figure.colorbar(mesh, ax=planes, label="Wigner function")
result.plot(ax=curves)
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/cat-decay.png")
