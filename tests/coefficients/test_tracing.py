"""A traced function means what it means for numbers, and declares what it does."""

import cmath
import math
import random
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import qcm
from qcm.coefficients.base import Constant, Function
from qcm.coefficients.traced import CoefficientTracer, coefficient_of, tree_of
from tests.helpers import untraceable

TIMES = np.concatenate([np.linspace(-3, 3, 25), np.random.default_rng(0).uniform(-3, 3, 20)])
BUMP = qcm.Gaussian(2, 1, 0.01)
RAMP = qcm.Sampled([0, 1], [0, 2], "linear")
KNOTS = np.array([-1.0, 0.5, 2])


def traced(function, first=-3.0, last=3.0):
    return CoefficientTracer(Function(function))(first, last)


def plain(function, times=TIMES):
    return np.array([complex(function(t)) for t in times.tolist()])


def written(operations):
    leaves = st.sampled_from(["t", "t", "t", "0", "1", "2", "-1", "0.5", "-1.5", "1j", "True"])

    def grown(parts):
        filled = st.tuples(st.sampled_from(operations), parts, parts, parts)
        return filled.map(lambda each: "(" + each[0].format(*each[1:]) + ")")

    return st.recursive(leaves, grown, max_leaves=12)


SMOOTH = ["{} + {}", "{} - {}", "{} * {}", "-{}", "{}**2", "np.cos({})", "np.tanh(3*{})"]
SMOOTH += ["np.exp(-9*{}**2)", "1/np.cosh({})", "abs({})", "max({}, {})", "{} if t < {} else {}"]
ANY = [*SMOOTH, "{} / {}", "{} // {}", "{} % {}", "{}**{}", "{}**0.5", "round({})", "{} <= {}"]
ANY += ["{} == {}", "{} < {} < {}", "{} and {}", "{} or {}", "not {}", "{} if {} else {}", "~{}"]
ANY += ["{} & {}", "{} | {}", "min({}, {})", "np.sqrt({})", "np.where({}, {}, {})", "np.sign({})"]
ANY += [
    "math.floor({})",
    "np.real({})",
    "np.heaviside({}, 0.5)",
    "np.clip({}, -1, 1)",
    "np.sinc({})",
]


@settings(max_examples=500, deadline=None, derandomize=True, database=None)
@given(written(ANY))
def test_a_tree_has_the_values_of_its_function(text):
    """The check against true values is left out here, so that it can hide no fault."""
    function = eval(f"lambda t: {text}", {"np": np, "math": math})
    with np.errstate(all="ignore"):
        try:
            trace = coefficient_of(tree_of(function), Function(function))
        except (TypeError, ValueError, ArithmeticError, np.exceptions.ComplexWarning):
            return
        for t in TIMES.tolist():
            try:
                true = complex(function(t))
            except (TypeError, ValueError, ArithmeticError, np.exceptions.ComplexWarning):
                continue
            if cmath.isfinite(true):
                assert trace(t) == pytest.approx(true, rel=1e-9, abs=1e-12)
                assert not (trace._traits().real and true.imag)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(written(SMOOTH))
def test_what_is_declared_is_all_that_happens(text):
    """A polynomial fits wherever a stretch holds no mark and is short for its bandwidth."""
    trace = traced(eval(f"lambda t: {text}", {"np": np}))
    if trace is None or (traits := trace._traits()).opaque:
        return
    edges = np.unique([*np.linspace(-3, 3, 7), *traits.jumps, *traits.peaks]).clip(-3, 3)
    nodes = np.cos(np.linspace(0.01, np.pi - 0.01, 40))
    size = np.abs(trace(TIMES)).max() + 1
    for low, high in pairwise(edges):
        rate = max(np.max(trace._bandwidth(np.array([(low + high) / 2]))), 0)
        count = int((high - low) * rate) + 1
        half = (high - low) / count / 2
        values = trace(low + half * (2 * np.arange(count) + 1 + nodes[:, None]))
        fit = np.polynomial.chebyshev.chebfit(nodes, values, 20)
        assert high - low < 1e-12 or np.abs(fit[-4:]).max() < 1e-7 * size


@dataclass
class Drive:
    omega: float
    log: object = None

    @property
    def period(self):
        return 2 * np.pi / self.omega

    def __call__(self, t):
        return np.sin(2 * np.pi * t / self.period)


def harmonics(t):
    total = 0
    for k in range(1, 6):
        total += np.sin(k * t) / k
    return total


