"""A string has the values that QuTiP gives it."""

import numpy as np
import pytest
import qutip
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from qcm.qutip.coefficients import from_coefficient, read_string
from qcm.qutip.strings import same_expression

pytestmark = pytest.mark.filterwarnings("ignore")

EVALUATED = qutip.CompilationOptions(use_cython=False)
TIMES = np.array([-1.7, -0.4, 0.3, 0.8, 1.3, 2.1, 2.9])
ARGS = {"e": 0.3, "w": np.float64(-1.5), "z": 0.5 - 2j, "n": 3, "on": True, "flat": -2 + 0j}
LEAVES = [
    "t",
    "t",
    "t",
    "(t - 1)",
    "(t > 1)",
    "(cos(t) > 0)",
    "2",
    "0.5",
    "1j",
    "pi",
    "np.e",
    *ARGS,
]
FORMS = [
    *(f"({{}} {op} {{}})" for op in ("+", "-", "*", "/", "%", "**", "<", ">=", "and", "or")),
    *(f"{name}({{}})" for name in ("sin", "exp", "sqrt", "log", "abs", "acos", "atan", "erf")),
    *(f"{name}({{}})" for name in ("real", "imag", "conj", "np.sign", "np.floor", "np.arctanh")),
    *("(-{})", "({}**2)", "({}**-1)", "({}**0.5)", "({} < {} < {})", "({} if {} else {})"),
    *("min({}, {})", "max({}, {})", "np.where({}, {}, {})"),
]
STRINGS = st.recursive(
    st.sampled_from(LEAVES),
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts, parts),
    max_leaves=12,
)


@settings(max_examples=600)
@given(STRINGS)
@example("(t > 1) and 0.3")
@example("(t < 1) or t")
@example("e*np.e**(-t)")
@example("(cos(t) > 0) + (t > 1)")
@example("(w*t < 0) + (t > 1)")
@example("on + (cos(t) > 0)")
@example("(t - 1)**0.5")
@example("sqrt(flat*t)")
@example("2 % (cos(t) > 0)")
@example("max(0, log(t))")
def test_generated_strings(text):
    try:
        theirs = qutip.coefficient(text, args=ARGS, compile_opt=EVALUATED)
        expected = np.array([theirs(t) for t in TIMES])
    except Exception:
        assume(False)
    usable = np.isfinite(expected)
    with EVALUATED:
        in_a_list = qutip.coefficient(read_string(text, ARGS), args=ARGS)
    for coefficient in (theirs, in_a_list):
        ours = from_coefficient(coefficient)(TIMES)
        assert ours[usable] == pytest.approx(expected[usable], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "e*np.cos(w*t + pi/2)**2",
        "z*exp(-1j*w*t)*exp(-(t - 1)**2/0.5**n)",
        "(t > 1)*(t < 2) + 0.5*(sin(t) > 0)",
        "(t > 1) - (t > 2)",
        "sqrt(t) if 0 < t < 1 or t > 2 else t % 1",
        "abs(t)**0.5 + 2**t",
    ],
)
def test_ordinary_pulses_take_the_fast_way(text):
    theirs = qutip.coefficient(text, args=ARGS, compile_opt=EVALUATED)
    assert same_expression(text, ARGS)(TIMES) == pytest.approx([theirs(t) for t in TIMES])


@pytest.mark.parametrize(
    ("text", "args"), [("t", {"t": 2}), ("np.pi*pi", {"pi": 3}), ("np.cos(t)", {"cos": 3})]
)
def test_arguments_that_hide_a_name(text, args):
    theirs = qutip.coefficient(text, args=args, compile_opt=EVALUATED)
    assert from_coefficient(theirs)(0.7) == pytest.approx(theirs(0.7))


@pytest.mark.parametrize("text", ["sqrt(t - 1)", "t % 2", "acos(t)"])
def test_what_cython_reads_otherwise_is_left_to_it(text):
    assert same_expression(text, {}) and not same_expression(text, {}, compiled=True)


def test_a_compiled_string_is_recognised():
    pytest.importorskip("Cython")
    theirs = qutip.coefficient("z*cos(b*t) + a", args={"a": 1.0, "z": 2j, "b": 3})
    ours = from_coefficient(theirs.replace_arguments(b=4))
    assert ours.text == "z*cos(b*t) + a"
    assert ours(TIMES) == pytest.approx(2j * np.cos(4 * TIMES) + 1)
