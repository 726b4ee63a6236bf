"""The Lindblad equation against what is known without it."""

import subprocess
import sys

import numpy as np
import pytest
import qutip
from scipy.linalg import expm
from scipy.special import erf

import qcm
from benchmarks import lindblad, survey
from tests.helpers import X, Z, integrate, random_hermitian

LOWER = np.array([[0.0, 1], [0, 0]])
PLUS = np.array([1, 1]) / np.sqrt(2)
TIMES = np.linspace(0, 4, 9)


def ladder(levels):
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def error(states, expected):
    return np.linalg.norm(states - expected, axis=(1, 2)).max()


def qubit(excited, coherence):
    return np.array([[1 - excited, coherence], [np.conj(coherence), excited]]).transpose(2, 0, 1)


def superoperator(h, jumps):
    return qutip.liouvillian(qutip.Qobj(h), [qutip.Qobj(jump) for jump in jumps]).full()


def reference(hamiltonian, jumps, rho, times):
    def generator(t):
        return superoperator(hamiltonian(t), jumps(t))

    return integrate(generator, rho.ravel("F"), times).reshape(-1, *rho.shape).mT


@pytest.mark.parametrize("options", [{"tol": 1e-10}, {"dt": 0.02}, {"method": "pade20_6"}])
def test_decay_and_dephasing(options):
    model = qcm.Lindblad(hamiltonian=[1.5 * Z], jumps=[0.7 * LOWER, (Z, 0.3j)])
    result = qcm.propagate(model, PLUS, TIMES, **options)
    expected = qubit(np.exp(-0.49 * TIMES) / 2, np.exp((-3j - 0.245 - 0.18) * TIMES) / 2)
    assert error(result.states, expected) < options.get("tol", 1e-8)


@pytest.mark.parametrize(
    "rate", [qcm.Gaussian(20, 2.7, 2e-3), lambda t: 20 * np.exp(-(((t - 2.7) / 2e-3) ** 2) / 2)]
)
def test_a_narrow_pulse_in_a_rate(rate):
    model = qcm.Lindblad(hamiltonian=[0 * Z], jumps=[(LOWER, rate)])
    area = 400 * 2e-3 * np.sqrt(np.pi) / 2 * (1 + erf((TIMES - 2.7) / 2e-3))
    expected = qubit(np.exp(-area) / 2, np.exp(-area / 2) / 2)
    assert error(qcm.propagate(model, PLUS, TIMES).states, expected) < 1e-8


def test_a_damped_driven_oscillator_stays_coherent():
    a, omega, kappa, force, drive = ladder(24), 3.0, 0.5, 0.4, 2.6
    terms = [omega * a.T @ a, (force * a.T, f"exp(-{drive}j*t)"), (force * a, f"exp({drive}j*t)")]
    model = qcm.Lindblad(hamiltonian=terms, jumps=[kappa**0.5 * a])
    result = qcm.propagate(model, np.eye(24)[0], TIMES, observables={"a": a})
    pole = 1j * omega + kappa / 2
    alpha = (
        -1j * force * (np.exp(-1j * drive * TIMES) - np.exp(-pole * TIMES)) / (pole - 1j * drive)
    )
    expected = [qutip.coherent(24, z, method="analytic").proj().full() for z in alpha]
    assert error(result.states, expected) < 1e-8
    assert result.expect["a"] == pytest.approx(alpha, abs=1e-8)


def test_thermalisation():
    a, mean, times = ladder(25), 0.4, np.linspace(0, 25, 11)
    jumps = [(1 + mean) ** 0.5 * a, mean**0.5 * a.T]
    model = qcm.Lindblad(hamiltonian=[5 * a.T @ a], jumps=jumps)
    result = qcm.propagate(model, np.eye(25)[2], times, observables={"n": a.T @ a})
    assert result.expect["n"] == pytest.approx(mean + (2 - mean) * np.exp(-times), abs=1e-7)
    gibbs = np.diag((mean / (1 + mean)) ** np.arange(25)) / (1 + mean)
    assert np.linalg.norm(result.final_state - gibbs) < 1e-8


