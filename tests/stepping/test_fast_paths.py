"""A fast path must make every check that the general one makes."""

import numpy as np
import pytest
from numpy import pi
from scipy.integrate import quad
from scipy.linalg import expm

import qcm
from benchmarks import fast_paths, survey
from qcm.methods.diagonalisation import Diagonalisation
from qcm.methods.evidence import Estimate
from tests.helpers import UP, X, Z, distance, stated_error, turned, untraceable

ONE, LOWER, TURN = np.eye(2), np.eye(2, k=1), np.array([[0, 1], [-1, 0]])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", fast_paths.FAMILIES, ids=lambda family: family.__name__)
def test_random_problems(family, seed):
    outcome = survey.Trial(seed, family).run()
    assert outcome.error <= (outcome.estimate if outcome.warned else outcome.tol)
    assert not outcome.warned or family is fast_paths.open_gain


# The first declares its peak. The second is the same within the run, but must be scanned.
@pytest.mark.parametrize("bell", ["exp(-((t - 2.7)/0.04)**2)", "exp(-((t%10 - 2.7)/0.04)**2)"])
class TestLanes:
    @pytest.mark.parametrize(
        ("text", "height"),
        [
            ("9*exp(-x**2)*{}", lambda x: 9 * np.exp(-(x**2))),
            ("{}/cosh(3*x)**2", lambda x: np.cosh(3 * x) ** -2),
            ("x*{}*(12 - x)", lambda x: x * (12 - x)),
        ],
    )
    def test_a_pulse_that_most_points_lack(self, bell, text, height):
        x = np.linspace(0, 12, 7)
        pulse = qcm.Expression(text.format(bell), {"x": qcm.Parameter("x", 12)})
        states = qcm.sweep([(X, pulse)], UP, [0, 8], {"x": x}).final_states
        assert distance(states, turned(0.04 * pi**0.5 * height(x)).T) < 1e-8

    def test_amplitudes_that_cancel_at_their_largest(self, bell):
        a, b, values = qcm.Parameter("a", 1), qcm.Parameter("b", 1), np.array([0.0, 5, 10])
        model = [(X, (a - b) * qcm.Expression(bell))]
        states = qcm.sweep(model, UP, [0, 8], {"a": values, "b": values}).final_states
        angles = 0.04 * pi**0.5 * np.subtract.outer(values, values)
        assert distance(states.reshape(-1, 2), turned(angles.ravel()).T) < 1e-8


class TestPolynomials:
    half = "(1 - (2*t - 1)**6)"

    @pytest.mark.parametrize(
        "shape",
        [
            qcm.Expression(f"{half}**2"),
            qcm.Expression(half) * half,
            qcm.Expression("1") * untraceable(lambda t: (1 - (2 * t - 1) ** 6) ** 2),
        ],
        ids=["formula", "product", "function"],
    )
    @pytest.mark.parametrize("method", ["auto", "cf6"])
    def test_a_flat_top(self, shape, method):
        for height, tol in (0.05, 1e-5), (0.5, 1e-4), (0.003, 1e-6):
            result = qcm.propagate([(X, height * shape)], UP, [0, 1], tol=tol, method=method)
            assert np.linalg.norm(result.final_state - turned(height * 72 / 91)) < tol

    def test_in_the_lanes(self):
        model, heights = [(X, qcm.Parameter("a", 0) * f"{self.half}**2")], np.linspace(0, 0.1, 9)
        states = qcm.sweep(model, UP, [0, 1], {"a": heights}, tol=1e-5).final_states
        assert distance(states, turned(heights * 72 / 91).T) < 1e-5


