"""Runs under an H that repeats: x(t₀ + nT + τ) = U(τ)·U(T)ⁿ·x₀.

U(T) and U(τ) come from plain runs within one period, and the power from repeated squaring. Every
output is found from the first state, so nothing but the error of U(T) adds up.
"""

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.equations.equation import Equation
from qcm.equations.spaces import ErrorNorm
from qcm.linalg.matrices.norms import polished, spectral
from qcm.stepping.accounting import NO_ERROR, ErrorTerms, account
from qcm.stepping.attempt import OVERFLOW
from qcm.stepping.flow import most_frames
from qcm.stepping.legs import Driver, Goal, Leg, Pace, Position
from qcm.stepping.options import DEFAULT_TOL, Options
from qcm.stepping.periodicity import SLIP, check_period
from qcm.stepping.times import spread_over, telling_times

_LARGEST = 4096  # rows of a propagator
_WHOLE, _PARTIAL = 0.7, 0.25  # of tol, for the whole periods and for the rest of the way
_USUAL_STEPS = 16  # in a period
_POWERS = 9  # of U(T), whose norms stand for those of all
_ROUGH = 1e-3  # the tolerance of a run that only shows how large U(τ) becomes
_AFFORDABLE = 1e7  # steps of a plain run, which then takes about a minute
_HEADROOM = 16  # times the periods, where a run may go on


class Cycle(NamedTuple):
    """U(T), transposed to multiply rows."""

    squares: list[Array]  # its powers 1, 2, 4, …, as far as they were needed
    end: Position  # of the run that found it
    asked: float  # the tolerance of that run
    peak: float | None  # the largest ‖U(τ)‖ seen within the period; None if there is no gain
    samples: list[tuple[Array, Array]]  # times, and what functions of t returned at them


