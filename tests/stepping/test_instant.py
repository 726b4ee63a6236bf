"""Spans near the smallest double, which step control cannot divide."""

import numpy as np
import pytest

import qcm
from tests.helpers import X, Z

MODELS = {
    "expression": qcm.Hamiltonian(terms=[Z, (X, "cos(t)")]),
    "table": qcm.Hamiltonian(terms=[Z, (X, qcm.Sampled([-1, 1], [1, 2], "linear"))]),
    "function": qcm.Hamiltonian(terms=[Z, (X, lambda t: t + 1)]),
    "open": qcm.Lindblad(hamiltonian=[(X, "cos(t)")], jumps=[Z]),
}


@pytest.mark.parametrize("span", [5e-324, 1e-320, 1e-310, 1e-307])
@pytest.mark.parametrize("name", MODELS)
def test_nothing_happens_in_an_instant(name, span):
    result = qcm.propagate(MODELS[name], np.eye(MODELS[name].dim)[0], [0, span])
    assert result.final_state == pytest.approx(result.states[0], abs=1e-15)


@pytest.mark.parametrize("span", [5e-324, 1e-320])
def test_a_run_that_needs_windows_is_refused_by_name(span):
    grid = qcm.Schrodinger1D(x_min=-5, x_max=5, points=40, drives=[("x", "cos(t)")])
    with pytest.raises(ValueError, match="too short"):
        qcm.propagate(grid, np.ones(40), [0, span])


def test_a_huge_h_still_moves_the_state_within_tol():
    final = qcm.propagate([1e300 * X], [1, 0], [0, 9e-301]).final_state
    assert final == pytest.approx([np.cos(0.9), -1j * np.sin(0.9)], abs=1e-8)
