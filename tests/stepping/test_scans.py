"""Scans of noisy coefficients, and of very long runs."""

import tracemalloc

import numpy as np
import pytest
from numpy import pi

import qcm
from qcm.stepping import sections
from tests.helpers import UP, X, Z, distance, stated_error, turned, untraceable


class TestNoise:
    def test_a_random_coefficient_is_refused_after_one_look(self):
        rng, calls = np.random.default_rng(0), []
        with pytest.raises(ValueError, match=r"term 1 is noisy .* qcm\.Sampled"):
            qcm.propagate([Z, (X, lambda t: calls.append(t) or rng.normal())], UP, [0, 1])
        assert len(calls) < 30_000

    def test_faint_noise_is_harmless(self):
        rng = np.random.default_rng(0)
        result = qcm.propagate(
            [(X, lambda t: 1 + 1e-11 * rng.normal(size=np.shape(t)))], UP, [0, 1]
        )
        assert np.linalg.norm(result.final_state - turned(1)) < 1e-8

    def test_single_precision_is_named(self):
        with pytest.warns(qcm.AccuracyWarning, match="single precision") as caught:
            result = qcm.propagate([(X, lambda t: np.float32(np.cos(t)))], UP, [0, 10])
        assert np.linalg.norm(result.final_state - turned(np.sin(10))) < stated_error(caught) < 1e-4


class TestLongScans:
    @pytest.mark.parametrize("times", [[0, 200], np.linspace(200, 0, 7)])
    @pytest.mark.parametrize(
        "square", ["sign(sin(3*t))", untraceable(lambda t: np.sign(np.sin(3 * t)))]
    )
    def test_sections_join_up(self, monkeypatch, square, times):
        monkeypatch.setattr(sections, "_MOST_SAMPLES", 0)
        monkeypatch.setattr(sections, "_MOST_PANELS", 100)
        result = qcm.propagate([(X, square)], UP, times)
        areas = np.arccos(np.cos(3 * result.times)) / 3
        assert distance(result.states, turned(areas - areas[0]).T) < 1e-8

    def test_fifty_thousand_periods_take_little_memory(self):
        end = 50_000.25 * 2 * pi / 3
        tracemalloc.start()
        result = qcm.propagate([(X, "sign(sin(3*t))")], UP, [0, end], tol=1e-6)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert np.linalg.norm(result.final_state - turned(pi / 6)) < 1e-6
        assert peak < 100e6