class PeriodicSteps:
    """A wrapper round the `plain` driver, to which it leaves the runs that would not gain.

    `within` gives a driver for a run inside one period, from its start and its tolerance.
    """

    def __init__(
        self,
        equation: Equation,
        options: Options,
        start: Position,
        norm: ErrorNorm,
        plain: Driver,
        within: Callable[[Position, float], Driver],
    ) -> None:
        assert options.period is not None
        self._equation, self._options, self._period = equation, options, options.period
        self._start, self._norm, self._plain, self._within = start, norm, plain, within
        self._cycles: dict[float, Cycle] = {}  # by the direction of time
        self._checked = start.t, start.t  # the times between which H is known to repeat
        self._work = start  # It counts the steps of the runs within a period.

    def legs(self, goal: Goal, at: Position) -> Iterator[Leg]:
        if self._has_changed():
            self._start, self._cycles, self._checked = at, {}, (at.t, at.t)
        (low, high), t = self._checked, goal.times.item(-1)
        if not low <= t <= high:
            known = abs((high if t > high else low) - self._start.t)
            check_period(self._equation, self._start.t, t, self._options, known)
            self._checked = min(low, t), max(high, t)
        if not self._pays(goal.times):
            return self._plain.legs(goal, at)
        return self._by_powers(goal, at)

    def _has_changed(self) -> bool:
        """Return whether a function of t differs from the one for which U(T) was found.

        Between two calls of a `Propagator`, the user may change a variable that it refers to.
        """
        samples = (sample for cycle in self._cycles.values() for sample in cycle.samples)
        return not all(np.array_equal(self._seen(t), seen) for t, seen in samples)

    def _seen(self, t: Array) -> Array:
        """Return all that depends on time at these times, and the kicks near the start."""
        equation = self._equation
        signals = equation.between_kicks.signals(t)
        if not equation.traits.kicks:
            return signals
        near = equation.kicks.between(self._start.t - self._period, self._start.t + self._period)
        return np.append(signals, equation.kicks.weights(near))

    def _pays(self, times: Array) -> bool:
        """Return whether a propagator has fewer steps of a column to take than the plain run.

        Each output costs a step, unless its time within the period is that of another.
        """
        (columns, dim), span = self._start.x.shape, times[-1] - times[0]
        plain = columns * (_USUAL_STEPS * abs(span) / self._period + len(times))
        if dim > _LARGEST or plain <= 2 * dim * _USUAL_STEPS:
            return False
        rests = len(np.unique(self._folded(times, math.copysign(1, span))[1]))
        return bool(plain > dim * (2 * _USUAL_STEPS + rests))

    def _by_powers(self, goal: Goal, at: Position) -> Iterator[Leg]:
        """Go to the times beyond `at`, which all lie on one side of the start."""
        times = goal.times[(goal.times - at.t) * (goal.times[-1] - at.t) > 0]
        sign = math.copysign(1, times[-1] - self._start.t)
        tol = goal.share * (self._options.tol or DEFAULT_TOL)
        turns, rests = self._folded(times, sign)
        most, self._work = max(int(turns.max()), 1), at
        cycle = yield from self._cycle(at, sign, _WHOLE * tol / most)
        growth = self._amplification(cycle, most)
        expected = growth * ((cycle.peak or 1) if rests.any() else 1)
        if most * expected * cycle.end.error > _WHOLE * tol and expected > 1:
            cycle = yield from self._cycle(at, sign, _WHOLE * tol / most / expected)
            # Norms of powers overstate the error of a matrix far from normal, and a plain run may
            # not.
            is_lost = most * expected * cycle.end.error > tol
            if is_lost and most * cycle.end.steps < _AFFORDABLE:
                yield from self._plain.legs(goal, at._replace(maps=self._work.maps))
                return
        looks = spread_over(self._start.t, self._start.t + sign * self._period, _USUAL_STEPS)
        size = float(np.abs(self._equation.between_kicks.signals(looks)).sum(axis=0).max())
        count = most_frames(self._equation, at.x)
        for first in range(0, len(times), count):
            some = slice(first, first + count)
            frames = self._powers(cycle, turns[some], self._start.x)
            stops = self._start.t + sign * rests[some]
            if self._equation.traits.kicks:  # A late time has more rounding than the first kicks.
                slips = SLIP * np.maximum(np.abs(times[some]), abs(self._start.t))
                stops = np.where(rests[some], self._equation.kicks.snapped(stops, slips), stops)
            added, gain = yield from self._onward(at, frames, stops, cycle, sign, _PARTIAL * tol)
            t, n = float(times[some][-1]), int(turns[some].max())
            errors = added.plus(
                account(
                    truncation=0.0,  # The products are exact, but inherit the error of U(T).
                    unresolved=0.0,
                    # Each product with U(T) rounds, and so does the time beyond the whole periods.
                    roundings=n * math.sqrt(at.x.shape[1]) + abs(t) * size,
                    latest=abs(t),
                    variation=0.0,
                    inherited=_terms_of(cycle.end).times(n),
                    amplification=gain * growth,
                )
            )
            earlier = gain * growth * self._start.error
            at = self._work._replace(t=t, x=frames[-1], error=max(errors.total + earlier, at.error))
            at = at._replace(
                terms=errors.times(1 / (gain * growth)), growth=math.log(gain * growth)
            )
            yield Leg(
                frames, at, Pace(len(frames) / (len(times) - first), self._period, "accuracy")
            )

    def _legs(self, x: Array, times: Array, tol: float) -> Iterator[Leg]:
        """Make a plain run, and count its work."""
        start, before = Position(times[0], x), self._work
        for leg in self._within(start, tol).legs(Goal(times, 1.0, self._period), start):
            at = leg.position
            self._work = at._replace(steps=before.steps + at.steps, maps=before.maps + at.maps)
            yield leg

    def _cycle(self, at: Position, sign: float, tol: float) -> Generator[Leg, None, Cycle]:
        if (known := self._cycles.get(sign)) and known.asked <= tol:
            return known
        tol /= _HEADROOM if known else 1
        first, last = self._start.t, self._start.t + sign * self._period
        identity, peak = np.eye(at.x.shape[1], dtype=complex), None
        for leg in self._legs(identity, np.array([first, last]), tol):
            yield leg.unseen(at)
        if (end := leg.position).growth:
            peak = 1.0
            for leg in self._legs(identity, np.linspace(first, last, _USUAL_STEPS + 1), _ROUGH):
                peak = max(peak, _largest_norm(leg.frames))
                yield leg.unseen(at)
        traits = self._equation.traits
        looks = telling_times(traits, first, last, self._options) if traits.opaque else ()
        samples = [(t, self._seen(t)) for t in looks]
        self._cycles[sign] = Cycle([self._kept_unitary(end.x)], end, tol, peak, samples)
        return self._cycles[sign]

    def _kept_unitary(self, u: Array) -> Array:
        """Squaring doubles the rounding in the norm as well."""
        return polished(u) if self._equation.growth.is_unitary else u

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
        """Return the largest ‖Uʲ‖·‖Uⁿ⁻ʲ‖: what the error of one of n periods can grow to."""
        if cycle.peak is None:
            return 1.0
        some = np.linspace(0, turns, _POWERS).round().astype(np.int64)
        powers = self._powers(cycle, some, np.eye(len(cycle.end.x), dtype=complex))
        norms = np.maximum.accumulate(np.linalg.norm(powers, 2, axis=(1, 2)))
        return float((norms * norms[::-1]).max())

    def _folded(self, times: Array, sign: float) -> tuple[Array, Array]:
        """Return the whole periods up to each time, and the time beyond them."""
        elapsed = sign * (times - self._start.t)
        slip = SLIP * np.maximum(np.abs(times), abs(self._start.t))
        turns = np.floor((elapsed + slip) / self._period)
        if turns.max() > 1 / SLIP:
            raise ValueError(f"period: {turns.max():.3g} of them are too many for double precision")
        rest = elapsed - turns * self._period
        return turns.astype(np.int64), np.where(rest > slip, rest, 0)

    def _onward(
        self, at: Position, frames: Array, ends: Array, cycle: Cycle, sign: float, tol: float
    ) -> Generator[Leg, None, tuple[ErrorTerms, float]]:
        """Move each frame from the start to its time within the first period, in place.

        Return the error that this adds, and the factor by which it can raise that of the frames.
        """
        stops, which = np.unique(np.append(self._start.t, ends), return_inverse=True)
        stops, which = (stops, which[1:]) if sign > 0 else (stops[::-1], len(stops) - 1 - which[1:])
        dim, moving = frames.shape[2], np.flatnonzero(which)
        if not len(moving):
            return NO_ERROR, 1.0
        # Under gain only the whole propagator shows what an error can grow to.
        is_whole = len(moving) * frames.shape[1] > dim or cycle.peak is not None
        x = np.eye(dim, dtype=complex) if is_whole else frames[moving].reshape(-1, dim)
        largest = np.linalg.norm(frames, 2, axis=(1, 2)).max() if is_whole else spectral(x)
        size, passed, gain = max(float(largest) / self._norm.spectral, 1), 1, 1.0
        for leg in self._legs(x, stops.copy(), tol / size):
            some = np.flatnonzero((which >= passed) & (which < passed + len(leg.frames)))
            if is_whole:
                frames[some] = frames[some] @ leg.frames[which[some] - passed]
            else:
                stack = leg.frames.reshape(len(leg.frames), len(moving), *frames.shape[1:])
                frames[some] = stack[which[some] - passed, moving.searchsorted(some)]
            if cycle.peak is not None:
                gain = max(gain, _largest_norm(leg.frames))
            passed += len(leg.frames)
            yield leg.unseen(at)
        return _terms_of(leg.position).times(size), gain


def _largest_norm(frames: Array) -> float:
    return float(spectral(frames).max()) if len(frames) else 0.0


def _terms_of(end: Position) -> ErrorTerms:
    """Return the terms of a run's error, raised in proportion if the flow has amplified them."""
    return end.terms.times(end.error / (end.terms.total or 1))
