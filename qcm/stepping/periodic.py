"""Runs under an H that repeats: x(t₀ + nT + τ) = U(τ)·U(T)ⁿ·x₀.

Every output is found from the first state, so nothing but the error of U(T) adds up.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.system import System
from qcm.linalg.matrices.norms import polished, spectral
from qcm.stepping.adaptive import AdaptiveSteps
from qcm.stepping.attempt import OVERFLOW
from qcm.stepping.fixed import FixedSteps
from qcm.stepping.flow import Flow, Leg, Pace, Position, spread_over
from qcm.stepping.landmarks import telling_times
from qcm.stepping.local_error import Scale
from qcm.stepping.options import DEFAULT_TOL, Options

_SLIP = 8 * EPS  # of a time: the rounding of the period, and of a phase that is computed from it
_ROUNDING = 1e3 * EPS  # of a coefficient
_MISMATCH = 1e-2  # of tol, over the whole run
_LARGEST = 4096  # rows of a propagator
_WHOLE, _PARTIAL = 0.7, 0.25  # of tol, for the whole periods and for the rest of the way
_USUAL_STEPS = 16  # in a period
_POWERS = 9  # of U(T), whose norms stand for those of all
_ROUGH = 1e-3  # the tolerance of a run that only shows how large U(τ) becomes
_HEADROOM = 16  # times the periods, where a run may go on


def check_period(
    system: System, first: float, last: float, options: Options, known: float = 0
) -> None:
    """Refuse a period by which H does not repeat between these times.

    It is `known` to repeat for that long from the first.
    """
    assert options.period is not None
    period, traits = math.copysign(options.period, last - first), system.traits
    if abs(last - first) <= abs(period) or not system.labels:
        return
    # Each later feature must be in the first period, and each of that in the second and the last.
    for t in telling_times(traits, first + period * max(known / abs(period), 1), last, options):
        _compare(system, t, first, last, period, options)
    turns = math.floor((last - first) / period)
    for t in telling_times(traits, first, first + period, options):
        moved = [t + n * period for n in sorted({1, max(turns - 1, 1), turns})]
        _compare(system, np.concatenate(moved), first, last, period, options)


def _compare(
    system: System, t: Array, first: float, last: float, period: float, options: Options
) -> None:
    """With the same times of the first period."""
    t = t[(t - last) * period < 0]
    folded = t - np.floor((t - first) / period) * period
    slip, (low, high) = _SLIP * np.maximum(np.abs(t), abs(first)), sorted((first, first + period))
    is_inner = (folded - slip > low) & (folded + slip < high)
    t, folded, slip = t[is_inner], folded[is_inner], slip[is_inner]
    if not len(t):
        return
    values, near = system.signals(t), [system.signals(folded + side * slip) for side in (-1, 1)]
    gaps = np.maximum(np.minimum(*near) - values, values - np.maximum(*near))
    allowed = _ROUNDING * np.abs(values).max(axis=1, keepdims=True)
    excess = gaps - allowed - _MISMATCH * (options.tol or DEFAULT_TOL) / abs(last - first)
    if excess.max() > 0:
        j, k = np.unravel_index(excess.argmax(), excess.shape)
        raise ValueError(
            f"period: H does not repeat after {abs(period):.17g}: {system.labels[j]} differs by "
            f"{gaps[j, k]:.2g} between t = {folded[k]:.9g} and {t[k]:.9g}. Write a pulse out "
            "for every period, and give all digits of the times, as in 2*np.pi/omega"
        )


def _largest_norm(frames: Array) -> float:
    return float(spectral(frames).max()) if len(frames) else 0.0


class Cycle(NamedTuple):
    """U(T), transposed to multiply rows."""

    squares: list[Array]  # its powers 1, 2, 4, …, as far as they were needed
    error: float
    asked: float
    peak: float | None  # the largest ‖U(τ)‖ seen within the period; None if there is no gain


class PeriodicSteps:
    def __init__(self, flow: Flow, options: Options, start: Position, scale: Scale) -> None:
        assert options.period is not None
        self._flow, system, self._may_amplify = flow, flow.system, False
        self._system, self._options, self._start, self._scale = system, options, start, scale
        self._period, self._cycles = options.period, dict[float, Cycle]()  # by time's direction
        self._work, self._causes = start, ("truncation", False)

    def pays(self, times: Array) -> bool:
        """Whether a propagator has fewer steps of a column to take than the plain run.

        Each output costs a step, unless its time within the period is that of another.
        """
        dim, columns, span = self._system.dim, len(self._start.x), times[-1] - times[0]
        plain = columns * (_USUAL_STEPS * abs(span) / self._period + len(times))
        if dim > _LARGEST or plain <= 2 * dim * _USUAL_STEPS:
            return False
        rests = len(np.unique(self._folded(times, math.copysign(1, span))[1]))
        return bool(plain > dim * (2 * _USUAL_STEPS + rests))

    def causes(self) -> tuple[str, bool]:
        return self._causes

    def _legs(self, x: Array, times: Array, tol: float) -> Iterator[Leg]:
        """A plain run, whose work is counted."""
        flow, at = self._flow.twin(len(x)), Position(times[0], x)
        options, before = replace(self._options, period=None), self._work
        if options.dt is None:
            steps = AdaptiveSteps(flow, replace(options, tol=tol), Scale.of(x))
            legs = steps.legs(times, at, 1.0, self._period)
        else:
            legs = FixedSteps(flow, options).legs(times, at, 0)
        for leg in legs:
            at = leg.position
            self._work = at._replace(steps=before.steps + at.steps, maps=before.maps + at.maps)
            yield leg
        self._may_amplify |= options.dt is None and steps.may_amplify
        if options.dt is None and at.error > tol:
            self._causes = steps.causes(at)

    def _waiting(self, at: Position, leg: Leg) -> Leg:
        """Time for a progress bar, or Ctrl-C."""
        return Leg(at.x[None][:0], at, leg.pace)

    def _cycle(self, at: Position, sign: float, tol: float) -> Generator[Leg, None, Cycle]:
        if (known := self._cycles.get(sign)) and known.asked <= tol:
            return known
        tol /= _HEADROOM if known else 1
        ends = self._start.t + np.array([0, sign * self._period])
        identity, peak = np.eye(self._system.dim, dtype=complex), None
        for leg in self._legs(identity, ends, tol):
            yield self._waiting(at, leg)
        whole = leg.position
        if self._may_amplify:
            peak = 1.0
            within = np.linspace(ends[0], ends[1], _USUAL_STEPS + 1)
            for leg in self._legs(identity, within, _ROUGH):
                peak = max(peak, _largest_norm(leg.frames))
                yield self._waiting(at, leg)
        self._cycles[sign] = Cycle([self._kept_unitary(whole.x)], whole.error, tol, peak)
        return self._cycles[sign]

    def _kept_unitary(self, u: Array) -> Array:
        """Squaring doubles the rounding in the norm as well."""
        return polished(u) if self._system.hermitian else u

    def _powers(self, cycle: Cycle, turns: Array, x: Array) -> Array:
        frames = x[None].repeat(len(turns), axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            for bit in range(int(turns.max()).bit_length()):
                if bit == len(cycle.squares):
                    cycle.squares.append(self._kept_unitary(cycle.squares[-1] @ cycle.squares[-1]))
                is_set = turns >> bit & 1 > 0
                moved = frames[is_set].reshape(-1, x.shape[1]) @ cycle.squares[bit]
                frames[is_set] = moved.reshape(-1, *x.shape)
        if not np.abs(frames).max() < OVERFLOW:
            raise ValueError(f"the state overflows within {turns.max()} periods")
        return frames

    def _amplification(self, cycle: Cycle, turns: int) -> float:
        """The largest ‖Uʲ‖·‖Uⁿ⁻ʲ‖: what the error of one of n periods can grow to."""
        if cycle.peak is None:
            return 1.0
        some = np.linspace(0, turns, _POWERS).round().astype(np.int64)
        powers = self._powers(cycle, some, np.eye(self._system.dim, dtype=complex))
        norms = np.maximum.accumulate(np.linalg.norm(powers, 2, axis=(1, 2)))
        return float((norms * norms[::-1]).max())

    def _folded(self, times: Array, sign: float) -> tuple[Array, Array]:
        """The whole periods, and the time beyond them."""
        elapsed = sign * (times - self._start.t)
        slip = _SLIP * np.maximum(np.abs(times), abs(self._start.t))
        turns = np.floor((elapsed + slip) / self._period)
        if turns.max() > 1 / _SLIP:
            raise ValueError(f"period: {turns.max():.3g} of them are too many for double precision")
        rest = elapsed - turns * self._period
        return turns.astype(np.int64), np.where(rest > slip, rest, 0)

    def _onward(
        self, at: Position, frames: Array, rests: Array, sign: float, tol: float
    ) -> Generator[Leg, None, tuple[float, float]]:
        """Move each frame on by its rest, in place.

        Returns the error that this adds, and the factor by which it can raise that of the frames.
        """
        stops, which = np.unique(self._start.t + sign * np.append(0, rests), return_inverse=True)
        stops, which = (stops, which[1:]) if sign > 0 else (stops[::-1], len(stops) - 1 - which[1:])
        dim, moving = self._system.dim, np.flatnonzero(which)
        if not len(moving):
            return 0.0, 1.0
        is_whole = len(moving) * frames.shape[1] > dim or self._may_amplify
        x = np.eye(dim, dtype=complex) if is_whole else frames[moving].reshape(-1, dim)
        size = self._scale.spectral
        growth = max(float(np.linalg.norm(frames, 2, axis=(1, 2)).max()) / size, 1)
        growth = growth if is_whole else max(Scale.of(x).spectral / size, 1)
        passed, gain = 1, 1.0
        for leg in self._legs(x, stops.copy(), tol / growth):
            some = np.flatnonzero((which >= passed) & (which < passed + len(leg.frames)))
            if is_whole:
                frames[some] = frames[some] @ leg.frames[which[some] - passed]
            else:
                stack = leg.frames.reshape(len(leg.frames), len(moving), *frames.shape[1:])
                frames[some] = stack[which[some] - passed, moving.searchsorted(some)]
            if self._may_amplify:
                gain = max(gain, _largest_norm(leg.frames))
            passed += len(leg.frames)
            yield self._waiting(at, leg)
        return leg.position.error * growth, gain

    def legs(self, times: Array, at: Position, share: float) -> Iterator[Leg]:
        """To the `times` beyond `at`, which all lie on one side of the start, to `share` of tol."""
        times = times[(times - at.t) * (times[-1] - at.t) > 0]
        sign, tol = (
            math.copysign(1, times[-1] - self._start.t),
            share * (self._options.tol or DEFAULT_TOL),
        )
        turns, rests = self._folded(times, sign)
        most, self._work = max(int(turns.max()), 1), at
        cycle = yield from self._cycle(at, sign, _WHOLE * tol / most)
        growth = self._amplification(cycle, most)
        expected = growth * ((cycle.peak or 1) if rests.any() else 1)
        if most * expected * cycle.error > _WHOLE * tol and expected > 1:
            cycle = yield from self._cycle(at, sign, _WHOLE * tol / most / expected)
        looks = spread_over(self._start.t, self._start.t + sign * self._period, _USUAL_STEPS)
        size = float(np.abs(self._system.signals(looks)).sum(axis=0).max())
        count = Flow(self._system, len(at.x), None).most_frames
        for first in range(0, len(times), count):
            some = slice(first, first + count)
            frames = self._powers(cycle, turns[some], self._start.x)
            error, gain = yield from self._onward(at, frames, rests[some], sign, _PARTIAL * tol)
            t, n = float(times[some][-1]), int(turns[some].max())
            clock = EPS * abs(t) * size  # of the rests
            error += gain * growth * (n * (cycle.error + EPS * math.sqrt(self._system.dim)) + clock)
            if gain * growth * clock > (1 - _WHOLE - _PARTIAL) * tol:
                self._causes = "rounding", gain * growth > 2
            at = self._work._replace(t=t, x=frames[-1], error=max(error, at.error))
            yield Leg(
                frames, at, Pace(len(frames) / (len(times) - first), self._period, "accuracy")
            )
