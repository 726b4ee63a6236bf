"""H as a function of time, V(x, t), tables inside functions, and `resolution`."""

import numpy as np
import pytest
from scipy import sparse

import qcm
from benchmarks import cases, functions, survey
from qcm.equations import expansion
from qcm.equations.system import System
from qcm.stepping.options import Options
from qcm.stepping.sections import Sections
from tests.helpers import UP, X, Y, Z, distance, integrate, random_hermitian, scanned, untraceable

TIMES = np.linspace(0, 3, 4)


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, t):
        self.calls += 1
        return self.function(t)


@pytest.fixture
def compiled_path(monkeypatch):
    """Fails a run that forms H anew for each step."""
    samples = System.samples

    def few(self, t):
        assert len(t) == 2  # The look at both ends of a section.
        return samples(self, t)

    monkeypatch.setattr(System, "samples", few)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "family", functions.FAMILIES + functions.TRACED, ids=lambda family: family.__name__
)
def test_random_problems(family, seed):
    outcome = survey.Trial(seed, family).run()
    assert outcome.doubt < 0.1 * outcome.tol
    assert outcome.error <= outcome.tol
    assert not outcome.warned


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dim", [3, 60])
def test_few_calls_with_a_resolution(dim, form, compiled_path):
    a, b, c = (random_hermitian(dim, seed, width=2) for seed in range(3))

    def h(t):
        return a + np.cos(3 * t) * b + t**2 * c

    counted, state = Counted(lambda t: form(h(t))), cases.random_state(dim)
    result = qcm.propagate([counted], state, TIMES, resolution=0.5)
    assert distance(result.states, integrate(lambda t: -1j * h(t), state, TIMES)) < 1e-8
    assert counted.calls < 300


def test_a_term_that_appears_only_for_an_instant(compiled_path):
    def h(t):
        return 3 * np.eye(2) + 2500 * Y * (0.7 <= t < 0.7004)

    result = qcm.propagate([untraceable(h)], UP, [0, 1])
    assert (
        np.linalg.norm(result.final_state - np.exp(-3j) * np.array([np.cos(1), np.sin(1)])) < 1e-8
    )


def test_entries_that_grow_far_beyond_the_first_samples(compiled_path):
    def h(t):
        return Z + 10 * np.exp(-(((t - 50) / 10) ** 2)) * (X * np.cos(t) + Y * np.sin(t))

    terms = [Z, (X, "10*exp(-((t - 50)/10)**2)*cos(t)"), (Y, "10*exp(-((t - 50)/10)**2)*sin(t)")]
    exact = qcm.propagate(terms, UP, [0, 100], method="cf6", dt=2e-3).states
    assert distance(qcm.propagate([untraceable(h)], UP, [0, 100]).states, exact) < 1e-8


def test_a_weak_drive_beside_a_huge_entry(compiled_path):
    def h(t):
        return np.diag([0, 0, 1e10 * (2 + np.sin(t))]) + 1e-6 * np.cos(t) * np.pad(X, (0, 1))

    result = qcm.propagate([untraceable(h)], [1, 0, 0], [0, 1], resolution=0.1, tol=1e-9)
    assert result.final_state[1] == pytest.approx(-1j * np.sin(1e-6 * np.sin(1)), abs=1e-9)


def test_a_function_that_fills_one_array_again_and_again():
    buffer = np.zeros((2, 2))

    def h(t):
        buffer[:] = Z + np.sin(t) * X
        return buffer

    exact = integrate(lambda t: -1j * h(t), UP, TIMES)
    assert distance(qcm.propagate([untraceable(h)], UP, TIMES).states, exact) < 1e-8


def test_a_function_that_is_hermitian_only_with_another_term():
    lower = (X + 1j * Y) / 2
    terms = [lambda t: Z + np.exp(1j * t) * lower, (lower.conj().T, "exp(-1j*t)")]
    exact = integrate(lambda t: -1j * (Z + np.cos(t) * X - np.sin(t) * Y), UP, TIMES)
    assert distance(qcm.propagate(scanned(terms), UP, TIMES, resolution=1).states, exact) < 1e-8


@pytest.mark.parametrize("form", [list, scanned])
def test_a_function_that_turns_lossy_for_an_instant_is_refused(form):
    with pytest.raises(ValueError, match=r"not Hermitian at t = 0\.7"):
        qcm.propagate(form([lambda t: X - 1j * Z * (0.7 < t < 0.701)]), UP, [0, 1])


def test_an_h_that_never_separates_goes_step_by_step(monkeypatch):
    monkeypatch.setattr(expansion, "_MOST_TERMS", 1)

    def h(t):
        return np.cos(t) * X + np.sin(2 * t) * Y + t**2 * Z

    exact = integrate(lambda t: -1j * h(t), UP, TIMES)
    assert distance(qcm.propagate([untraceable(h)], UP, TIMES, resolution=1).states, exact) < 1e-8


def test_a_real_function_keeps_its_form_and_stays_real(compiled_path):
    def a(t):
        return np.array([[0, 1], [-1 - 0.3 * np.cos(t), 0]])

    stepper = qcm.Propagator(
        qcm.LinearSystem(terms=[untraceable(a)], form=[[0, 1], [-1, 0]]), UP + 0j, resolution=1
    )
    assert distance([stepper.advance(t) for t in TIMES], integrate(a, UP, TIMES)) < 1e-8