DECLARED = {
    "wave": (lambda t: math.sqrt(2) * np.exp(3j * t), []),
    "ufunc": (np.cos, []),
    "window": (lambda t: 5.0 if 0.5 < t <= 2.25 else 3.0, [0.5, 2.25]),
    "many steps": (lambda t: sum(1 if t > k / 8 else 0 for k in range(20)), np.arange(20) / 8),
    "tent": (lambda t: max(0, 1 - abs(t - 1)), [0, 1, 2]),
    "gaussian": (lambda t: 2 * np.exp(-(((t - 1) / 0.1) ** 2)) * np.cos(9 * t), []),
    "sech": (lambda t: 1 / np.cosh(5 * t) ** 2, []),
    "edges": (lambda t: np.tanh(9 * t) - special.erf(t - 1) + 1 / (1 + np.exp(-t)), []),
    "class": (lambda t: BUMP(2 * t) * t, []),
    "class made inside": (lambda t: qcm.Sech(1, 2, 0.1)(t), []),
    "unlike branches": (lambda t: 2 * t if t < 1 else np.sin(t) * t, [1]),
    "table in a branch": (lambda t: RAMP(t) if 0 <= t <= 1 else 0, [0, 1]),
    "interp": (lambda t: np.interp(2 * t, KNOTS, KNOTS**2), KNOTS / 2),
    "table of a distance": (lambda t: np.interp(abs(t - 1), [0, 0.25], [1, 0]), [0.75, 1, 1.25]),
    "real parts": (lambda t: sum(np.real(np.exp(1j * k * t)) for k in range(3)), []),
    "modes": (lambda t: np.sum(KNOTS * np.cos(KNOTS * t)), []),
    "loop": (harmonics, []),
    "object": (Drive(2.0, log=print), []),
    "partial": (partial(lambda t, args: np.sin(args["w"] * t), args={"w": 2}), []),
}


@pytest.mark.parametrize(("function", "jumps"), DECLARED.values(), ids=DECLARED)
def test_everyday_functions_declare_their_features(function, jumps):
    trace = traced(function)
    assert trace(TIMES) == pytest.approx(plain(function), abs=1e-14)
    assert not trace._traits().opaque
    assert trace._traits().jumps == pytest.approx(jumps)


@pytest.mark.parametrize(
    ("function", "early", "late"),
    [
        (lambda t: (1 - np.exp(-1e5 * t)) * np.cos(t), 1e5 + 1, 1),
        (lambda t: np.exp(-1e5 * t) * np.exp(-t) + np.cos(2 * t), 1e5 + 1, 2),
        (lambda t: np.cos(t) + 0.0 * t * np.cos(1e7 * t), 1, 1),
        (lambda t: t * np.exp(1e3j * t) * np.exp(-998j * t), 2, 2),
        (lambda t: np.exp(1e3j * t) * np.conj(np.exp(998j * t)), 2, 2),
        (lambda t: np.exp(1e3j * t) * np.conj(np.exp(-998j * t)), 1998, 1998),
    ],
)
def test_no_frequency_is_declared_that_is_not_there(function, early, late):
    """The samples before a run follow the bandwidth, so one that is far too high stalls it."""
    trace = traced(function, 0, 3)
    assert not trace._traits().opaque
    assert trace._bandwidth(np.array([1e-3, 2])) + np.zeros(2) == pytest.approx([early, late])


def test_a_fast_rise_in_a_long_run_is_neither_missed_nor_followed_throughout():
    terms = [([[1]], lambda t: 1 - np.exp(-1e5 * t))]
    result = qcm.propagate(terms, [1], [0, 200], tol=1e-8)
    assert abs(result.final_state[0] - np.exp(-1j * (200 - 1e-5))) < 1e-8
    assert result.stats["steps"] < 5000


def test_a_constant_is_known_as_one():
    assert traced(lambda t: 5 * math.tau if t > 1 else 10 * math.pi) == Constant(10 * math.pi)
    assert traced(lambda t: 1.5) == Constant(1.5)


@pytest.mark.parametrize(
    "text",
    ["exp(-t**2)*exp(30*t)", "exp(-t**4)", "1/(1 + t**2)", "sin(t) > 0", "1e6*(t/3 > 1e7/7)"],
)
def test_what_could_hide_something_stays_opaque(text):
    assert qcm.Expression(text)._traits().opaque


def caught(t):
    try:
        return math.sin(t) if 1 < t < 1.001 else 0.0
    except TypeError:
        return 0.0


def periodic(t):
    while t > 1:
        t -= 1
    return t


def checked(t):
    if t > 10:
        raise ValueError("too late")
    return t


