"""The correlation functions and `spectrum`, against QuTiP's own."""

import inspect

import numpy as np
import pytest
import qutip

import qcm.qutip

A = qutip.destroy(4)
H = A.dag() * A + 0.3 * A.dag() ** 2 * A**2 + 0.4j * (A - A.dag())
C_OPS, KET = [0.7 * A, 0.2 * A.dag()], qutip.coherent(4, 0.5 + 0.2j)
TIMES, DELAYS = np.linspace(1, 2, 4), np.linspace(0, 2, 5)
TIGHT = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**5}
NAMES = [f"correlation_{n}op_{t}t" for n in (2, 3) for t in (1, 2)]


def wave(t, w):
    return np.cos(w * t)


FORMS = {
    "operators": (H, C_OPS),
    "liouvillian": (qutip.liouvillian(H, C_OPS), []),
    "mixed": (H, [C_OPS[0], qutip.lindblad_dissipator(C_OPS[1])]),
    "driven": ([H, [A + A.dag(), wave]], [C_OPS[0], [A.dag(), wave]]),
    "driven liouvillian": ([qutip.liouvillian(H), [qutip.liouvillian(A + A.dag()), wave]], C_OPS),
    "closed": (H, []),
    "lossy": (H - 0.2j * A.dag() * A, C_OPS),
}


def assert_same(name, *values, **keywords):
    ours = getattr(qcm.qutip, name)(*values, **keywords)
    theirs = getattr(qutip, name)(*values, options=TIGHT, **keywords)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert ours == pytest.approx(theirs, abs=5e-8)


@pytest.mark.parametrize("name", [*NAMES, "spectrum"])
def test_signatures(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (qcm.qutip, qutip))
    assert [(p.name, p.kind, p.default) for p in ours.values()][: len(theirs)] == [
        (p.name, p.kind, p.default) for p in theirs.values()
    ]


@pytest.mark.parametrize("form", FORMS)
def test_two_times(form):
    h, c_ops = FORMS[form]
    given = h, KET, TIMES, DELAYS, c_ops
    assert_same("correlation_3op_2t", *given, A.dag(), A + 1j * H, A * A, args={"w": 2})
    assert_same("correlation_2op_2t", *given, A.dag(), A, args={"w": 2}, max_t_plus_tau=2.6)


@pytest.mark.parametrize("form", ["operators", "liouvillian", "mixed"])
def test_in_the_steady_state(form):
    h, c_ops = FORMS[form]
    for name, rest in [
        ("correlation_2op_1t", (A.dag(), A)),
        ("correlation_2op_1t", (A.dag(), A, "me", True)),
        ("correlation_3op_1t", (A.dag(), A.dag() * A, A)),
    ]:
        theirs = getattr(qutip, name)(H, None, DELAYS, C_OPS, *rest, options=TIGHT)
        ours = getattr(qcm.qutip, name)(h, None, DELAYS, c_ops, *rest)
        assert ours == pytest.approx(theirs, abs=5e-8)
    omegas = np.linspace(-3, 3, 13)
    theirs = qutip.spectrum(H, omegas, C_OPS, A.dag(), A)
    for solver in ("es", "pi", "solve"):
        ours = qcm.qutip.spectrum(h, omegas, c_ops, A.dag(), A, solver)
        assert ours == pytest.approx(theirs, abs=1e-8 * theirs.max())


@pytest.mark.parametrize("state", [None, KET])
@pytest.mark.parametrize("moving", range(3))
def test_operators_that_depend_on_time(state, moving):
    operators = [A.dag(), A.dag() * A, A]
    operators[moving] = qutip.QobjEvo([A, [A.dag(), wave]], args={"w": 2})
    assert_same("correlation_3op_2t", H, state, TIMES, DELAYS, C_OPS, *operators)


def test_delays_count_from_zero_whatever_the_first_is():
    whole = qcm.qutip.correlation_2op_1t(H, KET, DELAYS, C_OPS, A.dag(), A)
    part = qcm.qutip.correlation_2op_1t(H, KET, DELAYS[2:], C_OPS, A.dag(), A, solver="es")
    assert part == pytest.approx(whole[2:], abs=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver": "mc"}, "solver: expected one of me, es"),
        ({"a_op": qutip.destroy(3)}, "a_op: expected dims"),
        ({"state0": qutip.basis(3)}, "state0: expected"),
        ({"taulist": [-1, 0]}, "taulist: .*negative"),
        ({"H": [H, [H, lambda t: t]]}, "state0: None"),
        ({"H": A.dag() * A, "c_ops": [A.dag() * A]}, "not unique"),
        ({"options": {"method": "adams"}}, "cannot honour"),
    ],
)
def test_bad_input(change, message):
    given = {"H": H, "state0": None, "taulist": DELAYS, "c_ops": C_OPS, "a_op": A, "b_op": A}
    with pytest.raises(ValueError, match=message):
        qcm.qutip.correlation_2op_1t(**given | change)
