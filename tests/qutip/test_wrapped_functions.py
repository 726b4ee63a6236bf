"""The functions that QuTiP wraps reach the tracer, and mean what they mean to QuTiP."""

import math

import numpy as np
import pytest
import qutip

import qcm.qutip
from qcm.qutip.generators import master_generator

A = qutip.destroy(3)
N, KET = A.dag() * A, (qutip.basis(3, 2) + 1j * qutip.basis(3, 1)).unit()
TIMES = np.linspace(0, 2, 5)
TIGHT = {"method": "vern9", "atol": 1e-13, "rtol": 1e-12, "normalize_output": False}

F = qutip.coefficient(lambda t, w: np.exp(1j * w * t), args={"w": 1.3})
G = qutip.coefficient(lambda t: 0.5 if t < 1 else 0.5 * t)
TURNING = qutip.QobjEvo(lambda t, w: 0.4 * A + 0.3j * np.exp(1j * w * t) * N, args={"w": 2.0})
PULSE = qutip.QobjEvo(lambda t: np.exp(-((t - 0.3) ** 2) / 0.02) * (A + A.dag()))

CASES = {
    "args and conjugates": (qutip.QobjEvo([N, [A, F], [A.dag(), F.conj()]]), [0.3 * A]),
    "sums and products": (N, [qutip.QobjEvo([A, F * G + G])]),
    "a jump that is a sum": (N, [qutip.QobjEvo([0.2 * N, [A, F], [A.dag(), G]])]),
    "a jump that is a function": (N, [TURNING]),
    "its adjoint, times a coefficient": (N, [TURNING.dag() * F]),
    "H as a function": (TURNING + TURNING.dag(), [A]),
    "a pulse with long tails": (PULSE + N, [A]),
    "a Liouvillian": (qutip.liouvillian(PULSE, [TURNING, 0.2 * A]), []),
}


def plain(operator):
    """QuTiP 5.3 cannot integrate some products of functions, but it can evaluate them."""
    is_product = isinstance(operator, qutip.QobjEvo) and not operator.issuper
    return qutip.QobjEvo(lambda t: operator(t)) if is_product else operator


@pytest.mark.parametrize("case", CASES)
def test_they_are_traced_and_have_lindblads_form(case):
    h, c_ops = CASES[case]
    traced = master_generator(h, c_ops, True).equation.traced(0, 2)
    assert not traced.varying
    assert not traced.traits.opaque
    assert traced.contractive
    traced.weights(np.linspace(0, 2, 50))  # It raises if the form is lost.


@pytest.mark.parametrize("case", CASES)
def test_they_keep_their_meaning(case):
    h, c_ops = CASES[case]
    exact = qutip.mesolve(plain(h), KET, TIMES, list(map(plain, c_ops)), options=TIGHT).states
    for solve in (qcm.qutip.mesolve, qutip.mesolve):
        ours = solve(h, KET, TIMES, c_ops, options={"method": "qcm"}).states
        assert max((a - b).norm("fro") for a, b in zip(ours, exact, strict=True)) < 1e-8


@pytest.mark.parametrize("jump", [qutip.QobjEvo(A), TURNING * TURNING.dag()])
def test_products_of_functions(jump):
    """QuTiP 5.3's own Liouvillian of such an H has a wrong sign."""
    h = TURNING.dag() * TURNING
    assert not master_generator(h, [jump], True).equation.traced(0, 2).varying
    ours = qcm.qutip.mesolve(h, KET, TIMES, [jump]).final_state
    exact = qutip.mesolve(plain(h), KET, TIMES, [plain(jump)], options=TIGHT).final_state
    assert (ours - exact).norm("fro") < 1e-8


def test_closed_systems_and_the_older_signature():
    with pytest.warns(FutureWarning):
        old = qutip.QobjEvo([N, [A + A.dag(), lambda t, args: np.cos(args["w"] * t)]], {"w": 2})
    for h in (old, PULSE, 2 * PULSE + TURNING.dag() * TURNING):
        traced = qcm.qutip.from_qobjevo(h)._system.traced(0, 2)
        assert not (traced.varying or traced.traits.opaque)
        ours = qcm.qutip.sesolve(h, KET, TIMES).final_state
        assert (ours - qutip.sesolve(h, KET, TIMES, options=TIGHT).final_state).norm() < 1e-8


def test_what_cannot_be_traced_is_scanned():
    squared = PULSE.linear_map(lambda h: h * h)  # QuTiP does not notice that this is not linear.
    jump = qutip.QobjEvo(lambda t: A + math.sin(float(t)) * N)
    assert master_generator(squared, [], True).equation.traced(0, 2).varying
    assert master_generator(N, [jump], True).equation.contractive
    for h, c_ops in ((squared, [A]), (N, [jump])):
        ours = qcm.qutip.mesolve(h, KET, TIMES, c_ops, options={"resolution": 0.1}).final_state
        exact = qutip.mesolve(h, KET, TIMES, c_ops, options=TIGHT).final_state
        assert (ours - exact).norm("fro") < 1e-8