class TestRealSystems:
    def flash(self, coefficient):
        return qcm.LinearSystem(terms=[TURN, (1j * Z, coefficient)], form=ONE)

    def test_a_brief_complex_term_makes_the_result_complex(self):
        result = qcm.propagate(self.flash(qcm.Piecewise([1, 1.01], [1])), [1, 0], [0, 2])
        answer = expm(0.99 * TURN) @ expm(0.01 * (TURN + 1j * Z)) @ expm(TURN)
        assert np.linalg.norm(result.final_state - answer[:, 0]) < 1e-8

    def test_a_faint_one_in_a_function_that_returns_matrices_warns(self):
        model = qcm.LinearSystem(
            terms=[untraceable(lambda t: TURN + 5e-6j * (1 < t < 1.01) * Z)], form=ONE
        )
        with pytest.warns(qcm.AccuracyWarning, match="turns complex") as caught:
            qcm.propagate(model, [1, 0], [0, 2])
        assert stated_error(caught) == pytest.approx(5e-8, rel=0.1)


class TestGain:
    def in_the_laboratory(self, still, coupling, *more):
        """In a frame that turns once in a unit of time, H is still + coupling·X + more."""
        drive = (coupling * LOWER, "exp(2j*pi*t)"), (coupling * LOWER.T, "exp(-2j*pi*t)")
        return qcm.Hamiltonian(terms=[still + np.diag([0, 2 * pi]), *drive, *more], hermitian=False)

    @pytest.mark.parametrize("options", [{"tol": 1e-3}, {"tol": 1e-5, "period": 1}])
    def test_in_an_open_system(self, options):
        gain, jump = np.diag([0, 0.12j]), 0.1 * LOWER
        g = -1j * (gain + 3 * X) - jump.T @ jump / 2
        answer = expm(100 * (np.kron(g, ONE) + np.kron(ONE, g.conj()) + np.kron(jump, jump)))
        model = qcm.Lindblad(hamiltonian=self.in_the_laboratory(gain, 3), jumps=[jump])
        result = qcm.propagate(model, UP, [0, 100], **options)
        assert np.linalg.norm(result.final_state.ravel() - answer[:, 0]) < options["tol"]

    @pytest.mark.parametrize("envelope", ["1", "1 + 0.1*cos(t)"])
    def test_in_a_level_that_the_steps_would_not_resolve(self, envelope):
        matrix = np.array([[0, 1e-5], [1e-5, 1e3 + 1j]])
        model = qcm.Hamiltonian(terms=[(matrix, envelope)], hermitian=False)
        levels, vectors = np.linalg.eig(matrix)
        phases = np.exp(-1j * levels * quad(qcm.Expression(envelope), 0, 9)[0])
        result = qcm.propagate(model, UP, [0, 9], tol=1e-6, max_step=9)
        answer = vectors @ (phases * np.linalg.solve(vectors, UP))
        assert np.linalg.norm(result.final_state - answer) < 1e-6

    @pytest.mark.parametrize("method", ["pade4_4", "cay1_2"])
    def test_that_starts_within_a_window(self, method):
        late = qcm.Piecewise([0, 1e5, 1e5 + 20], [0, 1])
        model = qcm.Hamiltonian(terms=[(np.diag([0, 1j]), late)], hermitian=False)
        result = qcm.propagate(model, [1, 1e-10], [0, 1e5 + 20], tol=1e-3, method=method)
        assert abs(result.final_state[1] - 1e-10 * np.exp(20)) < 1e-3

    def test_within_a_period(self):
        still = np.diag([0, 150])
        model = self.in_the_laboratory(still, 30, (1j * ONE, "20*sin(2*pi*t)"))
        answer = expm(-200.5j * (still + 30 * X))[:, 0] * [1, -1] * np.exp(20 / pi)
        result = qcm.propagate(model, UP, [0, 200.5], tol=1e-4, period=1)
        assert np.linalg.norm(result.final_state - answer) < 1e-4