LEFT_ALONE = {
    "logarithm": lambda t: math.log(t + 9),
    "float in a narrow branch": lambda t: float(t) if 1 < t < 1.001 else 0.0,
    "float": lambda t: float(t),
    "index": lambda t: KNOTS[int(t) % 3],
    "isinstance": lambda t: 1.0 * (isinstance(t, float) and 1 < t < 1.001),
    "isscalar": lambda t: 1.0 * (np.isscalar(t) and 1 < t < 1.001),
    "is": lambda t: 1.0 * ((1 < t < 1.001) is True),
    "handler": caught,
    "while": periodic,
    "raise": checked,
    "root": lambda t: (abs(t - 1) - 1e-3) ** 0.5,
    "sum of truths": lambda t: 1.0 * ((np.sin(t) > 0) + (np.sin(t) > 0.999999)),
    "single precision": lambda t: np.float32(0.1) * t,
    "real part of an array": lambda t: np.array([1j * (1 < t < 1.001)]).real[0],
    "root of a sum": lambda t: abs((t + t) ** 0.5) if t > -1e-3 else 0.0,
    "wrapper": untraceable(np.cos),
}


@pytest.mark.parametrize("function", LEFT_ALONE.values(), ids=LEFT_ALONE)
def test_what_a_symbol_might_change_is_left_alone(function):
    assert traced(function) is None


def faint(t):
    """A pulse that is zero, to rounding, at every time at which a trace without it is checked."""
    return np.exp(-1e4 * (t - 1) ** 2 + 1j * t)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.asarray(faint(t)).imag,
        lambda t: np.imag((faint(t), 0))[0],
        lambda t: np.diag([faint(t), 0]).imag[0, 0],
        lambda t: np.diag(np.exp(faint(t) * KNOTS)).imag[0, 0],
        lambda t: ([faint(t)] * KNOTS).imag[0],
        lambda t: 1 + np.linalg.norm([faint(t), 1j * faint(t)]),
    ],
)
def test_an_array_of_complex_symbols_is_not_taken_to_be_real(function):
    assert traced(function) is None


def test_a_pulse_of_a_folded_time_declares_its_peaks():
    pulse = qcm.Gaussian(1, 2, 1e-3)
    assert {-2, 2} <= set(traced(lambda t: pulse(abs(t)))._traits().peaks)


def test_the_attributes_of_a_function_may_change():
    def pulse(t):
        return pulse.amplitude * wrapped.scale if 1 < t < 1.001 else 0.0

    wrapped = partial(pulse)
    tracer = CoefficientTracer(Function(wrapped))
    for pulse.amplitude, wrapped.scale in (1, 1), (2, 1), (2, 3):
        assert tracer(0, 3)(1.0005) == pulse.amplitude * wrapped.scale


def test_a_ufunc_that_wraps_python_is_left_alone():
    hidden = np.frompyfunc(lambda k: KNOTS[k], 1, 1)
    assert traced(lambda t: hidden(0) * t) is None


def test_an_error_is_still_that_of_the_function():
    with pytest.raises(ValueError, match=r"raised ZeroDivisionError .* at t = 1$"):
        traced(lambda t: 1 / (t - 1))(1.0)


def test_a_function_with_side_effects_is_never_called():
    seen, cache, state, buffer = [], {}, SimpleNamespace(t=None), np.zeros(1, object)
    count = 0

    def counts(t):
        nonlocal count
        count += 1
        return t

    def remembers(t):
        state.t = t
        return t

    def extends(t, log=seen):
        log += [t]
        return t

    def fills(t):
        buffer[0] = t
        return t

    functions = [counts, remembers, extends, fills, lambda t: cache.setdefault("t", t)]
    functions += [lambda t: seen.append(t) or t, lambda t: 2 * remembers(t) if t > 99 else 0]
    assert not any(map(traced, functions))
    assert (seen, cache, state.t, buffer[0], count) == ([], {}, None, 0, 0)


def test_random_numbers_are_neither_drawn_nor_frozen():
    rng, python = np.random.default_rng(0), random.Random(0)

    def states():
        return rng.bit_generator.state, python.getstate(), random.getstate()

    before = states()
    for draw in rng.normal, python.random, random.random, lambda: np.random.rand():  # noqa: NPY002
        assert traced(lambda t, draw=draw: draw() if 1 < t < 1.001 else 0.0) is None
    assert states() == before


def test_whatever_the_function_reads_may_change():
    args, array, drive, scale = {"at": 1.0}, np.ones(2), Drive(1.0), 1.0

    def function(t):
        return scale * array[1] * drive(t) * (args["at"] < t < args["at"] + 1e-6)

    tracer, times = CoefficientTracer(Function(function)), np.array([1, 2]) + 5e-7
    traces = [tracer(0, 3)]
    for change in range(4):
        assert tracer(0, 3) is traces[-1]
        args["at"], array[1], drive.omega, scale = (1.0 + (change >= k) for k in range(4))
        traces.append(tracer(0, 3))
        assert traces[-1] is not traces[-2]
        assert traces[-1](times) == pytest.approx(plain(function, times))
    array[0] = 5  # It is not read, so the trace stays the same.
    assert tracer(0, 3) is traces[-1]