@pytest.mark.parametrize("peak", [1e4, 1e5])
def test_a_rate_that_rises_smoothly_from_mild_to_stiff(peak):
    a = qutip.destroy(8).full()
    model = qcm.Lindblad(hamiltonian=[a.T @ a + a + a.T], jumps=[(a, qcm.Gaussian(peak, 1, 0.1))])
    result = qcm.propagate(model, np.eye(8)[3], [0, 1], tol=1e-6)
    # The mode follows the drive at once, to a coherent state of amplitude −2i/Γ.
    ket = np.eye(8)[0] - 2j / peak**2 * np.eye(8)[1]
    assert np.linalg.norm(result.final_state - np.outer(ket, ket.conj())) < 1e-6
    assert result.stats["maps"] < 5e5  # Explicit steps alone would take 10⁸ or more.


def test_stiff_loss_costs_no_more_steps_than_mild():
    spin, fall = qutip.jmat(1, "x").full(), np.outer([1, 0, 0], [0, 0, 1])
    terms, times = [1e3 * np.diag([0, 1, 2]), (spin, "1e3*cos(1e3*t)")], [0, 0.03]
    mild, stiff = (
        qcm.propagate(
            qcm.Lindblad(hamiltonian=terms, jumps=[(fall, g)]), [0, 0, 1], times, tol=1e-6
        )
        for g in (10**0.5, 1e4)
    )
    assert stiff.stats["steps"] <= mild.stats["steps"]
    # The top level empties at once; through it, the next decays at 4·|coupling|²/Γ.
    slow = reference(
        lambda t: 1e3 * (np.diag([0, 1]) + np.cos(1e3 * t) * spin[:2, :2]),
        lambda t: [2e3 * np.cos(1e3 * t) * spin[2, 1] / 1e4 * LOWER],
        np.diag([1.0, 0]),
        times,
    )
    assert np.linalg.norm(stiff.final_state[:2, :2] - slow[-1]) < 1e-4


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_rho_stays_a_density_matrix(tol):
    a = ladder(12)
    terms = [a.T @ a + 0.3 * (a.T @ a) ** 2, (a + a.T, "2*cos(3*t)")]
    model = qcm.Lindblad(hamiltonian=terms, jumps=[0.1 * a, (a @ a, "0.1*t")])
    result = qcm.propagate(model, 3 * np.eye(12)[1], TIMES, tol=tol)
    assert np.array_equal(result.states, result.states.mT.conj())
    assert np.trace(result.states, axis1=1, axis2=2) == pytest.approx(9, rel=1e-13)
    assert result.drift.max() < 1e-13
    assert np.linalg.eigvalsh(result.states).min() > -9 * tol


GRID = {"x_min": -3, "x_max": 3, "points": 6, "hbar": 0.7}


@pytest.mark.parametrize(
    "hamiltonian",
    [
        qcm.RosenZener(k=3, v0=2),
        qcm.Schrodinger1D(**GRID, potential="x**2", drives=[("x", "sin(t)")]),
        qcm.Schrodinger1D(**GRID, potential="cos(x - t)", accuracy="spectral"),
        qcm.Schrodinger1D(**GRID, absorber=qcm.Absorber(2, 1)),
        qcm.SchrodingerND(axes={"x": (0, 2, 2), "y": (0, 3, 3)}, potential="x*y"),
        qcm.Hamiltonian(terms=[lambda t: np.diag(np.cos(t * np.arange(6))) + np.ones((6, 6))]),
        qcm.Hamiltonian(terms=[(np.triu(random_hermitian(6, 1)), "t/2")], hermitian=False),
    ],
    ids=["bands", "grid", "spectral", "absorber", "plane", "function", "gain"],
)
def test_any_hamiltonian(hamiltonian):
    jump, ket = np.triu(random_hermitian(6, 2)) / 4, random_hermitian(6, 3)[0]
    model, times = qcm.Lindblad(hamiltonian=hamiltonian, jumps=[(jump, "1j + t")]), [0, 0.4, 1]
    result = qcm.propagate(model, ket, times, observables={"H": hamiltonian})

    def scaled(t):
        return 1j * hamiltonian.generator(t).toarray()

    expected = reference(scaled, lambda t: [(1j + t) * jump], np.outer(ket, ket.conj()), times)
    size = np.vdot(ket, ket).real
    assert error(result.states, expected) < 1e-8 * size
    energies = [np.trace(hamiltonian.matrix(t) @ r) for t, r in zip(times, expected, strict=True)]
    assert result.expect["H"] == pytest.approx(np.array(energies), abs=1e-7 * size)
    loss = np.abs(np.trace(expected, axis1=1, axis2=2) / size - 1)
    assert result.drift == pytest.approx(loss, abs=1e-7)
    assert np.allclose(model.generator(1).toarray(), superoperator(scaled(1), [(1j + 1) * jump]))


