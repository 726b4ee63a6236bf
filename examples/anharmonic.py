"""A chirped drive climbs the ladder of a quartic oscillator; a steady one falls out of tune.

In the Hermite basis, H = p²/2 + x²/2 + λx⁴ + f(t)·x is a band matrix.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import qcm

levels = np.arange(120)
lower = sparse.diags_array(np.sqrt(levels[1:]), offsets=1)
x = (lower + lower.T) / np.sqrt(2)
still = sparse.diags_array(levels + 0.5) + 0.02 * x @ x @ x @ x
ground = qcm.Hamiltonian(terms=[still]).eigenstate(0)

figure, ax = plt.subplots(layout="constrained")
for name, drive in {"steady": "0.08*sin(1.05*t)", "chirped": "0.08*sin(0.9*t + 7e-4*t**2)"}.items():
    times = np.linspace(0, 400, 801)
    result = qcm.propagate([still, (x, drive)], ground, times, tol=1e-6, observables={"E": still})
    ax.plot(times, result.expect["E"], label=name)
    print(f"{name}: the energy reaches {result.expect['E'].max():.3f}")
ax.set(xlabel="time", ylabel="energy")
ax.legend()
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/anharmonic.png")
