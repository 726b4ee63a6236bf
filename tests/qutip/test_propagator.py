"""`qcm.qutip.propagator` against QuTiP's."""

import inspect

import numpy as np
import pytest
import qutip

import qcm.qutip

A = qutip.destroy(2) & qutip.qeye(2)
H0 = A.dag() * A + (qutip.sigmax() & qutip.sigmay())
H = [H0, [A + A.dag(), lambda t, w: np.cos(w * t)]]
KNOTS = np.linspace(0, 2, 21)
TIGHT = {"method": "dop853", "nsteps": 10**5, "atol": 1e-13, "rtol": 1e-12}


@pytest.mark.parametrize(
    "call",
    [
        {"H": H0, "t": 1.5},
        {"H": H0, "t": -1},
        {"H": H, "t": [-1.0, 0.0, 1.0], "args": {"w": 3.0}},
        {"H": qutip.QobjEvo(H, args={"w": 0.0}), "t": 1.0, "args": {"w": 3.0}},
        {
            "H": H,
            "t": np.array([0, 0.5, 1]),
            "c_ops": [A, [A.dag(), lambda t: t]],
            "args": {"w": 1},
        },
        {"H": H0, "t": 1.0, "c_ops": A},
        {"H": qutip.liouvillian(H0, [A]), "t": 1.0},
        {"H": [H0, [A + A.dag(), np.sin(KNOTS)]], "t": 2.0, "tlist": KNOTS, "order": 1},
        {"H": [H0, [A + A.dag(), lambda t: float(t > 0.7)]], "t": [0, 1, 2], "piecewise_t": [0.7]},
    ],
)
def test_against_qutip(call):
    ours, theirs = qcm.qutip.propagator(**call), qutip.propagator(**call, options=TIGHT)
    assert type(ours) is type(theirs)
    for a, b in zip(
        *([u] if isinstance(u, qutip.Qobj) else u for u in (ours, theirs)), strict=True
    ):
        assert (a.dims, a.superrep) == (b.dims, b.superrep)
        assert np.linalg.norm((a - b).full(), 2) < 1e-8


def test_it_takes_what_qutips_takes():
    ours, theirs = (inspect.signature(m.propagator).parameters for m in (qcm.qutip, qutip))
    assert [name for name in ours if name in theirs] == list(theirs)


def test_bad_input():
    with pytest.raises(ValueError, match="only forwards"):
        qcm.qutip.propagator(H0, -1.0, [A])
    with pytest.raises(ValueError, match="cannot honour"):
        qcm.qutip.propagator(H0, 1.0, options={"method": "adams"})
