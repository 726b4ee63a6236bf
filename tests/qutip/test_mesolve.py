"""`qcm.qutip.mesolve` and the integrator, against QuTiP at a tight tolerance."""

import numpy as np
import pytest
import qutip

import qcm.qutip
from tests.qutip.own_tests import assert_qutips_tests_pass

A = qutip.destroy(3) & qutip.qeye(2)
B = qutip.qeye(3) & qutip.sigmam()
H0 = A.dag() * A + 0.4j * (A * B.dag() - A.dag() * B)
H = [H0, [A + A.dag(), lambda t, w: np.cos(w * t)]]
KET = (qutip.basis([3, 2], [2, 0]) + 1j * qutip.basis([3, 2], [1, 1])).unit()
TIMES = np.linspace(0, 1.5, 7)
ARGS = {"w": 2.0}
TIGHT = {"atol": 1e-13, "rtol": 1e-12, "method": "vern9", "normalize_output": False}
COARSE_SCAN = {"resolution": 0.1}  # Nothing here hides a pulse.


def both(hamiltonian, state, c_ops, solve=qcm.qutip.mesolve, **options):
    given = {"args": ARGS, "e_ops": None if state.issuper or state.isoperket else [H0, A]}
    options |= {"store_states": True, "normalize_output": False}
    ours = solve(hamiltonian, state, TIMES, c_ops, **given, options=options | COARSE_SCAN)
    form = {name: options[name] for name in options.keys() - {"method"}}
    theirs = qutip.mesolve(hamiltonian, state, TIMES, c_ops, **given, options=TIGHT | form)
    for mine, other in zip(ours.states, theirs.states, strict=True):
        assert mine.dims == other.dims
        assert np.linalg.norm((mine - other).full(), 2) < 1e-8 * state.norm()
    for mine, other in zip(ours.expect, theirs.expect, strict=True):
        assert np.allclose(mine, other, atol=1e-7)
        assert mine.dtype == other.dtype
    return ours


@pytest.mark.parametrize(
    ("c_ops", "is_native"),
    [
        (A, True),
        ([0.3 * A, [B, lambda t, w: np.exp(1j * w * t)]], True),
        ([[A, TIMES]], True),
        ([qutip.QobjEvo([B, lambda t, w: w * t], args={"w": 0})], True),
        ([[A, [B, lambda t: 1j * t]]], False),
        ([lambda t: A + t * B], False),
        ([B, qutip.lindblad_dissipator(A)], False),
        ([[qutip.lindblad_dissipator(A), lambda t: np.cos(2 * t)]], False),
    ],
    ids=["one", "list", "array", "qobjevo", "sum", "function", "super", "negative rate"],
)
def test_forms_of_collapse_operator(c_ops, is_native):
    result = both(H, KET, c_ops)
    assert (result.stats["method"] == "lawson8") == is_native


@pytest.mark.parametrize("hamiltonian", [H, qutip.liouvillian(H0, [B])], ids=["H", "Liouvillian"])
@pytest.mark.parametrize(
    "state",
    [KET.proj(), qutip.operator_to_vector(A * KET.proj()), qutip.to_super(qutip.qeye([3, 2]))],
    ids=["rho", "vector", "super"],
)
def test_forms_of_state(hamiltonian, state):
    both(hamiltonian, state, [0.5 * A])


@pytest.mark.parametrize("c_ops", [[A], [qutip.lindblad_dissipator(A)]])
def test_any_other_operator_is_evolved_with_a_warning(c_ops):
    with pytest.warns(UserWarning, match="no density matrix.*not Hermitian"):
        both(H, A * KET.proj(), c_ops)


def test_without_collapse_operators():
    assert both(H, KET, []).final_state.isket
    assert both(lambda t: t * H0, KET, None).final_state.isket
    assert both(H, KET.proj(), []).final_state.isoper
    assert both(qutip.liouvillian(H0), KET, []).final_state.isoper


def test_loss_is_not_hidden():
    lossy = H0 - 0.3j * B.dag() * B
    with pytest.warns(qcm.DriftWarning, match="trace changed"):
        raw = qcm.qutip.mesolve(lossy, KET, TIMES, [A]).final_state
    result = qcm.qutip.mesolve(lossy, KET, TIMES, [A], e_ops=H0, options={"normalize_output": True})
    assert raw.tr() < 0.9
    assert result.expect[0][-1] == pytest.approx(qutip.expect(H0, raw) / raw.tr())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"tlist": [1, 0]}, "only forwards"),
        ({"tlist": [1, 0], "H": qutip.liouvillian(H0)}, "only forwards"),
        ({"c_ops": [qutip.qeye([2, 3])]}, r"c_ops\[0\]: expected dims \[3, 2\]"),
        ({"rho0": qutip.basis(6, 0)}, "rho0: expected dims"),
        ({"rho0": KET.dag()}, "rho0: expected an operator on one space"),
        ({"rho0": np.eye(6)}, "expected a Qobj"),
        ({"options": {"method": "adams"}}, "cannot honour"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(ValueError, match=cause):
        qcm.qutip.mesolve(**{"H": H0, "rho0": KET, "tlist": TIMES, "c_ops": [A], **change})


@pytest.mark.parametrize("matrix_form", [False, True])
@pytest.mark.parametrize("state", [KET, A * KET.proj()], ids=["ket", "operator"])
def test_the_integrator(state, matrix_form):
    if matrix_form and "matrix_form" not in qutip.MESolver.solver_options:
        pytest.skip("this QuTiP has no matrix form")
    c_ops, options = [0.3 * A, [B, lambda t: 1j * t]], {"matrix_form": True} if matrix_form else {}
    both(H, state, c_ops, qutip.mesolve, method="qcm", **options)


def test_correlations_and_propagators():
    a, options = qutip.destroy(4), {"method": "qcm"}
    found = qutip.correlation_2op_1t(
        2 * a.dag() * a, qutip.fock_dm(4, 2), TIMES, [0.6 * a], a.dag(), a, options=options
    )
    assert found == pytest.approx(2 * np.exp((2j - 0.18) * TIMES), abs=1e-7)
    whole = qutip.propagator(H0, 1.0, [A], options=options)
    assert np.linalg.norm((whole - qutip.liouvillian(H0, [A]).expm()).full(), 2) < 1e-8


@pytest.mark.parametrize("through", ["function", "integrator"])
def test_qutips_own_tests(tmp_path, through):
    """Those that take a moment. `through_qcm` says how to run them all."""
    chosen = "(CteDecay and not func) or Fallback or normaliz or collapse_set or (stepping and qcm)"
    assert_qutips_tests_pass("test_mesolve.py", chosen, tmp_path, through)
