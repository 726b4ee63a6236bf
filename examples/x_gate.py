"""An X gate on a transmon, in the lab frame: robust to detuning, and with little leakage.

Times are in ns, and frequencies in rad/ns.
"""

from pathlib import Path

import numpy as np
import qutip

import qcm

LEVELS, OMEGA, ANHARMONICITY, END = 4, 2 * np.pi * 4.0, 2 * np.pi * -0.25, 20.0
DETUNINGS = 2 * np.pi * np.array([-0.002, 0, 0.002])

a = np.diag(np.sqrt(np.arange(1.0, LEVELS)), 1)
n = a.T @ a
still = OMEGA * n + ANHARMONICITY / 2 * (n @ n - n)

limit = 2 * np.pi * 0.15
guesses = {"I": 0.5 * np.sin(np.linspace(-4, 4, 8)) ** 2 + 0.25, "Q": np.linspace(-0.2, 0.2, 8)}
i, q = (qcm.BSpline(0, END, qcm.Parameter(k, v, -limit, limit)) for k, v in guesses.items())
drive = i * qcm.Cosine(omega=OMEGA) + q * qcm.Cosine(omega=OMEGA, phase=np.pi / 2)
model = qcm.Hamiltonian(terms=[still, (n, qcm.Parameter("detuning", 0)), (a + a.T, drive)])

qubit = np.eye(LEVELS)[:, :2]
target = (
    np.exp(-1j * OMEGA * END * n.diagonal())[:, None] * qubit[:, ::-1]
)  # X, in the qubit's frame
leakage = qcm.Average(np.eye(LEVELS) - qubit @ qubit.T)
cost = qcm.Infidelity(target) + 0.002 * leakage
ensemble = {"detuning": DETUNINGS}
best = qcm.optimize(model, qubit, (0, END), cost, ensemble=ensemble, goal=1e-4, tol=1e-5)
print(best)

infidelities = []
for detuning in DETUNINGS:
    pulse = best.model.terms[2][1]
    h = [qutip.Qobj(still + detuning * n), [qutip.Qobj(a + a.T), lambda t, f=pulse: f(t)]]
    options = {"method": "vern9", "atol": 1e-7, "rtol": 1e-7, "nsteps": 10**6}
    gate = qutip.sesolve(h, qutip.qeye(LEVELS), [0, END], options=options).final_state.full()
    infidelities.append(1 - abs(np.vdot(target, gate @ qubit) / 2) ** 2)
print("infidelities by QuTiP:", *(f"{value:.1e}" for value in infidelities))

Path("runs").mkdir(exist_ok=True)
best.plot().figure.savefig("runs/x-gate.png")
