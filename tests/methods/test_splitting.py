"""Splitting, on plain matrices and on the matrix-free form of a spectral grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcm
from benchmarks import cases
from qcm.linalg.transforms import phases
from qcm.linalg.transforms.spectral import Spectral
from tests.helpers import UP, X, Y, Z, distance, integrate, random_hermitian

A, B, D = random_hermitian(6, 0), random_hermitian(6, 1), np.diag(np.arange(6.0))
STATE, TIMES = cases.random_state(6), [0, 0.5, 1]


@pytest.mark.parametrize("method", ["split4", "split6"])
@pytest.mark.parametrize("other", [B, D, D - 0.3j * D], ids=["dense", "diagonal", "lossy"])
def test_the_order_with_both_parts_varying(other, method):
    terms = [(A, "1 + sin(3*t)/2"), (other, "2 + cos(2*t)")]
    model = qcm.Hamiltonian(terms=terms, hermitian=other is B or other is D)
    exact = integrate(lambda t: model.generator(t).toarray(), STATE, TIMES)
    rough, fine = (
        distance(qcm.propagate(model, STATE, TIMES, method=method, dt=dt).states, exact)
        for dt in (1 / 16, 1 / 32)
    )
    assert np.log2(rough / fine) == pytest.approx(int(method[-1]), abs=0.3)


@pytest.mark.parametrize("method", ["split4", "split6"])
@pytest.mark.parametrize("times", [TIMES, TIMES[::-1]])
def test_tol_and_the_norm_hold(times, method):
    result = qcm.propagate([A, (B, "2*sin(3*t)")], np.eye(6), times, method=method, tol=1e-9)
    exact = integrate(lambda t: -1j * (A + 2 * np.sin(3 * t) * B), np.eye(6), times)
    assert distance(result.states, exact) <= result.error_estimate <= 1e-9
    assert result.drift.max() < 1e-12


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ([Z, (X, "t"), (Y, "t**2")], "all terms of H but one must be diagonal"),
        ([X - 1j * (X + np.eye(2)), (Z, "t")], "loss or gain must be on the diagonal"),
    ],
)
def test_a_model_without_two_parts_is_refused(terms, cause):
    with pytest.raises(ValueError, match=f"split6 needs H in two parts.*{cause}"):
        qcm.propagate(qcm.Hamiltonian(terms=terms, hermitian=False), UP, [0, 1], method="split6")


@given(st.floats(-1e7, 1e7), st.integers(1, 600))
def test_the_vectorised_phases(scale, dim):
    angles, x = np.linspace(-1, 1, dim)[None], np.ones((1, dim), complex)
    phases.turn(x, phases.padded(angles), np.zeros((0, 0)), np.array([scale]))
    assert np.abs(x - np.exp(-1j * (scale * angles))).max() < 1e-15


@pytest.mark.parametrize("periodic", [(True,), (False,), (True, False), (False, True, True)])
def test_a_spectral_operator_is_its_matrix(periodic):
    values = [np.arange(3.0 + a) ** 2 for a in range(len(periodic))]
    operator = Spectral(values, periodic)
    matrix, x = operator.tocsr().toarray(), cases.random_state(operator.shape[0])
    assert operator @ x == pytest.approx(matrix @ x)
    assert np.linalg.eigvalsh(matrix) == pytest.approx(np.sort(operator.eigenvalues))
