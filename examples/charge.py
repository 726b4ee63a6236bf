"""A charge gains energy from an electric field that turns at its cyclotron frequency.

In uniform fields the four-velocity obeys du/dτ = F(τ)u, a flow in the Lorentz group.
The fields are given as functions of the proper time τ, and q = m = c = 1.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcm

metric = np.diag([1, -1, -1, -1])


def generator(i: int, j: int) -> np.ndarray:
    """Of a boost (i = 0), or of a rotation."""
    plane = np.outer(np.eye(4)[i], np.eye(4)[j])
    return (plane.T - plane) @ metric


fields = [generator(1, 2), (generator(0, 1), "0.05*cos(t)"), (generator(0, 2), "-0.05*sin(t)")]
result = qcm.propagate(
    qcm.LinearSystem(terms=fields, form=metric), [1, 0, 0, 0], np.linspace(0, 40, 801)
)
gamma, ux, uy, _ = result.states.T
print(f"γ = {gamma[-1]:.6f}, against cosh 2 = {np.cosh(2):.6f}")
print(f"the mass shell holds to {result.drift.max():.0e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.plot(ux, uy)
left.set(xlabel="$u_x$", ylabel="$u_y$", aspect="equal")
right.plot(result.times, gamma)
right.set(xlabel="proper time", ylabel="γ")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/charge.png")
