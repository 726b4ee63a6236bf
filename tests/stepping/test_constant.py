"""A constant generator costs one exponential, and then products."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import qcm
from benchmarks import sectors, survey
from qcm.linalg.series.powers import Powers
from tests.helpers import UP, X, Z, distance, random_hermitian

LOWER = np.eye(2, k=1)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems(seed):
    outcome = survey.Trial(seed, sectors.constant).run()
    assert outcome.error <= (outcome.estimate if outcome.warned else outcome.tol)


@given(st.integers(1, 7), st.integers(1, 3), st.floats(1e-6, 5), st.integers(1, 40))
def test_powers_against_scipy(dim, columns, step, count):
    generator = -1j * random_hermitian(dim, 1) - np.eye(dim) + np.eye(dim, k=1)
    powers, x = Powers(generator, step), random_hermitian(7, 2)[:columns, :dim]
    times = step * np.arange(1, count + 1)
    exact = np.array([x @ expm(t * generator).T for t in times])
    assert np.abs(powers.at_steps(x, count) - exact).max() < 1e-12
    assert (
        np.abs(powers.at_each(x, 0.77 * times)[-1] - x @ expm(0.77 * times[-1] * generator).T).max()
        < 1e-12
    )
    assert np.abs(powers.at(x, times[-1]) - exact[-1]).max() < 1e-12


@pytest.fixture
def exponentials(monkeypatch):
    made, make = [], Powers.__init__
    monkeypatch.setattr(Powers, "__init__", lambda *given: made.append(1) or make(*given))
    return made


def test_a_jordan_block_at_many_outputs_and_in_many_calls(exponentials):
    model = qcm.Hamiltonian(terms=[1j * (LOWER - 0.1 * np.eye(2))], hermitian=False)
    times = np.linspace(0, 50, 1001)
    exact = np.exp(-0.1 * times)[:, None] * np.stack([times, times**0], axis=1)
    assert distance(qcm.propagate(model, [0, 1], times).states, exact) < 1e-10
    stepper = qcm.Propagator(model, [0, 1])
    assert distance([stepper.advance(t) for t in times], exact) < 1e-10
    assert len(exponentials) == 1


def test_a_call_does_not_depend_on_those_before_it():
    def model():
        return qcm.Lindblad(hamiltonian=[X + 0.3 * Z], jumps=[0.4 * LOWER])

    used, times = model(), np.linspace(0, 3, 7)
    for others in [0, 0.5], [0, 1, 50], np.linspace(1, 4, 7):
        qcm.propagate(used, [0, 1], others)
    first, second = (qcm.propagate(each, UP, times) for each in (used, model()))
    assert np.array_equal(first.states, second.states)
    assert first.error_estimate == second.error_estimate


def test_gain_raises_the_errors_of_earlier_calls():
    """The state decays, while its rounding feeds a mode that grows."""
    stepper = qcm.Propagator(qcm.Hamiltonian(terms=[1j * X], hermitian=False), [0.6, -0.6 + 1e-16])
    with pytest.warns(qcm.AccuracyWarning):
        for t in range(1, 26):
            stepper.advance(t)
    assert stepper.error_estimate > 1e-16 * np.exp(25)


def test_it_needs_no_compiled_kernel():
    code = """
import numpy as np, qcm
from qcm.linalg.kernels.cache import KernelCache
KernelCache.load_overload = None
a = np.eye(4, k=1)
for model in [a + a.T], qcm.Lindblad(hamiltonian=[a + a.T], jumps=[a]):
    qcm.propagate(model, np.eye(4)[2], np.linspace(0, 9, 50), observables={"n": a.T @ a})
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(qcm.__file__).parents[1])
