"""`Stepper`, which joins a model and a state to a driver, and its public form `Propagator`."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcm.arrays import Array, real_number, require_memory
from qcm.engine.forecast import Forecast
from qcm.engine.grid_error import SAMPLES
from qcm.engine.monitor import Alarms
from qcm.equations.equation import Equation, Variations
from qcm.equations.operands import common_dims, dims_of
from qcm.equations.spaces import ErrorNorm, widened
from qcm.linalg.kernels.threads import reserving_cores
from qcm.models.base import Model
from qcm.models.general import as_model
from qcm.models.particle import Particle
from qcm.schemes.quadrature import Quadrature
from qcm.schemes.scheme import Scheme
from qcm.stepping.kicked import problem_for
from qcm.stepping.legs import HARMLESS_GROWTH, Goal, Leg, Position
from qcm.stepping.options import DEFAULT_DRIFT_LIMIT, Options
from qcm.stepping.problem import Problem
from qcm.stepping.times import spread_over, telling_times

_SAMPLE_TIMES = 32  # at which A = −iH is checked for being real


class Stepper:
    """Turns times into legs, and the states of a leg into the user's basis and shape.

    It evolves only the `rows` that the state can reach, so `position` and the legs have those
    alone.
    """

    problem: Problem  # once `engage` has been called

    def __init__(self, model: object, state: object, t0: float, options: Options) -> None:
        self.model, self.options = as_model(model), options
        self.dims = common_dims(getattr(self.model, "dims", None), dims_of(state), "state")
        self.initial = self.model._state(state)
        require_memory(128.0 * self.initial.size, "the work space", "propagate fewer columns")
        self._dim = (equation := self.model._system).dim
        if options.method != "auto" or options.quadrature:
            problem_for(equation, options)  # A method that cannot serve is refused now.
        self.space = space = self.model._space(state)
        self.first_frame = x = self.frames(self.initial[None])[0]
        if not 1e-200 < np.vdot(x, x).real < 1e200:
            _check_size(x)
        self.norm = self.inner_norm = space.error_norm(x)
        self.drift = space.drift_from(x, self.norm)
        self.position = Position(t0, space.to_equation(x))
        self.rows: Array | None = None  # None stands for all of them.
        self._equation: Equation | None = None  # on the whole space, once there is a problem
        self._t0, self._forecast = t0, Forecast()
        self._first_span = self._travelled = 0.0

    def engage(self, last: float, variations: Variations | None = None) -> Problem:
        """Return the problem for the way to `last`, and have a driver ready for it.

        Functions are traced anew each time, since what they refer to may have changed. Fixed steps
        take the model as it is written.
        """
        equation, options, at = self.model._system, self.options, self.position
        if options.tol and at.t != last:
            equation = equation.traced(self._t0 if options.period else at.t, last)
        if equation is self._equation:
            return self.problem
        whole, rows = equation, None
        equation, x = equation.with_variations(variations), self.in_whole_space(at.x)
        is_grid = isinstance(self.model, Particle)
        if options.tol and options.method == "auto" and not is_grid:
            equation, rows = equation.restricted(x)
        self.problem, self._equation, self.rows = problem_for(equation, options), whole, rows
        if rows is None:
            self.position = at if x is at.x else at._replace(x=x)
            self.inner_space, self.inner_norm = self.space, self.norm
        else:
            self.position = at._replace(x=x.take(rows, axis=1))
            self.inner_space = self.space.on_rows(rows)
            self.inner_norm = ErrorNorm(*self.norm[:2], self.inner_space.starts)
        inner = self.inner_space, self.position, self.inner_norm
        self._driver = self.problem.driver(*inner, fewest_legs=SAMPLES if is_grid else 1)
        return self.problem

    def switch(self, model: Model) -> None:
        """Go on under another model of the same kind and size, with the error so far."""
        self.model = model

    def go_on_from(self, position: Position) -> None:
        """Continue from a position in the whole space, which an earlier run of this has reached."""
        x = position.x if self.rows is None else position.x.take(self.rows, axis=1)
        self.position = position._replace(x=x)

    def in_whole_space(self, frames: Array) -> Array:
        return frames if self.rows is None else widened(frames, self.rows, self._dim)

    def to_user(self, frames: Array) -> Array:
        """Return the frames of a leg in the whole space, and in the user's basis."""
        if self.rows is None:
            return self.space.to_user(frames)
        return self.space.from_rows(frames, self.rows, self._dim)

    def from_user(self, adjoints: Array) -> Array:
        """Apply the adjoint of `to_user`."""
        adjoints = self.space.to_user(adjoints)  # That map is its own adjoint.
        return adjoints if self.rows is None else adjoints.take(self.rows, axis=-1)

    def through(self, times: Array) -> Iterator[Leg]:
        """Make the whole run through distinct times, from wherever `position` is among them."""
        if self._equation is None:
            self.engage(times.item(-1))
        span = abs(times.item(-1) - times.item(0))
        return self._legs(Goal(times, 1.0, span, self.position.steps))

    def further(self, times: Array) -> Iterator[Leg]:
        """Make one more stretch, through these times, of a run whose end is not known.

        Each doubling of the distance may spend a part of the tolerance, and the parts sum to 1.
        """
        travelled = self._travelled + abs((t := times.item(-1)) - self.position.t)
        first_span = self._first_span or travelled
        doublings = math.log2(travelled / first_span) if first_span else 0
        share = 1 - 0.6 / math.sqrt(1 + doublings / 2)
        self.engage(t)
        legs = self._legs(Goal(np.concatenate([[self.position.t], times]), share, travelled))
        self._travelled, self._first_span = travelled, first_span
        return legs

    def go_back(self, t: float, frame: Array) -> None:
        """Return to an earlier frame in the whole space. The error so far stays spent."""
        self.position, self.rows = self.position._replace(t=t, x=frame), None
        self._equation = None

    def advance(self, t: float, alarms: Alarms) -> Array:
        """Go `further` to one time, and return the state there."""
        for _ in self.further(np.array([t])):
            pass
        return self.checked_state(alarms)

    def checked_state(self, alarms: Alarms) -> Array:
        """Return a copy of the present state, and give any warnings that apply to it."""
        t, frames = self.position.t, self.to_user(self.position.x[None])
        states = self.shaped(frames)
        if alarms.watches_drift and self.drift.may_exceed(frames[0], self.options.drift_limit):
            alarms.check_drift(np.array([t]), self.drift(frames))
        if alarms.watches_growth:
            alarms.check_growth(np.array([t]), states, self.initial)
        alarms.check_error(self.error_estimate(), self.causes)
        return states[0].copy()

    def _legs(self, goal: Goal) -> Iterator[Leg]:
        """Input is checked at once, and steps are taken as the legs are asked for."""
        first, last = goal.times.item(0), goal.times.item(-1)
        self.space.admit(self.problem.equation, first, last, self._sample_times)
        if self.position.t == last:
            return iter(())
        return self._follow(self._driver.legs(goal, self.position), last)

    def _sample_times(self, first: float, last: float) -> Iterator[Array]:
        yield spread_over(first, last, _SAMPLE_TIMES)
        if first != last and not (equation := self.problem.equation).varying:
            yield from telling_times(equation.traits, first, last, self.options)

    def _follow(self, legs: Iterator[Leg], last: float) -> Iterator[Leg]:
        is_sparse = not self.problem.equation.needs_blas
        while self.position.t != last:
            started = time.perf_counter()
            with reserving_cores(self.position.x, is_sparse):
                leg = next(legs)
            self._forecast.add(time.perf_counter() - started, leg.pace)
            self.position = leg.position
            yield leg
            del leg  # Its frames must not outlive their use: a state can be large.

    def frames(self, states: Array) -> Array:
        """Return a copy of some states as frames. This is the inverse of `shaped`."""
        return np.array(states.reshape(len(states), self._dim, -1).mT, complex, order="C")

    def shaped(self, frames: Array) -> Array:
        """Return frames (n, columns, dim) in the user's basis as n states shaped like the first."""
        frames = self.space.as_seen(frames, self.position.t)
        return frames.transpose(0, 2, 1).reshape(len(frames), *self.initial.shape)

    def error_estimate(self) -> float | None:
        if self.options.tol is None:
            return None
        return max(self.position.error, self.space.dropped / self.norm.spectral)

    def causes(self) -> tuple[str, bool]:
        """Return the largest source of the error so far, and whether the flow has amplified it."""
        at = self.position
        if self.space.dropped / self.norm.spectral > at.error:
            return "imaginary", False
        has_grown = at.error > 2 * at.terms.total or self.inner_norm.relative(at.x) > 2
        return at.terms.largest(), at.growth > HARMLESS_GROWTH and has_grown

    def stats(self, seconds: float) -> dict[str, Any]:
        at, choice = self.position, self.options.method
        method, solver = at.leader()
        method = method or (choice if isinstance(choice, str) else choice.name)
        work = {"steps": at.steps, "maps": at.maps, "seconds": seconds, "rows": at.x.shape[1]}
        return {"method": method, "solver": solver or "none", **work}


