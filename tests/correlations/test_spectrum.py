"""`spectrum`, against closed forms and dense algebra."""

import numpy as np
import pytest
from scipy import sparse

import qcm
from benchmarks.correlation_survey import FAMILIES, dense_spectrum, trial
from benchmarks.steady import jc
from benchmarks.steady_survey import lowering, on_site
from qcm.correlations import shifted, spectra
from qcm.engine.progress import Progress
from qcm.stationary.liouvillian import of_model
from qcm.stationary.solver import unwatched

S = lowering(2)


def atom(rabi):
    return qcm.Lindblad(hamiltonian=[rabi / 2 * (S + S.T)], jumps=[S])


def warm_qubit(frequency, rate):
    """Its population is 1/5, and its coherence decays at 5/8 of the rate."""
    jumps = [rate**0.5 * S, rate**0.5 / 2 * S.T]
    return qcm.Lindblad(hamiltonian=[frequency * S.T @ S], jumps=jumps)


def lorentzian(detunings, weight, half_width):
    return 2 * weight * half_width / (detunings**2 + half_width**2)


def free_spins(count):
    """Driven atoms that do not interact, so that each has Mollow's spectrum."""
    s = [on_site(S, k, [2] * count) for k in range(count)]
    h = sum((1 + k / 7) * (x + x.T) for k, x in enumerate(s))
    return qcm.Lindblad(hamiltonian=[h], jumps=s), s[0]


def mollow(omegas, rabi):
    w2, r2 = omegas**2, rabi**2
    poles = (w2 + 1 / 4) * ((r2 + 1 / 2 - w2) ** 2 + 9 / 4 * w2)
    return r2**2 / (1 + 2 * r2) * (w2 + r2 / 2 + 1) / poles


def assert_close(values, exact, tol=1e-8):
    assert np.abs(values - exact).max() <= tol * np.abs(exact).max()


@pytest.fixture
def systems(monkeypatch):
    """The solvers that spectra have used, which count their work."""
    made = []

    def make(*values):
        made.append(shifted.ShiftedSystems(*values))
        return made[-1]

    monkeypatch.setattr(spectra, "ShiftedSystems", make)
    return made


@pytest.mark.parametrize("rabi", [0.1, 0.25, 1, 30])  # At 0.25 the Liouvillian is defective.
def test_mollow_triplet(rabi):
    omegas = np.linspace(-40, 40, 801)
    assert_close(qcm.spectrum(atom(rabi), omegas, S.T, S), mollow(omegas, rabi))


@pytest.mark.parametrize("omegas", [[0], [3, 0, -1, 3], [0, 1e12], np.linspace(-5, 5, 9001)])
def test_frequencies_may_be_any(omegas):
    assert_close(qcm.spectrum(atom(2), omegas, S.T, S), mollow(np.array(omegas, float), 2))


def test_a_thermal_cavity_needs_one_diagonal(systems):
    a, omegas = lowering(300), np.linspace(0, 6, 61)
    model = qcm.Lindblad(hamiltonian=[3 * a.T @ a], jumps=[3**0.5 * a, 2**0.5 * a.T])
    assert_close(qcm.spectrum(model, omegas, a.T, a), lorentzian(omegas - 3, 2, 0.5))
    assert systems[0]._size == 299


def test_the_noise_of_a_population_has_no_pole_at_zero():
    omegas, n = np.array([-1, 0, 1e-12, 2]), S.T @ S
    assert_close(qcm.spectrum(warm_qubit(5, 1), omegas, n, n), lorentzian(omegas, 0.16, 1.25))


def test_a_narrow_line_is_resolved_or_warned_of():
    omegas = 1 + 1e-6 * np.linspace(-3, 3, 13)
    exact = lorentzian(omegas - 1, 0.2, 0.625e-6)
    assert_close(qcm.spectrum(warm_qubit(1, 1e-6), omegas, S.T, S), exact)
    for rate in (1e-8, 1e-12):
        with pytest.warns(qcm.AccuracyWarning, match="narrow"):
            qcm.spectrum(warm_qubit(1, rate), [1 - rate, 1, 1 + rate], S.T, S)


@pytest.mark.parametrize("rabi", [6e-3, 2e-3, 1e-3])
def test_weak_light_needs_no_warning(rabi):
    omegas = np.linspace(-2, 2, 9)
    assert_close(qcm.spectrum(atom(rabi), omegas, S.T, S), mollow(omegas, rabi))


def test_weak_light_from_one_of_several_atoms():
    s, omegas = [on_site(S, k, [2] * 5) for k in range(5)], np.linspace(-2, 2, 9)
    model = qcm.Lindblad(hamiltonian=[sum(2e-3 * (x + x.T) for x in s)], jumps=s)
    assert qcm.steady_state(model).stats["solver"] == "GMRES"
    assert_close(qcm.spectrum(model, omegas, s[0].T, s[0]), mollow(omegas, 4e-3))


