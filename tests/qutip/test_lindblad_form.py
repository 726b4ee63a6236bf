"""Lindblad's form is recognised where it holds, and nowhere else."""

import numpy as np
import pytest
import qutip

import qcm.qutip
from qcm.equations.lindblad_form import NotLindbladError
from qcm.qutip.generators import master_generator

A, D = qutip.destroy(4), qutip.lindblad_dissipator
N = A.dag() * A


def equation_of(liouvillian):
    return master_generator(liouvillian, [], True).equation


@pytest.mark.parametrize("levels", [2, 3, 6])
@pytest.mark.parametrize("density", [0.4, 1.0])
def test_random_generators(levels, density):
    rng = np.random.default_rng(levels)

    def matrix():
        entries = rng.normal(size=(levels, levels, 2)) @ [1, 1j]
        return qutip.Qobj(entries * (rng.random((levels, levels)) < density) + np.eye(levels, k=1))

    h, jump, other = matrix(), matrix(), matrix()
    sound = qutip.liouvillian(100 * (h + h.dag()), [jump])
    assert equation_of(sound).contractive
    assert equation_of(sound + D(other)).contractive
    assert not equation_of(sound - 1e-6 * D(other)).contractive


@pytest.mark.parametrize(
    "flaw",
    [
        -0.1 * D(A.dag()),
        -0.1 * D(N),
        qutip.liouvillian(0.1j * N),
        qutip.liouvillian(0.1 * A),
        0.1 * qutip.sprepost(A, A.dag()),
        0.1j * D(A),
        0.1 * (qutip.spre(N) - qutip.spost(N)),
        0.1 * (qutip.spre(A * A) - qutip.spost(A * A)),
    ],
)
def test_flaws(flaw):
    assert not equation_of(qutip.liouvillian(N, [A]) + flaw).contractive


def test_a_cascade_is_recognised_up_to_its_limit():
    a, b = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.sigmam()
    half = qutip.spre(b.dag() * a) - qutip.sprepost(a, b.dag())
    link = half + qutip.spost(a.dag() * b) - qutip.sprepost(b, a.dag())
    assert equation_of(D(a) + D(b) - link).contractive
    assert not equation_of(D(a) + D(b) - 1.001 * link).contractive


@pytest.mark.parametrize(
    "liouvillian",
    [
        qutip.QobjEvo([qutip.liouvillian(N + A + A.dag()), [D(A), lambda t: 1 - t]]),
        qutip.liouvillian(
            qutip.QobjEvo([A + A.dag(), [N, lambda t: 0.3j * (t > 1) * (t - 1)]]), [A]
        ),
    ],
    ids=["a rate turns negative", "gain sets in"],
)
def test_a_form_that_is_lost_on_the_way(liouvillian):
    equation = equation_of(liouvillian).traced(0, 2)
    equation.weights(np.linspace(0, 1, 9))
    with pytest.raises(NotLindbladError):
        equation.weights(np.array([0.5, 1.01]))
    given = liouvillian, qutip.fock_dm(4, 2), np.linspace(0, 2, 5)
    options = {
        "method": "dop853",
        "nsteps": 10**5,
        "atol": 1e-13,
        "rtol": 1e-12,
        "normalize_output": False,
    }
    exact = qutip.mesolve(*given, options=options).states
    for solve in (qcm.qutip.mesolve, qutip.mesolve):
        ours = solve(*given, options={"method": "qcm", "normalize_output": False}).states
        assert max((a - b).norm("fro") for a, b in zip(ours, exact, strict=True)) < 1e-8
