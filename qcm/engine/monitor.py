"""The warnings that a run earns: of drift, of steps that diverge, and of an error above tol."""

import math
from collections.abc import Callable

import numpy as np

from qcm.alerts import AccuracyWarning, DriftWarning, warn
from qcm.arrays import Array
from qcm.linalg.matrices.norms import frobenius
from qcm.models.base import Model
from qcm.models.lindblad import Lindblad, Liouville
from qcm.stepping.options import Options

_CAUSES = {
    "rounding": "is out of reach of double precision for this run",
    "clock": "is out of reach because double precision rounds times this far from t = 0, and "
    "with them the coefficients (count time from the start of the run)",
    "noise": "is out of reach because a coefficient is noisy, or computed in single precision",
    "singularity": "is out of reach because a coefficient is singular",
    "imaginary": "was missed because A turns complex, though it seemed real (pass a complex state)",
    "truncation": "was spent before the end of this run",
}
_AMPLIFIED = {
    "rounding": "is out of reach because the flow amplifies the rounding of double precision",
    "truncation": "was missed because the flow has amplified the errors of earlier steps "
    "(propagate, which knows the end, allows for that; else start with a smaller tol)",
}
_DIVERGED = 1.1  # ‖ρ‖ over tr ρ, which is at most 1: a coarse but stable step stays below this


def _are_bounded(states: Array, initial: Array) -> Array:
    """Return for each time whether a Lindblad flow could have made these operators of the first.

    Each column is one flattened operator. The flow never raises its trace norm, which bounds the
    Frobenius norm and is at most the sum of the norms of its columns.
    """
    levels = math.isqrt(len(initial))
    bounds = np.linalg.norm(initial.reshape(levels, levels, -1), axis=1).sum(axis=0)
    sizes = np.linalg.norm(states.reshape(len(states), len(initial), -1), axis=1)
    return np.asarray((sizes <= _DIVERGED * bounds).all(axis=1))


class Alarms:
    """Gives its warnings through `report`: of drift once, of the error at each tenfold growth."""

    def __init__(
        self, options: Options, model: Model, report: Callable[[str, type[Warning]], object] = warn
    ) -> None:
        self._options, self._report, self._model = options, report, model
        self.watches_drift, self._error_limit = model._conserves, options.tol or 0.0
        is_open = isinstance(model, Lindblad | Liouville)
        self.watches_growth = options.dt is not None and is_open and self.watches_drift

    def check_growth(self, times: Array, states: Array, initial: Array) -> None:
        """Explicit steps that diverge keep the trace, so the drift does not show it."""
        if isinstance(self._model, Liouville):
            is_sound = _are_bounded(states, initial)
        else:
            is_sound = frobenius(states) <= _DIVERGED * np.abs(np.trace(states, axis1=1, axis2=2))
        if not is_sound.all():
            self.watches_growth = False
            self._report(
                f"dt = {self._options.dt:g} is too long for the largest rate or coupling: ρ is no "
                f"density matrix at t = {times[is_sound.argmin()]:.9g}; shorten it, or pass tol"
                + ". A negative rate can be the cause too"
                * self._model._system.growth.may_amplify,
                AccuracyWarning,
            )

    def check_drift(self, times: Array, drift: Array) -> None:
        if self.watches_drift and np.count_nonzero(drift > (limit := self._options.drift_limit)):
            self.watches_drift = False
            k = int(np.argmax(drift > limit))
            self._report(
                f"the drift reached {drift[k]:.3g} at t = {times[k]:.9g}, "
                f"past drift_limit = {limit:g}",
                DriftWarning,
            )

    def check_error(self, estimate: float | None, causes: Callable[[], tuple[str, bool]]) -> None:
        """`causes` gives the largest source of the error, and whether it has been amplified."""
        if estimate is not None and estimate > self._error_limit:
            tol, self._error_limit = self._options.tol, 10 * estimate
            source, amplified = causes()
            cause = _AMPLIFIED.get(source, _CAUSES[source]) if amplified else _CAUSES[source]
            self._report(
                f"tol = {tol:g} {cause}: the error reached is about {estimate:.2g}",
                AccuracyWarning,
            )
