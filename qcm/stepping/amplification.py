"""Errors under a flow that can amplify them: they are carried along as vectors.

Two are kept. The first sums the windows' differences as they are, and so estimates the global
error itself (Skeel, Numer. Math. 48, 1986). The second turns each in phase with the rest and takes
in the rounding too, for the estimates are not good enough to let one part cancel another.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.norms import frobenius
from qcm.methods.product import Mode
from qcm.stepping.flow import Flow, Snapshot
from qcm.stepping.local_error import Attempt, Scale, Trial

_EIGENVALUES_UP_TO = 32  # rows, for which they cost less than a window
_CEILING = 1e100  # An error this large has said all it can, and must not overflow.


class CarriedError(NamedTuple):
    signed: Array
    aligned: Array

    @classmethod
    def of_size(cls, size: float, x: Array, scale: Scale) -> "CarriedError":
        """An error whose direction is not known: along the state, or anywhere."""
        return cls(_sized(x, size, scale), _sized(_generic(x), size, scale))

    def through(
        self, flow: Flow, scale: Scale, attempt: Attempt, x: Array, trial: Trial, unresolved: float
    ) -> tuple["CarriedError", float]:
        """After a window from x, and the largest size on the way. `unresolved` is what is new."""
        error, stops = trial.error, attempt.window.fine.stops
        generic = _generic(trial.frames[-1])
        # Rounding at the start of a window is amplified by all of it.
        start = max(scale.relative(x), 1e-300)
        early = error.rounding * min(start / (scale.relative(trial.frames[-1]) or start), 1)
        vectors = self.signed, _add_in_phase(self.aligned, _sized(generic, early, scale))
        with np.errstate(over="ignore", invalid="ignore"):
            moved = [
                flow.run(attempt.method, v, attempt.samples, stops, Mode(True)) for v in vectors
            ]
        largest = max(scale.relative(frames[frobenius(frames).argmax()]) for frames in moved)
        if not largest < _CEILING:
            return self.of_size(_CEILING, trial.frames[-1], scale), _CEILING
        signed, aligned = (frames[-1] for frames in moved)
        if trial.difference is not None:
            truncation = _sized(trial.difference, error.truncation, scale)
            signed, aligned = signed + truncation, _add_in_phase(aligned, truncation)
        aligned = _add_in_phase(aligned, _sized(generic, error.rounding + unresolved, scale))
        return CarriedError(
            signed, aligned
        ), largest + error.truncation + error.rounding + unresolved


def _sized(vector: Array, size: float, scale: Scale) -> Array:
    return vector * (size / (scale.relative(vector) or 1))


def _generic(x: Array) -> Array:
    """A direction that misses no mode. Rounding leaves an exact zero as it is."""
    parts = np.random.default_rng(0).standard_normal((2, *x.shape))
    return (parts[0] + 1j * parts[1]) * (x != 0)


def _add_in_phase(total: Array, part: Array) -> Array:
    return total + part * np.exp(1j * np.angle(np.vdot(part, total)))


def growth_rate(snapshot: Snapshot) -> float:
    """Of the fastest mode of H. For a large H only the gain on its diagonal is counted."""
    operators, weights = snapshot.family.operators, snapshot.weights
    if operators.dim > _EIGENVALUES_UP_TO:
        return float(operators.gain(weights) - np.abs(weights) @ operators.skew_coupling)
    return float(np.linalg.eigvals(operators.dense(weights)).imag.max())
