"""With Numba's compiler switched off, a run is right or names the switch."""

import os
import subprocess
import sys

RUNS = """
import numpy as np, qcm
from scipy.linalg import expm
for levels in 2, 6, 40:
    a = np.diag(np.sqrt(np.arange(1, levels)), 1)
    h, start = a.T @ a, np.eye(levels)[0]
    ket = expm(-0.1j * (h + a + a.T)) @ start
    terms = [h, (a + a.T, qcm.Piecewise([0, 1], [1]))]
    for model, exact, options in [
        (terms, ket, {}),
        (terms, ket, {"method": "cay3_4", "dt": 0.01}),
        (qcm.Lindblad(hamiltonian=terms, jumps=[1e-5 * a]), np.outer(ket, ket.conj()), {}),
    ]:
        try:
            final = qcm.propagate(model, start, [0, 0.1], **options).final_state
            print("right" if abs(final - exact).max() < 1e-6 else "wrong")
        except RuntimeError as error:
            print("named" if "NUMBA_DISABLE_JIT" in str(error) else "unnamed")
"""


def test_each_run_is_right_or_names_the_variable():
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", RUNS]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert {"named"} <= set(done.stdout.split()) <= {"right", "named"}
