"""A laser pulse takes a Morse oscillator (HF, in atomic units) from level 0 to level 2."""

from pathlib import Path

import numpy as np
import qutip

import qcm

END, LIMIT = 7000, 0.02

well = "0.2251*(1 - exp(-1.1741*x))**2"
molecule = qcm.Schrodinger1D(x_min=-0.8, x_max=2.4, points=128, mass=1745, potential=well)
energies, levels = molecule.eigenstates(3)

envelope = qcm.BSpline(0, END, qcm.Parameter("envelope", np.full(10, 0.005), -LIMIT, LIMIT))
omega = qcm.Parameter("omega", (energies[2] - energies[0]) / 2)
chirp = qcm.Parameter("chirp", 0)
field = envelope * qcm.Expression("cos(w*t + c*(t - T/2)**2)", {"w": omega, "c": chirp, "T": END})
model = molecule.model_copy(update={"drives": [("x", field)]})

best = qcm.optimize(
    model, levels[:, 0], (0, END), qcm.Infidelity(levels[:, 2]), goal=5e-4, tol=1e-6
)
print(best)

t = np.linspace(0, END, 20_001)
samples = best.model.drives[0][1](t)
h = qutip.QobjEvo(
    [qutip.Qobj(molecule.matrix(0)), [qutip.Qobj(molecule.position), samples]], tlist=t
)
options = {"method": "vern7", "atol": 1e-9, "rtol": 1e-9, "nsteps": 10**6}
final = qutip.sesolve(h, qutip.Qobj(levels[:, 0]), [0, END], options=options).final_state
population = abs(np.vdot(levels[:, 2], final.full())) ** 2
print(f"population of level 2 by QuTiP: {population:.5f}")

Path("runs").mkdir(exist_ok=True)
best.plot().figure.savefig("runs/morse-ladder.png")