@pytest.mark.parametrize(
    "potential",
    [
        "(x - sin(t))**2/2",
        lambda x, t: (x - np.sin(t)) ** 2 / 2,
        untraceable(lambda x, t: (x - np.sin(t)) ** 2 / 2),
        lambda x, t: (x - float(np.sin(t))) ** 2 / 2,
        lambda x, t: (x - np.sin(t).max()) ** 2 / 2 + 0 * t,  # It takes many times, and errs.
    ],
)
def test_a_moving_trap(potential, compiled_path):
    grid = {"x_min": -8, "x_max": 8, "points": 80}
    model = qcm.Schrodinger1D(potential=potential, **grid)
    still, x = qcm.Schrodinger1D(**grid).matrix(0).toarray(), model.x
    state = model.gaussian(0, 0.7)
    exact = integrate(lambda t: -1j * (still + np.diag((x - np.sin(t)) ** 2 / 2)), state, TIMES)
    assert distance(qcm.propagate(model, state, TIMES, resolution=0.05).states, exact) < 1e-8


@pytest.mark.parametrize(
    "kick", ["1e3*x*(abs(t - 37.137) < 5e-4)", "1e3*max(x*(abs(t - 37.137) < 5e-4), -9)"]
)
def test_a_potential_spells_out_its_kick(kick):
    """The second does not separate into drives."""
    grid = {"x_min": -6, "x_max": 6, "points": 40}
    kicked = qcm.Schrodinger1D(potential=f"x**2/2 + {kick}", **grid)
    kick = qcm.Piecewise([37.1365, 37.1375], [1e3])
    driven = qcm.Schrodinger1D(potential="x**2/2", drives=[("x", kick)], **grid)
    a, b = (qcm.propagate(m, m.gaussian(0, 1), [0, 100], tol=1e-6) for m in (kicked, driven))
    assert distance(a.states, b.states) < 2e-6


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e9, 3)])
def test_a_table_inside_a_function_is_not_searched_for(scale, shift):
    rng, seen = np.random.default_rng(0), []
    t = np.append(0, np.cumsum(rng.uniform(0.5, 1.5, 5000))) / 5000
    values = rng.normal(size=len(t))

    def drive(s):
        seen.append(np.size(s))
        return np.interp(scale * s + shift, scale * t + shift, values)

    result = qcm.propagate([(X, drive)], UP, [0, t[-1]])
    assert result.final_state[0] == pytest.approx(np.cos(np.trapezoid(values, t)), abs=1e-8)
    assert sum(seen) < 50 * len(t)


def test_a_fine_resolution_finds_a_narrower_pulse():
    terms = [(X, untraceable(lambda t: 1e5 * (abs(t - 0.61803) < 5e-6)))]
    result = qcm.propagate(terms, UP, [0, 1], resolution=1e-5)
    assert result.final_state[0] == pytest.approx(np.cos(1), abs=1e-8)


def test_resolution_is_kept_in_an_archive(tmp_path):
    qcm.propagate([(X, np.cos)], UP, [0, 1], resolution=0.25, archive=tmp_path / "run.h5")
    assert qcm.load(tmp_path / "run.h5")._request.description["options"]["resolution"] == 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [({"resolution": 0}, "expected a positive"), ({"resolution": 1, "dt": 0.1}, "dt makes none")],
)
def test_a_bad_resolution(options, message):
    with pytest.raises(ValueError, match=f"resolution: .*{message}"):
        qcm.propagate([X], UP, [0, 1], **options)


def turning(seed, levels=4):
    """U(t)(A + f(t)B)U(t)† with U = exp(−iKt), and its parts. It is Hermitian to rounding."""
    a, b, k = (random_hermitian(levels, 3 * seed + n) for n in range(3))
    rates, axes = np.linalg.eigh(k := k / 10)

    def frame(t):
        return (axes * np.exp(-1j * rates * t)) @ axes.conj().T

    def h(t):
        return frame(t) @ (a + np.cos(t) * b) @ frame(t).conj().T

    return h, frame, [a - k, (b, "cos(t)")]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["closed", "open", "with a form"])
def test_the_expansion_of_a_hermitian_function_is_accepted_at_all_times(kind, seed):
    h, form = turning(seed)[0], np.diag([1.0, 2, -1, -4])
    model = {
        "closed": lambda: qcm.Hamiltonian(terms=[h]),
        "open": lambda: qcm.Lindblad(hamiltonian=[h], jumps=[np.eye(4, k=1)]),
        "with a form": lambda: qcm.LinearSystem(
            terms=[lambda t: -1j * h(t) / form.diagonal()[:, None]], form=form
        ),
    }[kind]()
    options = Options(tol=1e-8, resolution=0.03)
    section = Sections(model._system, np.array([3.0]), options, 3).starting_at(0.0)
    assert not section.equation.varying  # It has not fallen back to calling H at every step.
    assert np.isfinite(section.equation.weights(np.linspace(0, 3, 2000))).all()


def test_a_function_in_a_turning_frame():
    h, frame, still = turning(0)
    ours, inside = (qcm.propagate(m, np.eye(4)[0], [0, 3]).final_state for m in ([h], still))
    assert np.linalg.norm(ours - frame(3) @ inside) < 2e-8


@pytest.mark.parametrize("form", [list, scanned])
def test_a_weak_and_brief_loss_in_a_function_is_still_refused(form):
    h = turning(0)[0]
    lossy = [lambda t: h(t) - 1e-8j * np.exp(-(((t - 1.234) / 0.003) ** 2)) * np.eye(4)]
    with pytest.raises(ValueError, match=r"not Hermitian at t = 1\.2"):
        qcm.propagate(form(lossy), np.eye(4)[0], [0, 3])