@pytest.mark.parametrize("omega", [65, 170, 333])
@pytest.mark.parametrize("decay", [None, 0.01])
def test_an_average_over_exact_steps(omega, decay):
    model, z = [(Z / 2, qcm.Parameter("w", omega))], 10j * omega
    if decay:
        model, z = qcm.Lindblad(hamiltonian=model, jumps=[decay * LOWER]), z - 5 * decay**2
    for tol in 1e-3, 1e-4:
        value, _ = qcm.gradient(model, [0.5**0.5] * 2, (0, 10), qcm.Average(X), tol=tol)
        assert abs(value - (np.expm1(z) / z).real) < tol


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: 3 * np.exp(-(np.linalg.norm([6 * (t - 4.4), 8 * (t - 4.4)]) ** 2)),
        lambda t: 1.0 * np.all((t > 4.2) & (t < 4.6)),
        lambda t: 1.0 * np.all([t > 4.2, t < 4.6]),
        lambda t: 1.0 * ((t > 4.2) + (t < 4.6)) - 1,
        lambda t: np.max([0, 1 - 5 * np.max(abs(t - 4.4))]),
        lambda t: 1.0 * (np.mean(qcm.Gaussian(1, 4.4, 0.1)(t)) > np.exp(-2)),
    ],
)
def test_a_function_for_numbers_keeps_its_meaning(pulse):
    area = quad(pulse, 3.4, 5.4, points=[4.2, 4.4, 4.6], epsabs=1e-12)[0]
    result = qcm.propagate([(X, untraceable(lambda t: np.cos(t) + pulse(t)))], UP, [0, 10])
    assert np.linalg.norm(result.final_state - turned(np.sin(10) + area)) < 1e-8


class TestCost:
    def test_kicks_take_a_few_steps_each(self):
        ring = {"x_min": 0, "x_max": 2 * pi, "boundary": "periodic", "accuracy": "spectral"}
        model = qcm.Schrodinger1D(**ring, points=256, drives=[("cos(x)", "5e5*(t%2 < 1e-5)")])
        for kicks in 50, 500:
            result = qcm.propagate(model, np.ones(256) / 16, 2.0 * np.arange(kicks + 1), tol=1e-3)
            assert result.stats["steps"] < 2 * kicks + 200

    @pytest.mark.parametrize("method", ["mag6", "cf4"])
    def test_the_steps_between_kicks_do_not_keep_to_the_kicks(self, method):
        model = [Z, (X, "2**20*(0.5 <= t%1 < 0.5 + 2**-20)")]
        result = qcm.propagate(model, UP, [0, 20], tol=1e-6, method=method)
        before, after = (expm(-1j * Z * time) for time in (0.5, 0.5 - 2**-20))
        cycle = after @ expm(-1j * (X + Z * 2**-20)) @ before
        assert np.linalg.norm(result.final_state - np.linalg.matrix_power(cycle, 20)[:, 0]) < 1e-6
        assert result.stats["steps"] < 2**20 / 4  # Creeping would take that many for each kick.

    def cascade(self, coupling):
        down = np.eye(6, k=1)
        terms = [np.diag(1e3 * np.arange(6)), (down + down.T, coupling)]
        return qcm.Lindblad(hamiltonian=terms, jumps=[down])

    def test_a_nearly_defective_cascade_takes_one_exponential(self):
        model, times = self.cascade(1e-6), [0, 1, 3, 1e5]
        result = qcm.propagate(model, np.ones(6) / 6**0.5, times, tol=1e-6)
        generator = model.generator(0).toarray()
        answers = [(expm(t * generator) @ np.full(36, 1 / 6)).reshape(6, 6).T for t in times]
        assert distance(result.states, answers) < 1e-6 and result.stats["steps"] < 100

    def test_its_gradient(self, monkeypatch):
        monkeypatch.setattr(Diagonalisation, "estimate", lambda *_: Estimate(np.inf, 0, 0))

        def value(coupling):
            generator = self.cascade(coupling).generator(0).toarray()
            return (expm(4 * generator) @ np.full(36, 1 / 6))[1].real * 2

        model, flip = self.cascade(qcm.Parameter("g", 30)), np.pad(X, (0, 4))
        assert qcm.propagate(model, np.ones(6) / 6**0.5, [0, 4]).stats["method"] == "squaring"
        found, slopes = qcm.gradient(model, np.ones(6) / 6**0.5, (0, 4), qcm.Expectation(flip))
        assert found == pytest.approx(value(30), abs=1e-8)
        assert slopes["g"] == pytest.approx((value(30.001) - value(29.999)) / 0.002, rel=1e-5)
