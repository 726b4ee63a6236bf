import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from qcm.coefficients.scan import FINEST, scan


def scanned(function):
    return scan(lambda t: function(t)[None] + 0.0, np.array([0.0, 1]), 1, 1e-11, FINEST)


@given(st.floats(0.001, 0.999))
@example(0.5)
@example(0.75)
@example(0.25 - 2e-4)
def test_a_box_of_one_5000th_of_the_span_is_found(start):
    landscape = scanned(lambda t: (t >= start) & (t < start + 2e-4))
    assert np.sort(landscape.jumps) == pytest.approx([start, start + 2e-4], abs=1e-14)
    assert len(landscape.longest) <= 4


@pytest.mark.parametrize("at", [0.5, 0.375, 0.3])
@pytest.mark.parametrize("shape", [np.sign, np.abs])
def test_jumps_and_kinks_are_found_at_round_times_too(at, shape):
    assert scanned(lambda t: shape(t - at) + np.sin(t)).jumps == pytest.approx([at], abs=1e-8)


@pytest.mark.parametrize("cycles", [10, 512, 8192])
def test_steps_follow_an_oscillation(cycles):
    landscape = scanned(lambda t: np.cos(2 * np.pi * cycles * t))
    assert not len(landscape.jumps)
    assert 0.05 < landscape.longest.min() * cycles <= landscape.longest.max() * cycles < 0.5
