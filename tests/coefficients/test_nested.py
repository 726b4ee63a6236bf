"""Conjugates, and coefficients among the params of an expression."""

import math
import pickle

import numpy as np
import pytest
from scipy.linalg import expm

import qcm
import qcm.qutip
from qcm import Expression, Parameter
from tests.helpers import UP, X, Z

T = np.linspace(0.013, 0.987, 23)
EDGES = np.linspace(0, 1, 6)
PHASES = np.array([0.3, -1.0, 2.0, 0.0, 0.7])
RAISE = np.eye(2, k=1)


def phased(phi):
    g = Expression("2*exp(1j*phi)", {"phi": phi})
    return qcm.Hamiltonian(terms=[0.4 * Z, (RAISE, g), (RAISE.T, g.conj())])


def exact(phases):
    psi = np.array(UP, complex)
    for phi in phases:
        drive = 2 * np.exp(1j * phi) * RAISE
        psi = expm(-0.2j * (0.4 * Z + drive + drive.conj().T)) @ psi
    return psi


@pytest.mark.parametrize(
    "f",
    [
        qcm.Gaussian(1 + 2j, 0.5, 0.2),
        qcm.Piecewise(EDGES, 1j * PHASES + 1),
        Expression("exp(3j*t)") * qcm.Cosine() + 1j,
        qcm.Cosine() * (lambda t: np.exp(1j * t)),
        Parameter("p", 0.3),
    ],
)
def test_conj(f):
    assert (f.conj()(T) == f(T).conj()).all() and f.conj().conj() == f


NESTED = [
    lambda u: Expression("exp(1j*f)", {"f": qcm.Piecewise(EDGES, u)}),
    lambda u: Expression("a*cos(9*t + f)", {"f": qcm.BSpline(0, 1, u), "a": 2}).conj(),
    lambda u: Expression(
        "abs(f + 2)*conj(f) + imag(f*g)",
        {
            "f": qcm.Sampled(T[[0, 4, 9, 15, -1]], u, "cubic") * Expression("exp(2j*t)"),
            "g": Expression("exp(1j*f)", {"f": qcm.Piecewise(EDGES, u)}).conj(),
        },
    ),
]


@pytest.mark.parametrize("build", NESTED)
def test_slopes_through_an_expression(build):
    weights = np.cos(5 * T)
    for part in (np.real, np.imag):
        slopes = build(Parameter("u", PHASES))._slopes(T)
        found = sum(s._replace(factor=part(s.factor)).summed(weights, T) for s in slopes)
        steps = [build(PHASES + d)(T) - build(PHASES - d)(T) for d in 1e-6 * np.eye(5)]
        assert found == pytest.approx(part(steps) @ weights / 2e-6, abs=1e-7)


def test_any_coefficient_can_be_named():
    params = {"f": math.sin, "g": "2*t", "h": 2 * Parameter("p", 0.5), "c": "2*pi", "unused": "t"}
    f = Expression("(f > 0.5)*g + h*c", params)
    assert f(T) == pytest.approx((np.sin(T) > 0.5) * 2 * T + 2 * np.pi)
    assert f.params["c"] == 2 * np.pi and f._traits().functions == (math.sin,)


def test_a_phase_as_the_control(tmp_path):
    model = phased(qcm.Piecewise(EDGES, Parameter("u", PHASES)))
    assert model._system.hermitian and pickle.loads(pickle.dumps(model)) == model
    result = qcm.propagate(model, UP, [0, 1], archive=tmp_path / "run.h5")
    assert result.states[-1] == pytest.approx(exact(PHASES), abs=1e-8)
    assert qcm.load(tmp_path / "run.h5").model == model

    _, slopes = qcm.gradient(model, UP, (0, 1), qcm.Expectation(X))
    means = [
        [np.vdot(psi := exact(PHASES + side * d), X @ psi).real for side in (1, -1)]
        for d in 1e-5 * np.eye(5)
    ]
    assert slopes["u"] == pytest.approx(np.dot(means, [1, -1]) / 2e-5, abs=1e-7)


@pytest.mark.parametrize(
    "table", [lambda u: qcm.Piecewise(EDGES, u), lambda u: qcm.BSpline(0, 1, u)]
)
def test_a_sweep_over_phases(table):
    rows = np.outer([0, 1, -3, 40], PHASES)
    swept = qcm.sweep(phased(table(Parameter("u", PHASES))), UP, [0, 1], {"u": rows})
    for row, state in zip(rows, swept.final_states, strict=True):
        alone = qcm.propagate(phased(table(row)), UP, [0, 1], tol=1e-10).states[-1]
        assert state == pytest.approx(alone, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "rate"),
    [("exp(1j*f)", 0), ("abs(f)*sin(3*t)", 3), ("cos(f - 7*t)", 7), ("exp(-1j*(t*5 + f)/2)", 2.5)],
)
def test_a_stepwise_table_needs_no_fine_scan(text, rate):
    f = Expression(text, {"f": qcm.Piecewise(EDGES, PHASES)})
    assert not f._traits().opaque and (f._traits().jumps == EDGES).all()
    assert np.max(f._bandwidth(T)) == rate


@pytest.mark.parametrize("text", ["cos(f*t)", "exp(f - t)", "t > f", "cos(f + t*t)"])
def test_other_uses_of_a_table_are_scanned(text):
    assert Expression(text, {"f": qcm.Piecewise(EDGES, PHASES)})._traits().opaque


@pytest.mark.parametrize(
    ("text", "inner", "area"),
    [
        ("sqrt(f*f)", qcm.Gaussian(1e5, 0.37, 1e-6), 0.1 * np.sqrt(2 * np.pi)),
        ("1e5*sin(f)", qcm.Piecewise([0.37, 0.37001], [0.5]), np.sin(0.5)),
        ("sqrt(f)", Expression("1e10*(0.37 < t%0.5 < 0.370001)"), 0.2),
        ("1e4*(f > cos(1e-4))", qcm.Cosine(1, 10, -3.7), 0.4),
    ],
)
def test_narrow_features_inside_are_found(text, inner, area):
    final = qcm.propagate([(X, Expression(text, {"f": inner}))], UP, [0, 1], tol=1e-6).states[-1]
    assert final == pytest.approx([np.cos(area), -1j * np.sin(area)], abs=1e-6)


def test_qutip_may_step_past_the_end_of_an_inner_table():
    model = phased(qcm.Sampled([0, 1], Parameter("u", [0, 2]), "linear"))
    operator = qcm.qutip.to_qobjevo(model)
    for t in (0.3, 1.5):
        assert operator(t).full() == pytest.approx(model.matrix(min(t, 1)).toarray())


U = Parameter("u", PHASES)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Expression("t > f", {"f": qcm.BSpline(0, 1, U)}), "'u' cannot set the time of a"),
        (lambda: Expression("f > a", {"f": "t", "a": Parameter("p", 1)}), "'p' cannot set the"),
        (lambda: Expression("f > 0", {"f": qcm.Cosine(1j)}), "needs real values"),
        (lambda: Expression("f > 0", {"f": lambda t: 1j * t})(T), "needs real values"),
        (lambda: Expression("f", {"f": U}), "is a vector"),
        (lambda: Expression("t", {"t": qcm.Cosine()}), "cannot be the name"),
        (lambda: Expression("f", {"f": [1, 2]}), "expected one number"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
