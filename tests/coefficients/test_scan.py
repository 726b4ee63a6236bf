import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import qcm
from qcm.coefficients.edges import find_edges
from qcm.coefficients.panels import WIDEST_GAP
from qcm.coefficients.scan import scan
from qcm.stepping.options import RESOLUTION


def scanned(function):
    edges, density = np.array([0.0, 1]), np.array([WIDEST_GAP / RESOLUTION])
    return scan(lambda t: function(t)[None] + 0.0, edges, density, 1e-11, 1, 2**17)


@given(st.floats(0.001, 0.999))
@example(0.5)
@example(0.75)
@example(0.25 - 2e-4)
def test_a_box_of_one_5000th_of_the_span_is_found(start):
    found = scanned(lambda t: (t >= start) & (t < start + 2e-4))
    assert found.breaks == pytest.approx([start, start + 2e-4], abs=1e-14)
    assert len(found.longest_steps) <= 4


@pytest.mark.parametrize("at", [0.5, 0.375, 0.3])
@pytest.mark.parametrize("shape", [np.sign, np.abs])
def test_jumps_and_kinks_are_found_at_round_times_too(at, shape):
    assert scanned(lambda t: shape(t - at) + np.sin(t)).breaks == pytest.approx([at], abs=1e-8)


@pytest.mark.parametrize("cycles", [10, 512, 8192])
def test_steps_follow_an_oscillation(cycles):
    found = scanned(lambda t: np.cos(2 * np.pi * cycles * t))
    assert not len(found.breaks)
    assert 0.05 < found.longest_steps.min() * cycles <= found.longest_steps.max() * cycles < 0.5


@pytest.mark.parametrize(
    ("function", "expected", "slack"),
    [
        (lambda t: np.sign(np.sin(9 * np.pi * t + 1)), 2 * 9, 1.01),
        (lambda t: np.abs(t - 0.3), 2 / 1e3, 1.01),
        (lambda t: np.maximum(t - 0.3, 0) ** 2, 2 / 1e3**2, 10),  # too faint to be placed
    ],
)
def test_the_variation_at_high_frequencies_is_that_of_the_breaks(function, expected, slack):
    assert 0.99 * expected < scanned(function).variation_above(1e3)[0] < slack * expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.37 <= t%1 < 0.3700001", [0.37, 0.3700001, 1, 1.37, 1.3700001]),
        ("abs(t - 1.2) < 1e-9", [1.2 - 1e-9, 1.2, 1.2 + 1e-9]),
        ("sin(t) > cos(1e-4)", [np.pi / 2 - 1e-4, np.pi / 2 + 1e-4]),
        ("max(0, 1 - ((t - 0.7)/1e-5)**2)", [0.7 - 1e-5, 0.7 + 1e-5]),
        ("ceil(t**2) + sign(t - 0.1)", [0.1, 1, 2**0.5, 3**0.5]),
        ("where(t > 1, heaviside(sqrt(t - 1) - 0.5), 0)", [1, 1.25]),
        ("cos(3*t)", []),
    ],
)
def test_the_edges_that_an_expression_spells_out(text, expected):
    switches = qcm.Expression(text)._formula.switches
    assert find_edges(switches, 0.01, 1.9, 1e-3, 10**4)[0] == pytest.approx(expected, abs=1e-11)
