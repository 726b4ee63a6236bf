"""A packet meets a barrier that shakes; absorbers take what is sent either way."""

from pathlib import Path

import numpy as np

import qcm

model = qcm.Schrodinger1D(
    x_min=-60,
    x_max=60,
    points=1500,
    potential="2*exp(-x**2)",
    drives=[("exp(-x**2)", "1.5*sin(t)")],
    absorber=qcm.Absorber(width=15, strength=3),
)
packet = model.gaussian(center=-25, width=4, momentum=1.8)
result = qcm.propagate(model, packet, np.linspace(0, 45, 301), tol=1e-6)
print(result)

Path("runs").mkdir(exist_ok=True)
result.plot("density").figure.savefig("runs/tunnelling.png")
