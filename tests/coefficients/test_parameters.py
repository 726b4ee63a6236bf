import pickle

import numpy as np
import pytest
from scipy import interpolate

import qcm
from qcm import Parameter
from qcm.coefficients.formula import FUNCTIONS
from tests.helpers import UP, X, Z

T = np.linspace(0.013, 0.987, 23)
KNOTS = np.array([0, 0.2, 0.3, 0.7, 1])
STEPPED = ("sign", "floor", "ceil", "heaviside")


def argument(name):
    return "1.2 + a*t" if name.endswith("cosh") else "a*t + 0.1"


TEXTS = [f"{f}({argument(f)})" for f, (_, n) in FUNCTIONS.items() if n == 1 and f not in STEPPED]
TEXTS += ["min(a*t, 0.3) - max(a, t)", "where(t > 0.5, a*a, -t/a)", "t**a + a**t + (+a) % 0.5"]
TEXTS += [f"{f}(exp(1j*a*t) + t)" for f in ("abs", "real", "imag", "conj")]
TEXTS += ["where(t > 0.5, sqrt(a*(t - 0.5)), 0)", "floor(a)*t + a*(t > 0.3)"]
SCALARS = [
    *(lambda p, text=text: qcm.Expression(text, {"a": p}) for text in TEXTS),
    *(lambda p, kind=kind: kind(p, p, p) for kind in (qcm.Cosine, qcm.Gaussian, qcm.Sech)),
    lambda p: (1j * p * qcm.Cosine(2, p) - p / 2) * np.exp * p**2,
]
VECTORS = [
    lambda p: qcm.Piecewise(np.linspace(0.1, 0.9, 6), p),
    *(lambda p, how=how: qcm.Sampled(KNOTS, p, how) for how in ("hold", "linear", "cubic")),
    *(lambda p, n=n: qcm.BSpline(0.1, 0.8, p, n) * qcm.Cosine(omega=3) for n in (1, 2, 5)),
]


@pytest.mark.parametrize("build", SCALARS)
def test_slopes_by_a_number(build):
    coefficient = build(Parameter("p", 0.7))
    assert coefficient(T) == pytest.approx(build(0.7)(T), rel=1e-14)
    slope = sum(slope.factor for slope in coefficient._slopes(T))
    assert slope == pytest.approx((build(0.700001)(T) - build(0.699999)(T)) / 2e-6, abs=1e-8)


@pytest.mark.parametrize("build", VECTORS)
def test_slopes_by_a_vector(build):
    (slope,) = build(Parameter("p", np.ones(5)))._slopes(T)
    expected = [build(unit)(T) @ np.cos(5 * T) for unit in np.eye(5)]
    assert slope.summed(np.cos(5 * T), T) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("degree", [1, 2, 3, 7])
def test_bspline_is_scipys(degree):
    values, t = np.array([1, -2, 0.5, 2]), np.linspace(0, 5, 501)
    knots = np.linspace(1, 4, 5 + degree)
    bumps = [interpolate.BSpline.basis_element(knots[k : k + degree + 2], False) for k in range(4)]
    pulse = qcm.BSpline(1, 4, values, degree)(t)
    assert pulse == pytest.approx(values @ np.nan_to_num([bump(t) for bump in bumps]), abs=1e-13)
    assert np.abs(pulse).max() <= 2 and not pulse[(t < 1) | (t >= 4)].any()


def model(d=0.5, u=(1, 2)):
    pulse = qcm.BSpline(0, 1, Parameter("u", u, -3, [3, np.inf]))
    return qcm.Hamiltonian(terms=[(Z, Parameter("d", d)), (X, pulse)])


def test_with_parameters_is_a_new_model_on_the_same_operators():
    first = model()
    second = first.with_parameters(d=2, u=[0, 9])
    assert first == model() and second == model(2, [0, 9]) == pickle.loads(pickle.dumps(second))
    assert second._system.operators is first._system.operators
    assert second.parameters["u"].value.tolist() == [0, 9]
    plain = [2 * Z, (X, qcm.BSpline(0, 1, [0, 9]))]
    assert qcm.propagator(second, (0, 1)) == pytest.approx(qcm.propagator(plain, (0, 1)), abs=2e-8)


def test_an_open_model_has_the_parameters_of_both_parts(tmp_path):
    def build(d, g):
        return qcm.Lindblad(hamiltonian=model(d), jumps=[(np.eye(2, k=1), Parameter("g", g))])

    changed = build(0, 0).with_parameters(d=1, g=0.5)
    assert sorted(changed.parameters) == ["d", "g", "u"] and changed == build(1, 0.5)
    result = qcm.propagate(changed, UP, [0, 1], archive=tmp_path / "run.h5")
    assert (result.states == qcm.propagate(build(1, 0.5), UP, [0, 1]).states).all()
    assert qcm.load(tmp_path / "run.h5").model == changed


P = Parameter("p", 0.5, 0, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Parameter("p", 2, 0, 1), "'p': the value 2 is outside its bounds, 0 to 1"),
        (lambda: Parameter("p", [0, -1], 0), "-1 at index 1 is outside"),
        (lambda: Parameter("p", [0, 1], [0, 0, 0]), r"of shape \(2,\) like the value"),
        (lambda: Parameter("p", 1j), "real numbers"),
        (lambda: Parameter("p", np.eye(2)), "number or vector"),
        (lambda: model().with_parameters(e=1), "unknown parameter 'e'; the model has 'd', 'u'"),
        (lambda: model().with_parameters(u=[4, 0]), "outside its bounds"),
        (lambda: model().with_parameters(u=1), r"expected shape \(2,\)"),
        (lambda: qcm.Hamiltonian(terms=[(X, P), (Z, Parameter("p", 1))]), "two different"),
        (lambda: qcm.Hamiltonian(terms=[(X, Parameter("p", [1, 2]))]), "is a vector"),
        (lambda: qcm.Piecewise([0, 1, 2], [P, 1]), "one Parameter whose value is the whole"),
        (lambda: qcm.Gaussian(2 * P), "multiply the whole coefficient"),
        (lambda: qcm.Gaussian(width=Parameter("w", 0)), "greater than 0"),
        (lambda: P * X, r"a term is the pair \(operator, coefficient\)"),
        (lambda: qcm.Schrodinger1D(x_min=0, x_max=1, points=9, potential=P), "as a drive"),
        (lambda: qcm.RosenZener(v0=P), "only in a coefficient"),
        (lambda: qcm.Piecewise([0, P, 2], [1, 2]), "time of a jump"),
        (lambda: qcm.Sampled(Parameter("t", [0, 1]), [1, 2], "hold"), "time of a jump"),
        (lambda: qcm.BSpline(0, P, [1]), "time of a jump"),
        *(
            (lambda text=text: qcm.Expression(text, {"a": P}), "'p' cannot set the time of a jump")
            for text in ("t > a", "sign(sin(a*t))", "t % a", "1 + heaviside(t - 2*a)")
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
