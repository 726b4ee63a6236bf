"""Case (a) of the Rosen–Zener model: propagate it, compare with QuTiP, and archive the run."""

from itertools import count
from pathlib import Path

import numpy as np

import qcm
import qcm.qutip

model = qcm.RosenZener(k=50, v0=10, omega=5)
psi0, times = np.eye(model.dim)[0], np.linspace(-4, 4, 81)
second_band = np.diag(np.repeat([0, 1], model.k))

comparison = qcm.qutip.compare(model, psi0, times, observables={"second band": second_band})
print(comparison)

path = next(path for k in count(1) if not (path := Path(f"runs/demo-{k}.h5")).exists())
comparison.result.save(path)
print(f"the pulse moves {qcm.load(path).expect['second band'][-1]:.6f} into the second band")
print(f"wrote {path}")
