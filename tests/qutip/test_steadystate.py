import numpy as np
import pytest
import qutip

from qcm.qutip import steadystate
from tests.qutip.own_tests import assert_qutips_tests_pass

A, S = qutip.destroy(5) & qutip.qeye(2), qutip.qeye(5) & qutip.sigmam()
H = A.dag() * S + S.dag() * A + 0.4j * (A - A.dag()) + 0.3 * S.dag() * S
JUMPS = [0.7 * A, 0.3 * S]


@pytest.mark.parametrize(
    "arguments",
    [
        (H, JUMPS),
        (qutip.liouvillian(H, JUMPS),),
        (qutip.liouvillian(H, JUMPS[:1]).to("dense"), JUMPS[1]),
        (H, [JUMPS[0], qutip.lindblad_dissipator(JUMPS[1])]),
    ],
)
def test_every_form_gives_qutips_state(arguments):
    rho, theirs = steadystate(*arguments), qutip.steadystate(H, JUMPS)
    assert rho.dims == theirs.dims and rho.isherm
    assert rho.full() == pytest.approx(theirs.full(), abs=1e-12)


def test_names_of_methods_choose_nothing():
    rho = steadystate(H, JUMPS, method="power-gmres", use_rcm=True, tol=0.1)
    assert np.array_equal(rho.full(), steadystate(H, JUMPS).full())


@pytest.mark.parametrize("as_matrix", [False, True])
def test_rho_chooses_among_several_states(as_matrix):
    arguments = (qutip.liouvillian(A.dag() * A, [A]),) if as_matrix else (A.dag() * A, [A])
    with pytest.raises(ValueError, match="not unique"):
        steadystate(*arguments)
    spin = qutip.Qobj([0.6, 0.8j])
    rho = steadystate(*arguments, rho=qutip.basis(5, 3) & spin)
    assert rho.full() == pytest.approx((qutip.basis(5, 0) & spin).proj().full(), abs=1e-8)


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ((H,), TypeError, "closed"),
        ((qutip.QobjEvo(H), JUMPS), TypeError, "period"),
        ((H, [qutip.destroy(10)]), ValueError, r"c_ops\[0\]: expected dims"),
        ((H - 1j * A.dag() * A, JUMPS), ValueError, "lossy"),
        ((qutip.spre(H), JUMPS), ValueError, "changes the trace"),
        ((1j * qutip.liouvillian(H), JUMPS), ValueError, "Hermitian"),
    ],
)
def test_refusals(arguments, kind, words):
    with pytest.raises(kind, match=words):
        steadystate(*arguments)


def test_qutips_own_tests(tmp_path):
    """One expects a method not to converge, and the slow one never calls `steadystate`."""
    chosen = "not np_convergence and not fourier and (not qubit or csr)"
    assert_qutips_tests_pass("test_steadystate.py", chosen, tmp_path)
