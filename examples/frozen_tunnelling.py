"""Coherent destruction of tunnelling: a fast drive scales the hopping by J₀(A/ω), even to 0."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import j0, jn_zeros

import qcm

HOPPING, OMEGA = 1.0, 20.0
PERIOD = 2 * np.pi / OMEGA

shaking = qcm.Cosine(qcm.Parameter("A", 0), OMEGA)
wells = qcm.Hamiltonian(
    terms=[[[0, HOPPING / 2], [HOPPING / 2, 0]], (np.diag([0.5, -0.5]), shaking)]
)

ratios = np.linspace(0, 6, 121)
levels = np.array(
    [qcm.floquet(wells.with_parameters(A=r * OMEGA), PERIOD).quasienergies for r in ratios]
)

figure, (spectrum, motion) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
spectrum.plot(ratios, levels, "C0")
spectrum.plot(ratios, HOPPING / 2 * j0(ratios), "k:", label="J₀(A/ω)/2")
spectrum.set(xlabel="A/ω", ylabel="quasienergy")
spectrum.legend()

times, left = np.linspace(0, 200 * PERIOD, 801), {}
for ratio in (1.0, jn_zeros(0, 1)[0]):
    model = wells.with_parameters(A=ratio * OMEGA)
    result = qcm.propagate(model, [1, 0], times, period=PERIOD)
    left[ratio] = np.abs(result.states[:, 0]) ** 2
    motion.plot(times, left[ratio], label=f"A/ω = {ratio:.4g}")
motion.set(xlabel="time", ylabel="population of the left well")
motion.legend(loc="lower right")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/frozen-tunnelling.png")
