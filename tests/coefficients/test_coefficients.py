import math
import pickle

import numpy as np
import pytest

import qcm
from qcm.coefficients.base import Function

T = np.linspace(0, 3, 13)


@pytest.mark.parametrize(
    ("coefficient", "expected"),
    [
        (qcm.Cosine(2, 3, 0.5), 2 * np.cos(3 * T + 0.5)),
        (qcm.Gaussian(2j, 1, 0.5), 2j * np.exp(-2 * (T - 1) ** 2)),
        (qcm.Sech(amplitude=2, center=1, width=0.5), 2 / np.cosh(2 * (T - 1))),
        (qcm.Piecewise([1, 2, 2.5], [3, 4]), [0, 0, 0, 0, 3, 3, 3, 3, 4, 4, 0, 0, 0]),
        (qcm.Sampled([0, 1, 3], [1, 2, 5], "hold"), [1] * 4 + [2] * 8 + [5]),
        (qcm.Sampled([0, 3], [0, 6j], "linear"), 2j * T),
        (qcm.Sampled([0, 1, 2.2, 3], [0, 1, 2.2**3, 27], "cubic"), T**3),
        (qcm.Expression("a*t^2", {"a": 3}), 3 * T**2),
        (1 - np.float64(2) * qcm.Cosine() * "t" + math.sin, 1 - 2 * np.cos(T) * T + np.sin(T)),
    ],
)
def test_values_on_arrays_and_numbers(coefficient, expected):
    assert np.allclose(coefficient(T), expected, rtol=1e-14, atol=1e-14)
    assert coefficient(T[5]) == pytest.approx(expected[5])
    assert coefficient(T[:12].reshape(3, 4)).shape == (3, 4)
    assert pickle.loads(pickle.dumps(coefficient)) == coefficient


def test_a_long_sum_stays_flat():
    assert sum(qcm.Cosine(1, k) for k in range(1500))(0) == 1500


def test_far_tails_do_not_overflow():
    assert qcm.Sech()(-1e4) == qcm.Gaussian()(1e200) == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qcm.Sampled([0, 1], [0, 1]), "interpolation"),
        (lambda: qcm.Sampled([0, 1], [0, 1], "linear")(1.001), "t = 1.001 is outside"),
        (lambda: qcm.Sampled([0, 1], [0], "hold"), "2 times but 1 values"),
        (lambda: qcm.Piecewise([1, 0], [1]), "strictly rising"),
        (lambda: qcm.Piecewise([0, 1], [1, 2]), "expected 1 for 2 edges"),
        (lambda: qcm.Gaussian(1, 0, 0), "greater than 0"),
        (lambda: qcm.Cosine(np.nan), "finite"),
        (lambda: qcm.Cosine(frequency=1), "frequency"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def in_place(t):
    t -= 1
    return t


@pytest.mark.parametrize(
    "function",
    [
        math.cos,
        lambda t: 1 if t < 1 else 2j,
        lambda t: 3,
        lambda t: t * np.max(t),
        in_place,
        lambda t: t > 1,
    ],
)
def test_functions_written_for_scalars(function):
    times = T.copy()
    assert np.array_equal(Function(function)(times), [function(float(t)) for t in T])
    assert np.array_equal(times, T)


def test_a_function_that_fails_names_the_time():
    with pytest.raises(ValueError, match=r"ZeroDivisionError.* at t = 1\.5"):
        Function(lambda t: 1 / (float(t) - 1.5))(T)
    with pytest.raises(ValueError, match="must return one number"):
        Function(lambda t: None)(T)
