"""The numbers of the examples with kicks."""

import numpy as np
import pytest
from scipy.linalg import expm

from benchmarks import kicks
from tests.test_docs import elsewhere, example  # noqa: F401


def test_kicked_rotor():
    names = example("kicked_rotor")
    energy, momenta = names["energy"], names["momenta"]
    assert np.abs(names["result"].states - kicks.by_loop(1)).max() < 1e-10
    assert np.array_equal(kicks.by_qcm(1000)[-1], names["result"].final_state)
    assert energy[1] == pytest.approx(5**2 / 4)
    assert energy[500:].mean() == pytest.approx(energy[250:500].mean(), rel=0.1)
    assert names["classical"][-1] > 50 * energy.max()
    # The tails fall exponentially, at one rate. In a Gaussian the far one would be thrice the near.
    tails = np.log(names["weights"][500:].mean(axis=0))
    near, far = (
        np.polyfit(abs(momenta[part]), tails[part], 1)[0]
        for part in (abs(abs(momenta) - middle) < 100 for middle in (100, 300))
    )
    assert near < -0.1 and far == pytest.approx(near, rel=0.3)


def test_rydberg_cz():
    """The gate is made again with both atoms' three levels, of which |rr⟩ is blocked."""
    found = example("rydberg_cz")["best"].parameters
    assert found["T"] == pytest.approx(7.612, abs=5e-4)
    lift, gate = np.diag([0, 1.0], -1), np.eye(9)
    up = np.kron(lift, np.eye(3)) + np.kron(np.eye(3), lift)
    up[8] = 0
    for phase in np.exp(1j * found["phi"]):
        gate = expm(-0.5j * found["T"] / 99 * (phase * up + phase.conj() * up.T)) @ gate
    turned = gate.diagonal()[[0, 1, 3, 4]] * np.exp(-1j * found["theta"] * np.array([0, 1, 1, 2]))
    assert 1 - abs(turned @ [1, 1, 1, -1] / 4) ** 2 < 1e-7