def _check_size(x: Array) -> None:
    """Refuse a state whose square would overflow or vanish."""
    if (size := np.abs(x).max()) and not 1e-120 < size < 1e120:
        raise ValueError(f"state: expected a size from 1e-120 to 1e120, got {size:g}")


class Propagator:
    """A stepper that moves a state to one time after another, forwards or backwards.

    The arguments are those of `propagate`; `t0` is the time of `state`. With `tol`, the error stays
    within `tol` however far the run goes. Where the times are known, `propagate` is faster.
    A `Lindblad` model goes only forwards.
    """

    def __init__(
        self,
        model: object,
        state: object,
        t0: float = 0.0,
        *,
        method: str | Scheme = "auto",
        tol: float | None = None,
        dt: float | None = None,
        max_step: float | None = None,
        breakpoints: ArrayLike = (),
        quadrature: Quadrature | None = None,
        drift_limit: float = DEFAULT_DRIFT_LIMIT,
        resolution: float | None = None,
        period: float | None = None,
    ) -> None:
        options = Options(
            method, tol, dt, max_step, breakpoints, quadrature, drift_limit, resolution, period
        )
        self._stepper = Stepper(model, state, real_number(t0, "t0"), options)
        self._alarms = Alarms(options, self._stepper.model)
        self._seconds = 0.0

    def advance(self, t: float) -> Array:
        """Move to time t, and return a copy of the state there."""
        started = time.perf_counter()
        state = self._stepper.advance(real_number(t, "t"), self._alarms)
        self._seconds += time.perf_counter() - started
        return state

    @property
    def t(self) -> float:
        """The present time."""
        return self._stepper.position.t

    @property
    def state(self) -> Array:
        """A copy of the present state, shaped like the first."""
        return self._stepper.checked_state(self._alarms)

    @property
    def error_estimate(self) -> float | None:
        """The estimated error of `state`, relative to the norm of the first; None with `dt`."""
        return self._stepper.error_estimate()

    @property
    def stats(self) -> dict[str, Any]:
        """The work so far, as in `Result.stats`."""
        return self._stepper.stats(self._seconds)
