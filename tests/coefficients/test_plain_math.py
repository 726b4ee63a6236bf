"""Functions that use `math` and `cmath` are traced, and stay as they were."""

import cmath
import math
from dataclasses import dataclass
from functools import partial
from math import cos

import numpy as np
import pytest

import qcm
from qcm.equations.traced_operators import traced_terms
from tests.helpers import UP, X, Z

TIMES = np.linspace(-1, 2, 301)


def envelope(t, shape=math.exp, *, wave=math.sin):
    return shape(-(t**2)) * wave(t) * math.sqrt(2)


def closed_over(wave):
    return lambda t: wave(2 * t)


@dataclass
class Pulse:
    shape: object = math.cos

    def height(self, t):
        return 2.0 if self.shape == math.cos and 1 < t < 1.02 else math.tanh(t)

    def __call__(self, t):
        return self.shape(t) * self.height(t)


TRACED = {
    "module": lambda t: math.sin(t) + math.erf(t) / math.cosh(t) + math.atan(t),
    "imported name": lambda t: cos(t) * np.sin(t),
    "the function itself": math.sin,
    "narrow branch": lambda t: math.sin(t) if 1 < t < 1.02 else 0.0,
    "helper with defaults": lambda t: 2 * envelope(t - 1),
    "closure": closed_over(math.cos),
    "partial": partial(envelope, wave=math.cos),
    "object": Pulse(),
    "method": Pulse().height,
    "generator": lambda t: sum(math.cos(k * t) for k in range(3)),
    "roots": lambda t: math.sqrt(1 + t**2) + math.hypot(t, 2) + math.pow(t, 3) + math.fabs(t),
    "cmath": lambda t: cmath.exp(2j * t) + cmath.cos(t),
}


@pytest.mark.parametrize("function", TRACED.values(), ids=TRACED)
def test_the_trace_has_the_values_of_the_function(function):
    ((_, trace),) = traced_terms(function, -1, 2)
    assert trace(TIMES) == pytest.approx([function(t) for t in TIMES.tolist()], rel=1e-13)
    assert envelope.__globals__["math"] is math
    assert envelope.__defaults__[0] is math.exp


@pytest.mark.parametrize(
    "function",
    [
        lambda t: 1.0 if math.sqrt(abs(t - 1) - 1e-3) > 0.5 else 0.0,
        lambda t: 1.0 if math.log(abs(t - 1) - 1e-3) > 0.5 else 0.0,
        lambda t: 1.0 if math.pow(abs(t - 1) - 1e-3, 0.5) > 0.5 else 0.0,
        lambda t: math.sin(1j * t) if 1 < t < 1.001 else 0.0,
    ],
)
def test_an_error_of_math_is_not_traced_away(function):
    assert traced_terms(function, -1, 2) is None


def test_a_pulse_too_narrow_for_a_scan_is_found_in_an_operator():
    def h(t):
        return 0 * Z + 1e5 * math.exp(-(((t - 37.1) * 1e5) ** 2)) * X

    result = qcm.propagate(h, UP, [0, 100], tol=1e-6)
    assert result.final_state[0] == pytest.approx(math.cos(math.sqrt(math.pi)), abs=1e-6)
