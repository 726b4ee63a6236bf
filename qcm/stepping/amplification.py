"""Errors under a flow that can amplify them: they are carried along as vectors.

Two are kept. The first sums the windows' differences as they are, and so estimates the global
error itself (Skeel, Numer. Math. 48, 1986). The second turns each in phase with the rest and takes
in the rounding too, for the estimates are not good enough to let one part cancel another.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.matrices.norms import frobenius
from qcm.methods.product import Mode
from qcm.stepping.attempt import Attempt, Trial
from qcm.stepping.flow import Flow, Snapshot, inside
from qcm.stepping.local_error import Scale

_EIGENVALUES_UP_TO = 32  # rows, for which they cost less than a window
_GAIN_IN_A_PIECE, _MOST_PIECES = 1.5, 24  # More true gain than they allow for is past rescue.
_FAINT = 1e-6  # The errors go beside the state at this size, where they do not move its energy.
_SPILL = 0.03  # of the rounding in the largest entry reaches the others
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
        """After a window from x, and the largest size at its stops. `unresolved` is what is new.

        Rounding made inside a window can grow before it ends, so the window is taken in pieces.
        """
        error, window, (signed, aligned) = trial.error, attempt.window, self
        pieces = int(min(attempt.gain / _GAIN_IN_A_PIECE + 1, _MOST_PIECES, window.fine))
        size = max(scale.relative(x), scale.relative(trial.end)) or 1
        rounding, largest = max(error.rounding / size / pieces, EPS), 0.0
        for first, last in pairwise(window.fine * k // pieces for k in range(pieces + 1)):
            wanted = inside(first, last + 1, window.steps.stops) - first
            stops, samples = (
                np.union1d(wanted, last - first),
                attempt.samples.part(slice(first, last)),
            )
            aligned = _add_in_phase(
                aligned, _sized(_generic(x), rounding * scale.relative(x), scale)
            )
            with np.errstate(over="ignore", invalid="ignore"):
                # The state goes along, so that the steps are centred as they were for it.
                shrink = (
                    scale.relative(x)
                    * _FAINT
                    / (scale.relative(aligned) + scale.relative(signed) or 1)
                    or 1
                )
                stack = np.concatenate([x, shrink * signed, shrink * aligned])
                frames = flow.run(attempt.method, stack, samples, stops, Mode(centred=True))
                frames = frames.reshape(len(frames), 3, *x.shape)
                errors = frames[:, 1:] / shrink
                if not frobenius(errors).max() < _CEILING:
                    return self.of_size(_CEILING, trial.end, scale), _CEILING
            if len(wanted):
                seen = errors[: len(wanted)].reshape(-1, *x.shape)
                largest = max(largest, scale.relative(seen[frobenius(seen).argmax()]))
            x, (signed, aligned) = frames[-1, 0], errors[-1]
        if trial.difference is not None:
            truncation = _sized(trial.difference, error.truncation, scale)
            signed, aligned = signed + truncation, _add_in_phase(aligned, truncation)
        late = rounding * scale.relative(x) + unresolved
        if trial.difference is None:  # An embedded estimate gives a size, and no direction.
            late += error.truncation
        aligned = _add_in_phase(aligned, _sized(_generic(x), late, scale))
        return CarriedError(signed, aligned), largest + error.truncation + late


def _sized(vector: Array, size: float, scale: Scale) -> Array:
    return vector * (size / (scale.relative(vector) or 1))


def _generic(x: Array) -> Array:
    """A direction that misses no mode. Rounding follows the entries, and leaves a zero as it is."""
    sizes = np.abs(x)
    return _random(x.shape) * (sizes + _SPILL * sizes.max() * (sizes > 0))


@lru_cache(2)
def _random(shape: tuple[int, ...]) -> Array:
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape))


def _add_in_phase(total: Array, part: Array) -> Array:
    return total + part * np.exp(1j * np.angle(np.vdot(part, total)))


def growth_rate(snapshot: Snapshot) -> float:
    """Of the fastest mode of H. For a large H only the gain on its diagonal is counted."""
    operators, weights = snapshot.family.operators, snapshot.weights
    if operators.dim > _EIGENVALUES_UP_TO:
        return float(operators.gain(weights) - np.abs(weights) @ operators.skew_coupling)
    return float(np.linalg.eigvals(operators.dense(weights)).imag.max())