def test_a_cold_qubit_needs_no_warning():
    model, omegas = qcm.Lindblad(hamiltonian=[S.T @ S], jumps=[S, 1e-5 * S.T]), np.arange(3.0)
    assert_close(qcm.spectrum(model, omegas, S.T, S), lorentzian(omegas - 1, 1e-10, 0.5))


@pytest.mark.parametrize("rabi", np.geomspace(1e-7, 1e-2, 11))
def test_the_estimate_covers_the_error_in_weak_light(rabi):
    omegas, s = np.linspace(-2, 2, 9), sparse.csr_array(np.exp(0.7j) * S)
    found = spectra.solve(of_model(atom(rabi)), omegas, s.T.conj().tocsr(), s, 1e-10, unwatched)
    assert np.abs(found.values - mollow(omegas, rabi)).max() <= found.error


def test_coherent_light_is_said_to_have_no_fluctuations():
    a = lowering(24)
    with pytest.warns(qcm.AccuracyWarning, match="cannot be told from zero"):
        values = qcm.spectrum(qcm.Lindblad(hamiltonian=[(a + a.T) / 2], jumps=[a]), [0, 1], a.T, a)
    assert np.abs(values).max() < 1e-14


def test_no_light_and_no_frequencies():
    assert qcm.spectrum(atom(0), [0, 1], S.T, S).tolist() == [0, 0]
    assert qcm.spectrum(atom(1), [], S.T, S).shape == (0,)


def test_a_thousand_frequencies_share_one_factorisation(systems):
    (h, jumps), omegas = jc(10), np.linspace(-4, 4, 1000)
    a, dense = jumps[0].full(), [jump.full() for jump in jumps]
    values = qcm.spectrum(qcm.Lindblad(hamiltonian=[h], jumps=jumps), omegas, a.T, a)
    exact = dense_spectrum(h.full(), dense, omegas[::111], a.T, a)
    assert np.abs(values[::111] - exact).max() < 1e-8 * values.max()
    assert systems[0].factorisations == 1 and systems[0].solves < 170


def test_a_wide_band_is_not_factored(systems):
    (model, s), omegas = free_spins(6), np.linspace(-4, 4, 41)
    assert_close(qcm.spectrum(model, omegas, s.T, s), mollow(omegas, 2))
    assert systems[0].factorisations == 0


def test_poles_multiply_when_one_does_not_suffice(systems, monkeypatch):
    monkeypatch.setattr(shifted, "_LONGEST_CYCLE", 12)
    (h, jumps), omegas = jc(4), np.linspace(-4, 4, 21)
    a, dense = jumps[0].full(), [jump.full() for jump in jumps]
    values = qcm.spectrum(qcm.Lindblad(hamiltonian=[h], jumps=jumps), omegas, a.T, a)
    assert_close(values, dense_spectrum(h.full(), dense, omegas, a.T, a))
    assert systems[0].factorisations > 2


def test_an_iteration_that_gives_up_warns(monkeypatch):
    monkeypatch.setattr(shifted, "_AFFORDABLE_FACTORS", 0)
    monkeypatch.setattr(shifted, "_PLAIN_CYCLE", 1)
    monkeypatch.setattr(shifted, "_MOST_PRODUCTS", 2)
    model, s = free_spins(4)
    with pytest.warns(qcm.AccuracyWarning, match="does not converge"):
        qcm.spectrum(model, [0, 1, 2], s.T, s)


def test_progress_is_shown_and_an_interrupt_ends_the_solve(monkeypatch, capsys):
    qcm.spectrum(atom(1), [0], S.T, S, progress=True)
    assert "100%" in capsys.readouterr().err

    def show(self, fraction, note=""):
        if 0.3 < fraction < 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "show", show)
    model, s = free_spins(4)
    with pytest.raises(KeyboardInterrupt):
        qcm.spectrum(model, [0, 1, 2], s.T, s)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": [S + S.T]}, "is closed"),
        ({"model": qcm.Lindblad(hamiltonian=[(S + S.T, "cos(t)")], jumps=[S])}, "rotating frame"),
        ({"model": qcm.Lindblad(hamiltonian=[0 * S], jumps=[S.T @ S])}, "not unique.*correlation"),
        ({"model": qcm.Lindblad(hamiltonian=[0 * S], jumps=[S + S.T])}, "not unique"),
        ({"omegas": [np.nan]}, "omegas: expected finite"),
        ({"omegas": [1j]}, "omegas: expected real"),
        ({"a": np.eye(3)}, "a: expected shape"),
        ({"b": "x"}, "b: expected a constant operator"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        qcm.spectrum(**{"model": atom(1), "omegas": [0], "a": S.T, "b": S} | change)


@pytest.mark.parametrize("seed", range(2 * len(FAMILIES)))
def test_survey_of_spectra_and_correlations(seed):
    outcome = trial(seed)
    assert outcome.error <= outcome.tol or (outcome.warned and outcome.family == "narrow_lines")
