"""A run that would take hours says so early, and why."""

import time
import warnings

import pytest

import qcm
from qcm.engine import forecast
from qcm.equations import expansion
from tests.helpers import UP, X, Z


class TestHopelessRuns:
    @pytest.fixture(autouse=True)
    def impatient(self, monkeypatch):
        monkeypatch.setattr(forecast, "_OBSERVED", 0.3)

    @pytest.mark.parametrize(
        ("drive", "options", "cause"),
        [
            ("cos(t)", {"dt": 1e-12}, "step is 1e-12: dt"),
            (qcm.Cosine(), {"max_step": 1e-11}, "step is 1e-11: max_step"),
            (qcm.Cosine(1, 1e10), {"tol": 1e-3}, "the coefficients vary"),
            ("cos(exp(30*t))", {"tol": 1e-3}, "the coefficients vary"),
            ("exp(31*t)", {"tol": 1e-3}, "loosen tol"),
            ("1e12*(2 + cos(t))", {"tol": 1e-3}, "loosen tol"),
        ],
    )
    def test_they_say_so(self, drive, options, cause):
        warning = qcm.SlowRunWarning
        with warnings.catch_warnings(action="error"), pytest.raises(warning, match=cause):
            qcm.propagate([Z, (X, drive)], UP, [0, 1], **options)

    def test_a_steep_wall_under_a_drive(self):
        model = qcm.Schrodinger1D(
            x_min=-6, x_max=6, points=601, potential="10**(x**2/3)", drives=[("x", "cos(t)")]
        )
        warning = qcm.SlowRunWarning
        with warnings.catch_warnings(action="error"), pytest.raises(warning, match="wall"):
            qcm.propagate(model, model.gaussian(0, 0.8), [0, 30], tol=1e-6)

    def test_one_slow_leg_is_no_forecast(self, monkeypatch):
        """As the first is, when it compiles."""
        now, pauses = time.perf_counter, iter([0, 0, 1e5])
        late = [0]

        def clock():
            late[0] += next(pauses, 0)
            return now() + late[0]

        monkeypatch.setattr(time, "perf_counter", clock)
        with warnings.catch_warnings(action="error"):
            result = qcm.propagate([Z, (X, "cos(t)")], UP, [0, 1], dt=2e-6)
        assert result.stats["seconds"] > 1e5


def test_a_function_that_is_separated_in_sections_is_forecast_fairly(monkeypatch):
    """Its polynomials hold on one section only, so the forecast must not look beyond it."""
    looks = []
    monkeypatch.setattr(expansion, "_MOST_TERMS", 12)
    monkeypatch.setattr(forecast.Forecast, "add", lambda _, __, pace: looks.append(pace.hardening))
    model = qcm.Schrodinger1D(x_min=-6, x_max=6, points=40, potential="exp(-(x - 3*cos(t))**2)")
    qcm.propagate(model, model.gaussian(0, 1), [0, 3], tol=1e-4)
    assert len(looks) > 2 and max(look() for look in looks) < 2
