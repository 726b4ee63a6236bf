"""Errors under a flow that can amplify them: they are carried along as vectors.

Two are kept. The first sums the windows' differences as they are, and so estimates the global
error itself (Skeel, Numer. Math. 48, 1986). The second turns each in phase with the rest and takes
in the rounding too, for the estimates are not good enough to let one part cancel another.

The steps that carry them do not follow gain in levels that they do not resolve. So the error in
those levels is kept as a number, which grows with the fastest mode of H.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.spaces import ErrorNorm
from qcm.linalg.matrices.norms import frobenius
from qcm.methods.base import Mode
from qcm.stepping.accounting import ErrorTerms
from qcm.stepping.attempt import Attempt, Trial
from qcm.stepping.times import inside

# A window is cut into pieces that each amplify by at most exp(1.5). If that takes more pieces than
# this and the gain is real, no tolerance can be met in any case.
_GROWTH_IN_A_PIECE, _MOST_PIECES = 1.5, 24
_FAINT = 1e-6  # The errors go beside the state at this size, where they do not move its energy.
_SPILL = 0.03  # of the rounding in the largest entry reaches the others
_CEILING = 1e100  # An error this large has said all it can, and must not overflow.


class CarriedError(NamedTuple):
    signed: Array
    aligned: Array
    unresolved: float = 0.0

    @classmethod
    def of_size(cls, size: float, x: Array, norm: ErrorNorm) -> "CarriedError":
        """Return an error whose direction is not known: it may be along the state, or anywhere."""
        return cls(_sized(x, size, norm), _sized(_generic(x), size, norm))

    def through(
        self, attempt: Attempt, norm: ErrorNorm, x: Array, trial: Trial, errors: ErrorTerms
    ) -> tuple["CarriedError", float]:
        """Carry the error through a window that began at x, and add the window's own `errors`.

        Return it with the largest size that it has at the window's stops. Rounding that is made
        inside a window can grow before the window ends, so the window is taken in pieces.
        """
        window, (signed, aligned, _), relative = attempt.window, self, norm.relative
        pieces = int(min(attempt.growth / _GROWTH_IN_A_PIECE + 1, _MOST_PIECES, window.fine))
        size = max(relative(x), relative(trial.end)) or 1
        rounding, largest = max(errors.floor / size / pieces, EPS), 0.0
        for first, last in pairwise(window.fine * k // pieces for k in range(pieces + 1)):
            wanted = inside(first, last + 1, window.steps.stops) - first
            stops = np.union1d(wanted, last - first)
            samples = attempt.samples.part(slice(first, last))
            aligned = _add_in_phase(aligned, _sized(_generic(x), rounding * relative(x), norm))
            with np.errstate(over="ignore", invalid="ignore"):
                # The state goes along, so that the steps are centred as they were for it.
                shrink = relative(x) * _FAINT / (relative(aligned) + relative(signed) or 1) or 1
                stack = np.concatenate([x, shrink * signed, shrink * aligned])
                done = attempt.flow.run(attempt.method, stack, samples, stops, Mode(centred=True))
                frames = done.frames.reshape(len(stops), 3, *x.shape)
                carried = frames[:, 1:] / shrink
                if not frobenius(carried).max() < _CEILING:
                    return self.of_size(_CEILING, trial.end, norm), _CEILING
            if len(wanted):
                seen = carried[: len(wanted)].reshape(-1, *x.shape)
                largest = max(largest, relative(seen[frobenius(seen).argmax()]))
            x, (signed, aligned) = frames[-1, 0], carried[-1]
        undirected = rounding * relative(x) + errors.unresolved
        if trial.difference is None:  # An embedded estimate gives a size, and no direction.
            undirected += errors.truncation
        else:
            truncation = _sized(trial.difference, errors.truncation, norm)
            signed, aligned = signed + truncation, _add_in_phase(aligned, truncation)
        aligned = _add_in_phase(aligned, _sized(_generic(x), undirected, norm))
        # A damping method counts what it destroys in those levels as truncation.
        unresolved = trial.errors.unresolved + attempt.method.damps * errors.truncation
        if unresolved := max(self.unresolved, unresolved):
            factor = math.exp(min(attempt.growth_of_fastest_mode, math.log(_CEILING)))
            unresolved = min(unresolved * factor, _CEILING)
        largest += errors.truncation + undirected
        return CarriedError(signed, aligned, unresolved), largest + unresolved


def _sized(vector: Array, size: float, norm: ErrorNorm) -> Array:
    return vector * (size / (norm.relative(vector) or 1))


def _generic(x: Array) -> Array:
    """Return a direction that misses no mode. Like rounding, it leaves a zero entry as it is."""
    sizes = np.abs(x)
    return _random(x.shape) * (sizes + _SPILL * sizes.max() * (sizes > 0))


@lru_cache(2)
def _random(shape: tuple[int, ...]) -> Array:
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape))


def _add_in_phase(total: Array, part: Array) -> Array:
    return total + part * np.exp(1j * np.angle(np.vdot(part, total)))
