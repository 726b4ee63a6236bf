"""A molecule passes Tully's single avoided crossing, and about half of it changes surface."""

from pathlib import Path

import numpy as np

import qcm

RISE, COUPLING = "0.01*sign(x)*(1 - exp(-1.6*abs(x)))", "0.005*exp(-x**2)"  # in atomic units

model = qcm.Schrodinger1D(
    x_min=-30,
    x_max=30,
    points=1024,
    mass=2000,
    boundary="periodic",
    accuracy="spectral",
    surfaces=2,
    potential=[[RISE, COUPLING], [COUPLING, f"-{RISE}"]],
)
# These are diabatic surfaces: surface 0 is the lower one on the left, and the upper on the right.
packet = model.gaussian(center=-10, width=0.5, momentum=20, surface=0)
observables = {"upper": [["x > 0", 0], [0, "x < 0"]]}
result = qcm.propagate(model, packet, np.linspace(0, 2200, 111), observables=observables, tol=1e-6)
print(f"{result.expect['upper'][-1]:.4f} of the packet ends on the upper surface")

Path("runs").mkdir(exist_ok=True)
result.plot("density").figure.savefig("runs/tully.png")
