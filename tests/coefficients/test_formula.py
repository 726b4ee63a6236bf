import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcm
from qcm.coefficients.formula import FUNCTIONS


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-t^2 + 1", -3),
        ("2^-t^2", 1 / 16),
        ("1/2*t", 1),
        (" exp(1j*π/t)\n", 1j),
        ("3 × t − e", 6 - math.e),
        ("(1 < t <= 2) + (t > 2) - (t > 0 and t < 1)", 1),
        ("5 if t > 3 else min(t, 1) + where(t < 3, 10, 0)", 11),
        ("sech(t) + erf(t) + heaviside(t - 2) + t % 1.5", 1 / math.cosh(2) + math.erf(2) + 1.5),
    ],
)
def test_arithmetic(text, value):
    assert qcm.Expression(text)(2) == pytest.approx(value, abs=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("t.real", "not allowed"),
        ("np.cos(t)", "bare names"),
        ("[t for t in (1,)]", "not allowed"),
        ("'a'*9", "not allowed"),
        ("1,5*t", "decimal point"),
        ("eval(t)", "unknown function 'eval'"),
        ("cso(t)", "did you mean 'cos'"),
        ("omega*t", "unknown name 'omega'"),
        ("exp(i*t)", "unknown name 'i'; the imaginary unit is written 1j"),
        ("exp(-I*t)", "written 1j"),
        ("cos(t, t)", "takes 1"),
        ("2t", "needs its"),
        ("t # + 1", "not allowed"),
        ("floor(1j*t)", "needs real"),
        ("9**9**9**9", "overflows"),
        ("t + 1/0", "overflows or is undefined"),
        ("1" + "0" * 400, "overflows"),
        ("t+" * 3000 + "t", "limit is 4000"),
        ("-" * 3000 + "t", "nested"),
        ("(" * 1000 + "t" + ")" * 1000, "nested"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        qcm.Expression(text)


def test_a_parameter_cannot_hide_the_time():
    with pytest.raises(ValueError, match="'t' cannot be"):
        qcm.Expression("t", {"t": 1})


leaves = st.sampled_from(["t", "0", "2", "9", "1e308", "1j", "-1", "pi", "x", "True", "()"])
operators = st.sampled_from(["+", "-", "*", "/", "**", "%", "<", ">=", "==", " and ", "//", ","])
trees = st.recursive(
    leaves,
    lambda inner: (
        st.builds("({}{}{})".format, inner, operators, inner)
        | st.builds(
            "{}({})".format,
            st.sampled_from(sorted(FUNCTIONS)),
            st.lists(inner, max_size=3).map(",".join),
        )
        | st.builds("({} if {} else {})".format, inner, inner, inner)
    ),
    max_leaves=8,
)


@settings(max_examples=1500)
@given(trees | st.text(max_size=30) | st.text("t019.e+-*/^()j<,_ ", max_size=12))
def test_any_text_gives_values_or_a_clear_error(text):
    try:
        expression = qcm.Expression(text)
    except ValueError as error:
        assert "expression" in str(error) or "text" in str(error)
    else:
        values = expression(np.array([-1.0, 0, 2]))
        assert values.shape == (3,)
        assert values.dtype == (float if expression._traits().real else complex)
