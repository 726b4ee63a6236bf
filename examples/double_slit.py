"""A packet passes two slits in a barrier, and leaves fringes behind it."""

import numpy as np

import qcm

MOMENTUM, SEPARATION = 4, 4

# The barrier has smooth edges, so a spectral grid resolves it with few points.
slits = " - ".join(f"exp(-((y - {side * SEPARATION / 2})/0.8)**4)" for side in (1, -1))
model = qcm.SchrodingerND(
    axes={"x": (-14, 18, 192), "y": (-14, 14, 160)},
    boundary="periodic",
    potential=f"40*exp(-(x/0.4)**2) * (1 - {slits})",
    absorber=qcm.Absorber(width=4, strength=12),
)
packet = model.gaussian(center=(-5, 0), width=(1, 2.5), momentum=(MOMENTUM, 0))
result = qcm.propagate(model, packet, np.linspace(0, 4, 21), tol=1e-3)
print(result)

result.animate().save("runs/double-slit.gif")
ax = result.plot(time=3.6)
barrier = model.operator(model.potential).diagonal().reshape(model.shape)
ax.contourf(*model.coordinates.values(), barrier.T, [MOMENTUM**2 / 2, np.inf], colors="0.6")
ax.figure.savefig("runs/double-slit.png")
