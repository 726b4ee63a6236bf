"""Runs with instantaneous kicks: a wrapper that calls the other drivers between them.

The weights of a kicked equation cannot be evaluated, so no other driver can run it by mistake. They
get the equation `between_kicks`. The motion from one kick to the next is called a *flight*. Under a
constant H that is cheap to diagonalise, such as a rotor's, a flight is one exact step, taken here.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.equation import Equation
from qcm.equations.kicks import Schedule
from qcm.equations.spaces import ErrorNorm, Kets
from qcm.linalg.products.exact import Eigenphases, KickMaps, Map, eigenphases, most_kept
from qcm.methods.exponential import CF5_6
from qcm.stepping import constant
from qcm.stepping.accounting import NO_ERROR, ErrorTerms, account
from qcm.stepping.attempt import OVERFLOW
from qcm.stepping.budget import allowance_for
from qcm.stepping.flow import most_frames
from qcm.stepping.kicked_gain import AmplifiedError, may_amplify
from qcm.stepping.legs import Driver, Goal, Leg, Pace, Position, RecordedSteps, Work
from qcm.stepping.options import Options
from qcm.stepping.periodic import PeriodicSteps
from qcm.stepping.problem import Problem, prepare

_KEPT = 16  # problems with one equation
_LEG = 0.2  # seconds
_AIM = 0.3  # of the allowance: an amplified error does not follow the tolerance closely
_TIGHTEST = 1e-14  # Below this tolerance, rounding sets the error of a flight.
_KICK = Work("kick", "exact", 0, 1)


class Route(NamedTuple):
    """The times at which a run stops, for an output or for a kick. The first is where it is."""

    times: Array
    is_output: Array
    kicks: Array  # the number in the schedule of the kick at each time, or −1
    weights: Array  # (times, operators) of those kicks; backwards, of their inverses

    @classmethod
    def of(cls, schedule: Schedule, t: float, times: Array) -> "Route":
        """A kick moves onto the earliest of the given times that differs from it by rounding."""
        last = times.item(-1)
        sign, some = 1 if last > t else -1, schedule.between(t, last)
        stops = np.append(t, times[sign * (times - t) > 0])[::sign]
        nearest = stops[stops.searchsorted(schedule.opens[some])]
        moved = np.where(nearest <= schedule.closes[some], nearest, schedule.times[some])
        every = np.union1d(stops, moved)
        kicks, places = np.full(len(every), -1), every.searchsorted(moved)
        table = schedule.weights(some)
        weights, is_output = np.zeros((len(every), table.shape[1])), np.zeros(len(every), bool)
        kicks[places], weights[places] = np.arange(some.start, some.stop), sign * table
        is_output[every.searchsorted(stops)] = stops != t
        return cls(*(each[::sign] for each in (every, is_output, kicks, weights)))

    @property
    def is_forward(self) -> bool:
        return bool(self.times[-1] > self.times[0])


def is_kick(record: RecordedSteps) -> bool:
    """Only the record of a kick has the equation with its kicks."""
    return bool(record.equation.traits.kicks)


class KickedSteps:
    """The driver for one run. `flights` is the problem of the equation between the kicks."""

    def __init__(
        self, equation: Equation, flights: Problem, space: Kets, start: Position, norm: ErrorNorm
    ) -> None:
        self._equation, self._flights, self._schedule = equation, flights, equation.kicks
        self._space, self._start, self._norm = space, start, norm
        self._tol, self._maps = flights.options.tol, KickMaps(equation.operators, norm.frobenius)
        self._amplified: AmplifiedError | None = None

    @cached_property
    def _driver(self) -> Driver:
        return self._flights.driver(self._space, self._start, self._norm)

    @cached_property
    def _exact(self) -> Eigenphases | None:
        equation = self._flights.equation
        if not (self._tol and constant.may_serve(equation, self._flights.options)):
            return None
        self._space.notice(equation, weights := equation.weights(np.array([self._start.t])))
        return eigenphases(equation.operators, weights[:, 0], self._norm.frobenius)

    @cached_property
    def _flight(self) -> Callable[[float], Map]:
        assert self._exact is not None
        return lru_cache(most_kept(self._equation.dim))(self._exact)

    def legs(self, goal: Goal, at: Position) -> Iterator[Leg]:
        if at.t == goal.times[-1]:
            return iter(())
        route = Route.of(self._schedule, at.t, goal.times)
        self._space.notice(self._equation, route.weights.T)
        allowance = allowance_for(goal, at, self._tol) if self._tol else 0.0
        if self._tol and may_amplify(self._flights, route.times, route.weights):
            return self._settled(at, self._under_gain(route, goal, at, allowance))
        length = abs(route.times[-1] - at.t)
        if self._exact and 2 * EPS * self._exact.level_error * length < allowance:
            return self._exactly(route, at)
        fly = partial(self._fly, goal, at.error + allowance)
        return self._settled(at, self._alternately(route, at, fly, self._kick, route.kicks >= 0))

    def _rounding(self, roundings: float) -> ErrorTerms:
        """Exact exponentials have no other error, and the times of the kicks are exact as given."""
        return account(
            truncation=0.0,
            unresolved=0.0,
            roundings=roundings * self._norm.frobenius / self._norm.spectral,
            latest=0.0,
            variation=0.0,
            inherited=NO_ERROR,
            amplification=self._norm.over_frobenius,
        )

    def _exactly(self, route: Route, at: Position) -> Iterator[Leg]:
        """Take each flight as one step. This loop is all that Python does for a kick."""
        flight, kick, times = self._flight, self._maps.of, route.times.tolist()
        is_forward, is_output = route.is_forward, route.is_output.tolist()
        # Forwards a kick ends a flight, and backwards its inverse begins one.
        kicks = list(map(tuple, route.weights.tolist()))[is_forward:]
        most, x, done = most_frames(self._equation, at.x), at.x, 0
        while done < len(times) - 1:
            frames = np.empty(
                (min(most, sum(is_output[done + 1 : done + 1 + most])), *x.shape), complex
            )
            first, count, roundings, deadline = done, 0, 0.0, time.perf_counter() + _LEG
            while done < min(first + most, len(times) - 1):
                maps = flight(times[done + 1] - times[done]), kick(kicks[done])
                for apply in maps if is_forward else maps[::-1]:
                    x, added = apply(x)
                    roundings += added
                done += 1
                if is_output[done]:
                    frames[count], count = x, count + 1
                if time.perf_counter() > deadline:
                    break
            work = Work("eigenbasis", "exact flights", done - first, 2 * (done - first))
            at = at.advanced(times[done], x, self._rounding(roundings), work)
            pace = Pace((done - first) / (len(times) - 1 - first), 0.0, "coefficients")
            yield Leg(frames[:count], at, pace)

    def _alternately(
        self,
        route: Route,
        at: Position,
        fly: Callable[[Array, Position, float], Iterator[Leg]],
        kick: Callable[[Array, Position], Position],
        is_end: Array,
    ) -> Iterator[Leg]:
        """Make the flights, which end at the times that `is_end` marks, and the kicks between."""
        times, is_forward = route.times, route.is_forward
        ends = np.union1d(np.flatnonzero(is_end), [0, len(times) - 1]).tolist()
        for done, (first, last) in enumerate(pairwise(ends)):
            # The part of the work that is left goes half by time, and half by the flights' number.
            part = (times[last] - at.t) / (times[-1] - at.t) / 2 + 0.5 / (len(ends) - 1 - done)
            if not is_forward and route.kicks[first] >= 0:
                at = kick(route.weights[first], at)
                yield self._kick_leg(route, first, at, at.x[None][:0])
            is_kicked = is_forward and route.kicks[last] >= 0
            wanted = route.is_output[first + 1 : last + 1].copy()
            wanted[-1] &= not is_kicked
            for leg in fly(times[first : last + 1].copy(), at, part):
                at, count = leg.position, len(leg.frames)
                frames, wanted = leg.frames[wanted[:count]], wanted[count:]
                pace = leg.pace._replace(progress=leg.pace.progress * part)
                yield leg._replace(frames=frames, pace=pace)
            if is_kicked:
                at = kick(route.weights[last], at)
                yield self._kick_leg(route, last, at, at.x[None][: int(route.is_output[last])])

    def _fly(
        self, goal: Goal, most: float, times: Array, at: Position, part: float
    ) -> Iterator[Leg]:
        """`most` is the error that the run may have at its end."""
        share = (at.error + (most - at.error) * part) / (self._tol or 1)
        return self._driver.legs(Goal(times, share, goal.span), at)

    def _kick(self, weights: Array, at: Position) -> Position:
        with np.errstate(over="ignore", invalid="ignore"):
            x, roundings = self._maps.of(tuple(weights.tolist()))(at.x)
        if not np.isfinite(x).all():
            raise ValueError(f"the state overflows in the kick at t = {at.t:.9g}")
        return at.advanced(at.t, x, self._rounding(roundings) if self._tol else NO_ERROR, _KICK)

    def _kick_leg(self, route: Route, node: int, at: Position, frames: Array) -> Leg:
        """Its record, for a gradient, is one exact step across the time at which the kick opens."""
        opens = self._schedule.opens[route.kicks[node]]
        points = np.array([np.nextafter(opens, -np.inf), opens])[:: 1 if route.is_forward else -1]
        record = RecordedSteps(self._equation, CF5_6, points, np.ones(1, np.intp), "exact", {})
        return Leg(frames, at, Pace(0.0, 0.0, "coefficients"), record)

    def _settled(self, at: Position, legs: Iterator[Leg]) -> Iterator[Leg]:
        """Hide each position that is at the time of a kick, but on its earlier side.

        A checkpoint stores only the time, so a run that resumed from there would lose the kick.
        """
        had, waiting = self._schedule.passed(at.t), list[Array]()
        for leg in legs:
            if leg.steps and is_kick(leg.steps):
                had = self._schedule.passed(leg.steps.points[-1])
            waiting.append(leg.frames)
            if self._schedule.passed(leg.position.t) == had:
                at, frames = leg.position, np.concatenate(waiting) if waiting[1:] else leg.frames
                waiting = []
                yield leg._replace(frames=frames)
            else:
                yield leg.unseen(at)._replace(steps=leg.steps)

    def _under_gain(
        self, route: Route, goal: Goal, at: Position, allowance: float
    ) -> Iterator[Leg]:
        """Follow the propagator of each flight and kick, which shows how the errors grow.

        Where the flights have a truncation error, a hidden run first finds what tolerance they
        need.
        """
        tol, known = allowance, self._amplified
        if known is None or known.error != at.error:
            known = AmplifiedError.of_size(at.error, at.x.shape[1])
        for is_trial in (True, False)[self._flights.equation.is_constant :]:
            self._amplified = known
            problem = Problem(self._flights.equation, replace(self._flights.options, tol=tol))
            fly = partial(self._fly_whole, problem, goal)
            for leg in self._alternately(
                route, at, fly, self._kick_whole, route.is_output | (route.kicks >= 0)
            ):
                yield leg.unseen(at) if is_trial else leg
            if (added := leg.position.error - at.error) > _AIM * allowance:
                tol = max(tol * _AIM**2 * allowance / added, _TIGHTEST)

    def _fly_whole(
        self, problem: Problem, goal: Goal, times: Array, at: Position, part: float
    ) -> Iterator[Leg]:
        start = Position(at.t, np.eye(at.x.shape[1], dtype=complex))
        driver = problem.driver(self._space, start, self._space.error_norm(start.x))
        share = part * abs(goal.times[-1] - at.t) / goal.span
        for leg in driver.legs(Goal(times, share, goal.span), start):
            yield leg.unseen(at)._replace(steps=leg.steps)
        end = leg.position
        at = self._moved(at, end, Work(*end.leader(), end.steps, end.maps))
        yield Leg(at.x[None], at, leg.pace)

    def _kick_whole(self, weights: Array, at: Position) -> Position:
        end = self._kick(weights, Position(at.t, np.eye(at.x.shape[1], dtype=complex)))
        return self._moved(at, end._replace(error=end.error * max(np.abs(end.x).max(), 1)), _KICK)

    def _moved(self, at: Position, whole: Position, work: Work) -> Position:
        """Apply the propagator that a run from the identity has found."""
        assert self._amplified is not None
        if not np.abs(x := at.x @ whole.x).max() < OVERFLOW:
            raise ValueError(f"the state overflows before t = {whole.t:.9g}")
        added = whole.error * self._norm.relative(at.x)
        errors = whole.terms.times(added / (whole.terms.total or 1))
        self._amplified, gain = self._amplified.after(whole.x, added)
        at = at.advanced(whole.t, x, errors, work)
        return at._replace(error=self._amplified.error, growth=at.growth + gain)


class KickedProblem(Problem):
    short_runs = None  # The points of a sweep each get a run of their own.

    def driver(self, space: Kets, start: Position, norm: ErrorNorm, fewest_legs: int = 1) -> Driver:
        equation, options = self.equation, self.options
        plain = replace(options, period=None)
        driver = KickedSteps(equation, prepare(equation.between_kicks, plain), space, start, norm)
        if not options.period:
            return driver

        def within(start: Position, tol: float) -> Driver:
            problem = KickedProblem(equation, replace(plain, tol=options.tol and tol))
            return problem.driver(space, start, space.error_norm(start.x))

        return PeriodicSteps(equation, options, start, norm, driver, within)


def problem_for(equation: Equation, options: Options) -> Problem:
    """As `prepare`, for an equation that may have kicks."""
    if not equation.traits.kicks:
        return prepare(equation, options)
    return equation.kept(Problem, options.key(), partial(KickedProblem, equation, options), _KEPT)
