"""A CNOT on two coupled transmons of three levels, from 400 piecewise-constant amplitudes.

Times are in ns, and frequencies in rad/ns, in the frame of the first transmon.
"""

from pathlib import Path

import numpy as np
import qutip

import qcm

END, SLICES, LIMIT = 200, 100, 2 * np.pi * 0.03

a, b = qutip.destroy(3) & qutip.qeye(3), qutip.qeye(3) & qutip.destroy(3)
kerr = a.dag() ** 2 * a**2 + b.dag() ** 2 * b**2
still = 2 * np.pi * (0.1 * b.dag() * b - 0.11 * kerr + 0.005 * (a.dag() * b + a * b.dag()))
controls = {
    "xa": a + a.dag(),
    "ya": 1j * (a.dag() - a),
    "xb": b + b.dag(),
    "yb": 1j * (b.dag() - b),
}

edges, rng = np.linspace(0, END, SLICES + 1), np.random.default_rng(0)
terms = [still]
for name, operator in controls.items():
    values = qcm.Parameter(name, rng.uniform(-1, 1, SLICES) * LIMIT / 3, -LIMIT, LIMIT)
    terms.append((operator, qcm.Piecewise(edges, values)))

logical = np.eye(9)[:, [0, 1, 3, 4]]
target = logical[:, [0, 1, 3, 2]]
best = qcm.optimize(terms, logical, (0, END), qcm.Infidelity(target), goal=1e-4)
print(best)

held = [[controls[name], np.append(values, 0)] for name, values in best.parameters.items()]
h = qutip.QobjEvo([still, *held], tlist=edges, order=0)
options = {"atol": 1e-11, "rtol": 1e-11}
gate = qutip.sesolve(h, qutip.qeye([3, 3]), edges, options=options).final_state.full()
infidelity = 1 - abs(np.vdot(target, gate @ logical) / 4) ** 2
print(f"infidelity by QuTiP: {infidelity:.2e}")

Path("runs").mkdir(exist_ok=True)
best.plot().figure.savefig("runs/cnot.png")
