"""A charge circles in a uniform magnetic field, whose energies are the Landau levels."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

import qcm

# The symmetric gauge of B = 1. With a charge and a mass of 1, the cyclotron frequency is 1 too.
model = qcm.SchrodingerND(
    axes={"x": (-7, 7, 31), "y": (-7, 7, 31)}, vector_potential=("-y/2", "x/2")
)
# The velocity is p − A, so this packet has the speed 2, and circles the origin at a radius of 2.
packet = model.gaussian(center=(2, 0), width=1, momentum=(0, -1))
times = np.linspace(0, 2 * np.pi, 41)
result = qcm.propagate(model, packet, times, observables={"x": "x", "y": "y"}, tol=1e-6)
energies, _ = model.eigenstates(90)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
result.plot("density", ax=left, time=np.pi / 2)
left.plot(result.expect["x"], result.expect["y"], color="white", linewidth=1)
right.plot(energies, ".")  # The states between two Landau levels run along the walls.
right.set(xlabel="number of the state", ylabel="energy", yticks=[0.5, 1.5, 2.5])
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/cyclotron.png")
