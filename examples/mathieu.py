"""Where is Mathieu's equation, x'' + (a − 2q·cos 2t)x = 0, stable? A symplectic flow.

The motion is bounded where the map over one period has a trace between −2 and 2.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qcm

J = np.array([[0, 1], [-1, 0]])
FORCE = np.array([[0, 0], [1, 0]])

stiffness = qcm.Parameter("a", 0) - 2 * qcm.Cosine(qcm.Parameter("q", 0), omega=2)
mathieu = qcm.LinearSystem(terms=[[[0, 1], [0, 0]], (-FORCE, stiffness)], form=J)


if __name__ == "__main__":
    a, q = np.linspace(-3, 10, 66), np.linspace(0, 5, 26)
    chart = qcm.sweep(mathieu, np.eye(2), [0, np.pi], over={"a": a, "q": q}, dt=0.05)
    print(f"the symplectic form holds to {chart.drift.max():.0e}")
    trace = np.trace(chart.final_states, axis1=2, axis2=3)

    figure, ax = plt.subplots(layout="constrained")
    ax.contourf(q, a, trace, levels=[-2, 2], colors="C0", alpha=0.5)
    ax.set(xlabel="q", ylabel="a", title="Mathieu's equation is stable in the shaded bands")
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/mathieu.png")
