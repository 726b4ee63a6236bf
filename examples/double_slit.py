"""A packet passes two slits in a hard wall, and leaves fringes behind it."""

import numpy as np

import qcm

MOMENTUM, SEPARATION = 4, 4

model = qcm.SchrodingerND(
    axes={"x": (-14, 18, 161), "y": (-14, 14, 141)},
    potential=f"where(abs(x) < 0.3 and abs(abs(y) - {SEPARATION / 2}) > 0.5, inf, 0)",
    accuracy=4,  # Walls need finite differences.
    absorber=qcm.Absorber(width=4, strength=12),
)
packet = model.gaussian(center=(-5, 0), width=(1, 2.5), momentum=(MOMENTUM, 0))
result = qcm.propagate(model, packet, np.linspace(0, 4, 21), tol=1e-3)
print(result)  # The grid's error is mostly the phase of what the wall reflects.

result.animate().save("runs/double-slit.gif")
result.plot(time=3.6).figure.savefig("runs/double-slit.png")