@pytest.mark.parametrize("method", ["auto", "cay13_6"])
def test_terms_without_effect(method):
    for terms, factor in [
        ([0 * Z], 1),
        ([(np.eye(2), "cos(t)")], 1),
        ([(np.eye(2), "-1j*t")], np.exp(-1)),
    ]:
        model = qcm.Lindblad(hamiltonian=qcm.Hamiltonian(terms=terms, hermitian=False))
        final = qcm.propagate(model, PLUS, [0, 1], method=method).final_state
        assert np.linalg.norm(final - factor / 2) < 1e-8


def test_without_jumps_it_is_the_closed_flow():
    terms = [Z, (X, "cos(2*t)")]
    kets = qcm.propagate(terms, PLUS, TIMES, tol=1e-11).states
    states = qcm.propagate(qcm.Lindblad(hamiltonian=terms), PLUS, TIMES).states
    assert error(states, kets[:, :, None] * kets[:, None].conj()) < 1e-8


@pytest.mark.parametrize("envelope", ["1", "2*t"])
def test_the_propagator_stacks_columns(envelope):
    h, jump = random_hermitian(3, 4), np.triu(random_hermitian(3, 5))
    model = qcm.Lindblad(hamiltonian=[(h, envelope)], jumps=[(jump, f"sqrt({envelope})")])
    found = qcm.propagator(model, (0, 1), tol=1e-9)
    assert np.linalg.norm(found - expm(superoperator(h, [jump])), 2) < 1e-9


def test_stepping():
    stepper = qcm.Propagator(qcm.Lindblad(hamiltonian=[Z], jumps=[(LOWER, "t")]), PLUS)
    states = [stepper.advance(t) for t in TIMES]
    area = TIMES**3 / 3
    assert error(states, qubit(np.exp(-area) / 2, np.exp(-2j * TIMES - area / 2) / 2)) < 1e-8


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_thousand_levels_fit_in_a_gigabyte():
    code = """
import numpy as np, qcm
from scipy import sparse
a = sparse.diags_array(np.sqrt(np.arange(1.0, 1000)), offsets=1)
model = qcm.Lindblad(hamiltonian=[a.T @ a, (a + a.T, "t")], jumps=[0.3 * a])
ket = np.eye(1, 1000, 5)[0]
result = qcm.propagate(model, ket, [0, 0.01], tol=1e-6, observables={"n": a.T @ a})
print(result.expect["n"][-1], open("/proc/self/status").read().split("VmHWM:")[1].split()[0])"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    number, kilobytes = map(float, done.stdout.split())
    assert number == pytest.approx(5 * np.exp(-0.0009), abs=1e-6)
    assert kilobytes < 1e9 / 1024


@pytest.mark.parametrize("seed", [0, 1, 4])
@pytest.mark.parametrize("family", lindblad.FAMILIES, ids=lambda family: family.__name__)
def test_random_problems(family, seed):
    outcome = survey.Trial(seed, family).run()
    assert outcome.error <= outcome.tol
    assert not outcome.warned
