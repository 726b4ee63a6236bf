"""Inputs that break one assumption of the error model each. The run must notice."""

import math
import warnings

import numpy as np
import pytest
from numpy import pi
from scipy.linalg import expm

import qcm
from benchmarks import assumptions, families, reference, survey
from qcm.stepping import problem
from tests.helpers import UP, X, Z, distance, integrate, scanned, stated_error, turned

LADDER = np.eye(3, k=1) + np.eye(3, k=-1)
GROUND = np.eye(3)[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", assumptions.FAMILIES, ids=lambda family: family.__name__)
def test_random_problems(family, seed):
    outcome = survey.Trial(seed, family).run()
    assert outcome.doubt < 0.1 * outcome.tol
    assert outcome.error <= (outcome.estimate if outcome.warned else outcome.tol)
    assert not outcome.warned or family in (assumptions.late, assumptions.gain)


@pytest.mark.parametrize(
    ("seed", "family"),
    [
        (1982, families.detuned),  # The fine and the coarse run err alike.
        (2924, assumptions.crossings),  # A level is far for one sign of the drive only.
        (2885, families.lossy),  # An error at one output has decayed at the next.
    ],
)
def test_rare_coincidences(seed, family):
    outcome = survey.Trial(seed, family).run()
    assert outcome.error <= outcome.estimate <= outcome.tol


class TestFarLevels:
    @pytest.mark.parametrize("method", ["auto", "pade20_6"])
    @pytest.mark.parametrize(
        "square",
        [qcm.Piecewise(np.arange(601), (-1.0) ** np.arange(600)), "sign(sin(pi*t))"],
        ids=["class", "text"],
    )
    def test_jumps_kick_in_phase(self, square, method):
        still = np.diag([0, 51 * pi, 130.3 * pi])
        cycle = expm(-1j * (still - 0.1 * LADDER)) @ expm(-1j * (still + 0.1 * LADDER))
        terms = [still, (0.1 * LADDER, square)]
        result = qcm.propagate(terms, GROUND, [0, 600], tol=1e-2, method=method)
        assert np.linalg.norm(result.final_state - np.linalg.matrix_power(cycle, 300)[:, 0]) < 1e-2

    def test_kinks_kick_in_phase(self):
        still, drive = np.diag([0, 18 * pi, 47.4 * pi]), lambda t: 1e-3 * abs(np.sin(pi * t))
        cycle = integrate(lambda t: -1j * (still + drive(t) * LADDER), np.eye(3), [0, 1])[-1]
        result = qcm.propagate([still, (LADDER, scanned(drive))], GROUND, [0, 2400], tol=3e-4)
        assert np.linalg.norm(result.final_state - np.linalg.matrix_power(cycle, 2400)[:, 0]) < 3e-4

    @pytest.mark.parametrize("method", ["auto", "pade20_6", "cf6"])
    def test_a_crossing_far_shorter_than_a_step(self, method):
        terms = [
            (np.diag([0, 0, 1.0]) + 1e-2 * LADDER, lambda t: 1),
            (np.diag([0, 1e4, 0]), np.sin),
        ]
        result = qcm.propagate(scanned(terms), GROUND, [-1.3, 1.4], tol=5e-5, method=method)
        assert distance(result.states, reference.solve(terms, GROUND, result.times, 3e-5)) < 5e-5

    def test_a_method_that_damps_does_not_drop_a_far_level(self):
        terms = [np.diag([0, -1e9j, 3e4]), (np.diag([1.0, 0, 0]), "cos(t)")]
        model = qcm.Hamiltonian(terms=terms, hermitian=False)
        result = qcm.propagate(model, [1, 0, 1e-3], [0, 1], tol=1e-5)
        expected = [np.exp(-1j * np.sin(1)), 0, 1e-3 * np.exp(-3e4j)]
        assert np.linalg.norm(result.final_state - expected) < 1e-5


@pytest.mark.parametrize("far", [1e6, 1e10])
def test_an_empty_far_level_costs_a_weak_drive_no_digits(far):
    n = np.arange(20)
    h, x = np.diag(n - 0.02 * n**2), np.diag(np.sqrt(n[1:]), 1) + np.diag(np.sqrt(n[1:]), -1)
    drive, times = "0.02*cos(t)", [0, 3000]
    result = qcm.propagate([h + np.diag(far * (n == 19)), (x, drive)], n == 0, times)
    without = qcm.propagate([h[:19, :19], (x[:19, :19], drive)], n[:19] == 0, times, tol=1e-9)
    assert without.stats["solver"] == "dressed basis"
    assert np.linalg.norm(result.final_state[:19] - without.final_state) < 1e-8


class TestHiddenPulses:
    def test_a_sum_of_cosines(self):
        teeth = (
            qcm.Cosine(0.2 * np.exp(-((k / 60) ** 2)), 2 * pi * k, -1.1 * pi * k)
            for k in range(1, 301)
        )
        result = qcm.propagate([(X, sum(teeth, 0.1))], UP, [0, 16], tol=1e-4)
        assert np.linalg.norm(result.final_state - turned(1.6)) < 1e-4

    def test_a_fast_carrier_is_followed_only_under_its_envelope(self):
        pulse = qcm.Gaussian(1e6, 0.7, 1e-6) * qcm.Cosine(1, 1e6, -0.7e6)
        result = qcm.propagate([(X, pulse)], UP, [0, 1000])
        assert np.linalg.norm(result.final_state - turned(math.sqrt(2 * pi / math.e))) < 1e-8
        assert result.stats["steps"] < 10**4

    @pytest.mark.parametrize(
        ("text", "area"),
        [
            ("300*(0.37 <= t%1 < 0.371)", 30),
            ("1e4*max(0, 1 - abs(t - 37.3)/1e-4)", 1),
            ("1e3*(cos(t) > cos(1e-4))", 3.1),
            ("1e3*(tanh((t - 61)/1e-5) - tanh((t - 61.0005)/1e-5))", 1),
            ("1e2*e^(-((t - 37.137)/1e-4)^2)", math.sqrt(pi) / 100),
            ("1e2*exp(-((t%10 - 3.3)/1e-3)**2)", math.sqrt(pi)),
        ],
    )
    def test_an_expression_spells_them_out(self, text, area):
        result = qcm.propagate([(X, text)], UP, [0, 100], tol=1e-7)
        assert np.linalg.norm(result.final_state - turned(area)) < 1e-7

    def test_edges_that_are_rounded_alike_in_every_period(self):
        with pytest.warns(qcm.AccuracyWarning, match="rounds times") as caught:
            result = qcm.propagate([(X, "1e5*(0.37 <= t%1 < 0.37001)")], UP, [0, 500])
        error = np.linalg.norm(result.final_state - turned(500e5 * (0.37001 - 0.37)))
        assert 1e-8 < error < stated_error(caught) < 10 * error


class TestGain:
    @pytest.mark.parametrize(
        ("terms", "state", "end", "tol"),
        [
            ([(0.09j * Z, lambda t: 1), (X, lambda t: 0.1 * np.cos(18 * t))], [0, 1], 110, 1e-3),
            (
                [
                    ([[0, 1j], [-1j, 0]], lambda t: 1),
                    ([[0, 0], [-0.2j, 0]], lambda t: np.cos(2 * t)),
                ],
                [1, 0],
                250,
                1e-6,
            ),
        ],
        ids=["a growing mode", "Mathieu"],
    )
    def test_over_many_short_advances(self, terms, state, end, tol):
        stepper = qcm.Propagator(
            qcm.Hamiltonian(terms=scanned(terms), hermitian=False), state, tol=tol
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for t in np.linspace(0, end, 1201):
                stepper.advance(t)
        exact = reference.solve(terms, np.array(state), [0, end], 5e-3)[-1]
        error = np.linalg.norm(stepper.state - exact)
        assert error <= stepper.error_estimate <= max(1000 * error, tol)
        assert error < (10 * stated_error(caught) if caught else tol)
        assert all("amplifie" in str(warning.message) for warning in caught)

    @pytest.mark.parametrize(
        ("matrix", "coefficient", "end"),
        [
            (X, qcm.Piecewise([0, 1, 2], [12, -12]), 2),
            (X, "9*cos(t)", pi),
            (X - np.eye(2), qcm.Piecewise([0, 1, 2], [12, -12]), 2),
        ],
    )
    def test_what_is_squeezed_and_let_go_has_lost_digits(self, matrix, coefficient, end):
        with pytest.warns(qcm.AccuracyWarning, match="amplifie") as caught:
            result = qcm.propagate(
                qcm.LinearSystem(terms=[(matrix, coefficient)]), UP, [0, end], tol=1e-9
            )
        assert np.linalg.norm(result.final_state - UP) < stated_error(caught) < 1e-2

    @pytest.mark.parametrize("rate", [1e4, 1e8])
    def test_stiff_rate_equations_only_seem_to_gain(self, rate):
        a = np.array([[-rate, 1], [rate, -1.5]])
        result = qcm.propagate(
            qcm.LinearSystem(terms=[(a, "1 + 0.5*cos(t)")]), UP, [0, 5], tol=1e-6
        )
        assert np.linalg.norm(result.final_state - expm(a * (5 + 0.5 * np.sin(5))) @ UP) < 1e-6
        assert result.stats["steps"] < 20_000

    def test_it_amplifies_rounding(self):
        model = qcm.Hamiltonian(terms=[[[2.5j, 1.5], [1.5, -2.5j]]], hermitian=False)
        decaying = np.array([1, -3j]) / math.sqrt(10)
        with pytest.warns(qcm.AccuracyWarning, match="amplifies the rounding") as caught:
            result = qcm.propagate(model, decaying, [0, 13])
        assert (
            np.linalg.norm(result.final_state - decaying * np.exp(-26))
            < stated_error(caught)
            < 0.01
        )

    def test_a_mode_that_is_exactly_empty_is_harmless(self):
        model = qcm.Hamiltonian(terms=[np.diag([3j, 0]), (Z, "cos(t)")], hermitian=False)
        result = qcm.propagate(model, [0, 1], [0, 20])
        assert np.linalg.norm(result.final_state - [0, np.exp(1j * np.sin(20))]) < 1e-8

    @pytest.mark.parametrize("method", ["auto", "cay1_2"])
    def test_a_tiny_seed_grows(self, method):
        model = qcm.Hamiltonian(terms=[np.diag([0, 1j])], hermitian=False)
        result = qcm.propagate(model, [1, 1e-10], [0, 20], tol=1e-3, method=method)
        assert np.linalg.norm(result.final_state - [1, 1e-10 * np.exp(20)]) < 1e-3


class TestLateStarts:
    @staticmethod
    def run(start, tol):
        terms = [Z, (X, qcm.Gaussian(1, start + 4, 1))]
        return qcm.propagate(terms, UP, start + np.linspace(0, 8, 5), tol=tol).states

    def test_within_reach(self):
        assert distance(self.run(1e9, 1e-5), self.run(0, 1e-10)) < 1e-5

    def test_out_of_reach_says_why(self):
        with pytest.warns(qcm.AccuracyWarning, match="far from t = 0") as caught:
            states = self.run(1e9, 1e-8)
        assert distance(states, self.run(0, 1e-10)) < stated_error(caught) < 1e-6

    @pytest.mark.parametrize("method", ["auto", "pade20_6"])
    def test_a_constant_h_loses_nothing(self, method):
        result = qcm.propagate([50 * X], UP, [1e9, 1e9 + 100], method=method)
        assert np.linalg.norm(result.final_state - turned(5000)) < 1e-8


@pytest.mark.parametrize("steps", [{}, {"method": "pade20_6"}, {"method": "pade6_4", "dt": 0.002}])
def test_a_real_decay_stays_real(steps):
    model = qcm.LinearSystem(terms=[[[-2, 1], [2, -1]]])
    result = qcm.propagate(model, [1.0, -1], np.linspace(0, 100, 5), **steps)
    assert result.states.dtype == float
    assert np.abs(result.states - np.outer(np.exp(-3 * result.times), [1, -1])).max() < 1e-8


class TestConstantH:
    def test_an_eigenbasis_stays_good_as_a_stepper_goes_on(self):
        model = qcm.Schrodinger1D(x_min=-6, x_max=6, points=60, potential="1e11*(abs(x) > 4)")
        state, times = model.gaussian(0, 0.5, 1), np.geomspace(1e-7, 5, 30)
        stepper = qcm.Propagator(model, state, tol=1e-6)
        exact = assumptions.graded(model.matrix(0).toarray(), state, np.append(0, times))[1:]
        assert distance([stepper.advance(t) for t in times], exact) < 1e-6

    def test_a_hundred_million_periods(self):
        h = 2 * pi * (np.diag([0, 5e9, 9.8e9]) + 1e6 * LADDER)
        result = qcm.propagate([h], [0, 1, 0], [0, 1e-2], tol=1e-5)
        assert np.linalg.norm(result.final_state - expm(-1e-2j * h)[:, 1]) < 1e-5
        assert result.stats["maps"] < 10

    def test_many_mild_pieces_are_not_diagonalised(self, monkeypatch):
        monkeypatch.setattr(problem, "_ALONE_UP_TO", 0)  # A short run would never ask.
        values = np.random.default_rng(0).normal(size=3000)
        result = qcm.propagate([(X, qcm.Piecewise(np.arange(3001) / 10, values))], UP, [0, 300])
        assert np.linalg.norm(result.final_state - turned(values.sum() / 10)) < 1e-8
        assert result.stats["solver"] == "Taylor, in pieces"

    def test_with_loss(self):
        model = qcm.Hamiltonian(terms=[1e9 * X - 3j * np.eye(2)], hermitian=False)
        result = qcm.propagate(model, UP, [0, 0.125], tol=1e-6)
        assert np.linalg.norm(result.final_state - np.exp(-0.375) * turned(1.25e8)) < 1e-6
        assert result.stats["maps"] < 10

    def test_an_exceptional_point_has_no_eigenbasis(self):
        h = X + np.diag([0, -2j])
        result = qcm.propagate(qcm.Hamiltonian(terms=[h], hermitian=False), UP, [0, 3], tol=1e-11)
        assert np.linalg.norm(result.final_state - expm(-3j * h) @ UP) < 1e-11

    def test_a_tail_in_a_wall(self):
        model = qcm.Schrodinger1D(x_min=-6, x_max=6, points=601, potential="1e10*(abs(x) > 4.01)")
        result = qcm.propagate(
            model, model.gaussian(0, 0.5, 3), [0, 3], observables={"x": model.position}
        )
        assert result.expect["x"][-1] == pytest.approx(-0.59456839, abs=1e-4)
        assert result.stats["maps"] < 10**4

    @pytest.mark.parametrize("end", [3.3, 4.584, -4.584])
    def test_the_phase_in_a_wall_survives_many_outputs(self, end):
        height, times = 2.0**40, np.linspace(0, end, 2000)[::-1]
        h = np.diag([0, 1, 2, height, height + 1]) + 1e-9 * (np.eye(5, k=1) + np.eye(5, k=-1))
        result = qcm.propagate([h], [1, 0, 0, 1e-7, 0], times, tol=2e-9)
        assert abs(result.final_state[3] - 1e-7 * np.exp(1j * height * end)) < 2e-9

    def test_a_radial_grid_from_just_off_zero(self):
        model = qcm.Schrodinger1D(x_min=1e-5, x_max=60, points=1200, potential="-1/x + 1/x**2")
        result = qcm.propagate(
            model, model.gaussian(10, 2), [0, 10], observables={"r": model.position}
        )
        assert result.expect["r"][-1] == pytest.approx(9.552567, abs=1e-3)
        assert result.stats["maps"] < 10**5

    def test_free_flight_between_smooth_pulses(self):
        pulses = qcm.Gaussian(1e8, 0.25, 1e-8) + qcm.Gaussian(1e8, 0.75, 1e-8)
        result = qcm.propagate([1e8 * X, (X, pulses)], UP, [0, 1], tol=1e-5)
        assert np.linalg.norm(result.final_state - turned(1e8 + 2 * math.sqrt(2 * pi))) < 1e-5
        assert result.stats["steps"] < 10**4


class TestWallsUnderADrive:
    """The reference is Strang's splitting between H₀, by its graded eigenvectors, and the drive."""

    @pytest.mark.parametrize("stepped", [False, True])
    @pytest.mark.parametrize(
        ("low", "potential"), [(0, "1e10*(abs(x - 6) > 4)"), (1e-5, "1/x**2 + (x - 6)**2/9")]
    )
    def test_they_finish(self, low, potential, stepped):
        drives = [("x", "0.3*cos(t)")]
        model = qcm.Schrodinger1D(
            x_min=low, x_max=12, points=60, potential=potential, drives=drives
        )
        state, times, count = model.gaussian(6, 1.1, 1), np.linspace(0, 2, 5), 2000
        if stepped:
            stepper = qcm.Propagator(model, state, tol=1e-6)
            states, stats = [stepper.advance(t) for t in times], stepper.stats
        else:
            result = qcm.propagate(model, state, times, tol=1e-6)
            states, stats = result.states, result.stats
        still, h = model.matrix(pi / 2).toarray(), 2 / count
        flight = [assumptions.graded(still, unit, np.array([0, h]))[1] for unit in np.eye(60)]
        exact, flight = [state], np.array(flight)
        for k in range(count):
            kicks = np.exp(-0.3j * np.outer(np.diff(np.sin(h * (k + np.arange(3) / 2))), model.x))
            exact.append(kicks[1] * ((kicks[0] * exact[-1]) @ flight))
        assert distance(states, exact[:: count // 4]) < 1e-6
        assert stats["maps"] < 10**5
