"""Telling early that a run will take hours, and why."""

from qcm.alerts import SlowRunWarning, warn
from qcm.stepping.legs import Limit, Pace

_SLOW = 3600.0  # seconds
_OBSERVED = 2.0  # seconds of work behind each forecast
_FEWEST_LEGS = 3
_SPEEDING_UP = 2.0  # A step that still grows by this much from leg to leg forecasts nothing.

_ADVICE: dict[Limit, str] = {
    "dt": "dt and max_step set it; raise them, or pass tol instead",
    "max_step": "max_step sets it; raise that, and mark narrow features with breakpoints",
    "coefficients": "the coefficients vary or jump that fast, or the outputs or the resolution "
    "are that fine; check the units, or remove a fast carrier by a rotating frame",
    "stability": "the fastest rate of decay sets it, or an open system's strongest coupling; check "
    "the units, or eliminate the levels that decay that fast",
    "accuracy": "tol needs it for the highest energies in the state, though they hold as little "
    "as a tail in a wall or a kink; check the units, loosen tol, or take those energies out",
}
_UNITS = ((365 * 86400, "years"), (86400, "days"), (3600, "hours"))


class Forecast:
    """Gives one `SlowRunWarning`, from the time that the latest legs took."""

    def __init__(self) -> None:
        self._warned, self._forecasts = False, 1
        self._restart()

    def _restart(self) -> None:
        self._legs, self._seconds, self._slowest, self._progress, self._step = 0, 0.0, 0.0, 0.0, 0.0

    def add(self, seconds: float, pace: Pace) -> None:
        if pace.progress == 1:  # The end, of a run or of one advance.
            self._restart()
            return
        is_speeding_up, self._step = pace.step > _SPEEDING_UP * self._step, pace.step
        self._legs, self._progress = self._legs + 1, self._progress + pace.progress
        self._seconds, self._slowest = self._seconds + seconds, max(self._slowest, seconds)
        worked = self._seconds - self._slowest  # That leg may have been compiling.
        if self._warned or is_speeding_up or worked < _OBSERVED or self._legs < _FEWEST_LEGS:
            return
        left = worked * self._legs / (self._legs - 1) / max(self._progress, 1e-300)
        left *= pace.hardening() if self._forecasts.bit_count() == 1 else 1  # Looking costs time.
        self._forecasts += 1
        self._restart()
        if left > _SLOW:
            self._warned = True
            size, unit = next((size, unit) for size, unit in _UNITS if left > size)
            warn(
                f"this run will take about {left / size:.2g} {unit} more. "
                f"Its step is {pace.step:.2g}: {_ADVICE[pace.limit]}",
                SlowRunWarning,
            )
