"""Gates and pure density matrices as targets under loss."""

import numpy as np
import pytest
import qutip

import qcm
from qcm import Parameter

A = np.diag(np.sqrt([1, 2]), 1)
N, QUBIT = A.T @ A, np.eye(3, 2)
GATE = QUBIT @ np.array([[0, 1j], [1, 0]])
SPAN = (0, 3)


def transmon(u=(0.3, 0.6, 0.2), rate=0.1):
    g = qcm.BSpline(0, 3, Parameter("u", u)) * qcm.Expression("exp(0.4j*t)")
    h = [-2 * (N @ N - N), (A, g), (A.T, g.conj())]
    return qcm.Lindblad(hamiltonian=h, jumps=[A], rates=[Parameter("rate", rate)])


def infidelity(model, basis, target):
    """From the whole channel, which acts on stacked columns."""
    channel = qcm.propagator(model, SPAN, tol=1e-11)
    overlaps = np.kron(target.conj(), target).conj().T @ channel @ np.kron(basis.conj(), basis)
    return 1 - overlaps.trace().real / basis.shape[1] ** 2


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}])
@pytest.mark.parametrize(
    ("basis", "target"),
    [(QUBIT @ [[0.6, 0.8j], [0.8j, 0.6]], GATE), (np.eye(3), np.diag([1, 1, -1]))],
)
def test_the_process_fidelity_and_its_gradient(basis, target, options):
    value, slopes = qcm.gradient(transmon(), basis, SPAN, qcm.Infidelity(target), **options)
    assert value == pytest.approx(infidelity(transmon(), basis, target), abs=1e-8)
    direction = np.array([1, -2, 0.5])
    u, rates = np.array([0.3, 0.6, 0.2]) + np.outer([1e-4, -1e-4], direction), [0.1001, 0.0999]
    ahead, behind = (infidelity(transmon(*x), basis, target) for x in zip(u, rates, strict=True))
    expected = (ahead - behind) / 2e-4
    assert slopes["u"] @ direction + slopes["rate"] == pytest.approx(expected, abs=1e-6)


def test_without_loss_it_is_the_infidelity_of_the_gate():
    skewed = np.array([[0, 1j, 0], [-1j, 0, 1], [0, 1, 2]])
    cost = qcm.Infidelity(GATE) + 0.3 * qcm.Average(skewed) - qcm.Expectation(skewed)
    model = transmon(rate=0)
    value, slopes = qcm.gradient(model, QUBIT, SPAN, cost)
    closed, expected = qcm.gradient(model.hamiltonian, QUBIT, SPAN, cost)
    assert value == pytest.approx(closed, abs=1e-7)
    assert slopes["u"] == pytest.approx(expected["u"], abs=1e-7)


def test_qutips_process_fidelity():
    drive = [qutip.sigmaz(), (qutip.sigmax(), Parameter("p", 0.7))]
    model = qcm.Lindblad(hamiltonian=drive, jumps=[0.3 * qutip.sigmam()])
    gate = qutip.gates.hadamard_transform()
    value, _ = qcm.gradient(model, qutip.qeye(2), (0, 1), qcm.Infidelity(gate))
    channel = qcm.qutip.to_qobjevo(model)(0).expm()
    assert 1 - value == pytest.approx(qutip.process_fidelity(channel, gate), abs=1e-8)


def test_a_pure_density_matrix_is_its_ket():
    ket = np.array([0.6, 0.8j, 0])
    final = qcm.propagate(transmon(), QUBIT[:, 0], SPAN).final_state
    for target in (ket, np.outer(ket, ket.conj()), qutip.Qobj(ket).proj()):
        value, _ = qcm.gradient(transmon(), QUBIT[:, 0], SPAN, qcm.Infidelity(target))
        assert value == pytest.approx(1 - np.vdot(ket, final @ ket).real, abs=1e-8)


def test_a_search_is_archived_and_goes_on(tmp_path):
    problem, path = (transmon(rate=0.01), QUBIT, SPAN, qcm.Infidelity(GATE)), tmp_path / "a.h5"
    first = qcm.optimize(*problem, free="u", iterations=1, archive=path)
    second = qcm.optimize(*problem, free="u", iterations=4, archive=path)
    assert second.history[:2] == pytest.approx(first.history) and second.value < first.value
    assert qcm.load(path).value == pytest.approx(infidelity(second.model, QUBIT, GATE), abs=1e-8)


GATE_COST = qcm.Infidelity(GATE)


@pytest.mark.parametrize(
    ("state", "cost", "message"),
    [
        (QUBIT[:, 0], GATE_COST, r"state: expected the shape \(3, 2\), since the target is a gate"),
        (np.eye(3) / 3, qcm.Infidelity(np.eye(3)), "state: expected orthonormal columns"),
        (QUBIT, qcm.Infidelity(2 * GATE), "target with orthonormal columns"),
        (QUBIT[:, 0], qcm.Infidelity(np.eye(3) / 3), "pure density matrix.*0.333"),
        (QUBIT[:, 0], qcm.Infidelity(np.eye(2)), r"\(3, n\) for a gate"),
        (QUBIT, GATE_COST + qcm.Infidelity(QUBIT[:, 0]), "as many columns"),
        (QUBIT, GATE_COST + qcm.Objective(print), "Objective: it cannot be added"),
    ],
)
def test_refusals(state, cost, message):
    with pytest.raises(ValueError, match=message):
        qcm.gradient(transmon(), state, SPAN, cost)
