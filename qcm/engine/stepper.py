"""A state on its way through time."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from qcm.arrays import Array, real_number, require_memory
from qcm.engine.forecast import Forecast
from qcm.engine.grid_error import SAMPLES
from qcm.engine.monitor import Alarms, Drift, TraceDrift
from qcm.equations.density import hermitian_parts
from qcm.equations.operands import common_dims, dims_of, is_complex
from qcm.equations.system import System
from qcm.linalg.kernels.threads import reserving_cores
from qcm.linalg.matrices.norms import frobenius
from qcm.models.general import LinearSystem, as_model
from qcm.models.lindblad import Lindblad
from qcm.models.particle import Particle
from qcm.schemes.quadrature import Quadrature
from qcm.schemes.scheme import Scheme
from qcm.stepping.adaptive import AdaptiveSteps
from qcm.stepping.fixed import FixedSteps
from qcm.stepping.flow import Flow, Leg, Position, spread_over
from qcm.stepping.landmarks import telling_times
from qcm.stepping.local_error import Scale
from qcm.stepping.options import DEFAULT_DRIFT_LIMIT, Options
from qcm.stepping.periodic import PeriodicSteps, check_period

_COMPLEX = 1e-7  # of the state: a smaller imaginary part may be what is left of terms that cancel


def refuse_backward(first: float, last: float) -> None:
    if last < first:
        raise ValueError(
            "times: a master equation runs only forwards, since backwards it amplifies every "
            f"error and ρ does not stay positive; got t = {last:.15g} after {first:.15g}"
        )


class Stepper:
    """Turns times into legs, and the states of a leg into the user's basis and shape."""

    def __init__(
        self, model: Any, state: Any, t0: float, options: Options, system: System | None = None
    ) -> None:
        """`system` takes the place of the model's own."""
        self.model, self.options = as_model(model), options
        self.dims = common_dims(getattr(self.model, "dims", None), dims_of(state), "state")
        self.initial = self.model._state(state)
        require_memory(128.0 * self.initial.size, "the work space", "propagate fewer columns")
        self._system = system = system or self.model._system
        self.is_mixed = system.is_open and isinstance(self.model, Lindblad)
        x = self.frames(self.initial[None])[0]
        scale = Scale.of(x)
        if (size := np.abs(x).max()) and not 1e-120 < size < 1e120:
            raise ValueError(f"state: expected a size from 1e-120 to 1e120, got {size:g}")
        self.drift: Drift | TraceDrift = (
            TraceDrift(x, system.levels, scale.spectral)
            if system.is_open
            else Drift(x, system.form, scale.spectral)
        )
        self.position = Position(t0, system.basis(x) if system.basis else x)
        self.is_real = isinstance(self.model, LinearSystem) and not is_complex(state)
        self._flow = flow = Flow(system, len(x), options.quadrature)
        flow.fewest_legs = SAMPLES if isinstance(self.model, Particle) else 1
        self._forecast, flow.realness.holds = Forecast(), self.is_real
        fixed = options.dt is not None
        self._steps = FixedSteps(flow, options) if fixed else AdaptiveSteps(flow, options, scale)
        self._first_span = self._travelled = 0.0
        self._norm, self._dropped = (
            scale.spectral,
            0.0,
        )  # an imaginary part that a real result lacks
        self._start, self._checked = t0, [t0, t0]  # the times between which H is known to repeat
        self._periodic = options.period and PeriodicSteps(flow, options, self.position, scale)
        self._is_periodic = False  # whether the latest legs were

    def through(self, times: Array) -> Iterator[Leg]:
        """The whole run through distinct times, from wherever `position` is among them."""
        if self._system.is_open:
            refuse_backward(times[0], times[-1])
        return self._legs(times, self.position.steps, 1.0, abs(times[-1] - times[0]))

    def advance(self, t: float, alarms: Alarms) -> Array:
        """One more stretch of a run whose end is not known, and the state after it.

        Each doubling of the distance may spend a part of the tolerance, and the parts sum to 1.
        """
        if self._system.is_open:
            refuse_backward(self.position.t, t)
        self._travelled += abs(t - self.position.t)
        self._first_span = self._first_span or self._travelled
        doublings = math.log2(self._travelled / self._first_span) if self._first_span else 0
        share = 1 - 0.6 / math.sqrt(1 + doublings / 2)
        for _ in self._legs(np.array([self.position.t, t]), 0, share, self._travelled):
            pass
        frames = self.to_user_basis(self.position.x[None])
        if alarms.watches_drift and self.drift.may_exceed(frames[0], self.options.drift_limit):
            alarms.check_drift(np.array([t]), self.drift(frames))
        if alarms.watches_growth:
            alarms.check_growth(np.array([t]), self.shaped(frames))
        state = self.shaped(frames)[0].copy()
        alarms.check_error(self.error_estimate(), self.causes)
        return state

    def _legs(self, times: Array, done: int, share: float, span: float) -> Iterator[Leg]:
        """Input is checked at once; steps are taken as the legs are asked for."""
        if self.is_real:
            self.is_real = all(map(self._system.is_real, self._looks(times[0], times[-1])))
        if times[0] == times[-1]:
            return iter(())
        if self._periodic:
            self._check_period(float(times[-1]))
            self._is_periodic = self._periodic.pays(times)
        if isinstance(self._steps, FixedSteps) and not self._is_periodic:
            return self._follow(self._steps.legs(times, self.position, done))
        if self.position.t == times[-1]:
            return iter(())
        if self._periodic and self._is_periodic:
            return self._follow(self._periodic.legs(times, self.position, share))
        assert isinstance(self._steps, AdaptiveSteps)
        return self._follow(self._steps.legs(times, self.position, share, span))

    def _looks(self, first: float, last: float) -> Iterator[Array]:
        """Times at which to see whether A is real."""
        yield spread_over(first, last, 32)
        if first != last and len(self._system.complex_in_a) and not self._system.varying:
            yield from telling_times(self._system.traits, first, last, self.options)

    def _check_period(self, t: float) -> None:
        low, high = self._checked
        if not low <= t <= high:
            known = abs((high if t > high else low) - self._start)
            check_period(self._system, self._start, t, self.options, known)
            self._checked = [min(low, t), max(high, t)]

    def _follow(self, legs: Iterator[Leg]) -> Iterator[Leg]:
        while True:
            started = time.perf_counter()
            with reserving_cores(self.position.x, not self._system.needs_blas):
                if (leg := next(legs, None)) is None:
                    return
            self._forecast.add(time.perf_counter() - started, leg.pace)
            self.position = leg.position
            yield leg
            del leg  # Its frames must not outlive their use: a state can be large.

    def frames(self, states: Array) -> Array:
        """The inverse of `shaped`, as a copy."""
        return np.array(states.reshape(len(states), self._system.dim, -1).mT, complex, order="C")

    def to_user_basis(self, frames: Array) -> Array:
        if self.is_mixed:  # The true ρ is Hermitian, so this takes off nothing but error.
            return hermitian_parts(frames.reshape(-1, *self.initial.shape)).reshape(frames.shape)
        return self._system.basis(frames) if self._system.basis else frames

    def shaped(self, frames: Array) -> Array:
        """Frames (n, columns, dim) in the user's basis, as n states shaped like the first."""
        if self.is_real:
            # While A is real, an imaginary part is only the error of the complex maps.
            dropped = 0.0 if self._flow.realness.holds else frobenius(frames.imag + 0j).max()
            self._dropped = max(self._dropped, float(dropped) / self._norm)
            if dropped > _COMPLEX * frobenius(frames).max():
                raise ValueError(
                    f"A turns complex before t = {self.position.t:.9g}, though it seemed real: "
                    "pass a complex state"
                )
            frames = frames.real
        return frames.transpose(0, 2, 1).reshape(len(frames), *self.initial.shape)

    def error_estimate(self) -> float | None:
        return None if self.options.tol is None else max(self.position.error, self._dropped)

    def causes(self) -> tuple[str, bool]:
        if self._dropped > self.position.error:
            return "imaginary", False
        if self._periodic and self._is_periodic:
            return self._periodic.causes()
        assert isinstance(self._steps, AdaptiveSteps)
        return self._steps.causes(self.position)

    def stats(self, seconds: float) -> dict[str, Any]:
        at, choice = self.position, self.options.method
        method = at.method or (choice if isinstance(choice, str) else choice.name)
        work = {"steps": at.steps, "maps": at.maps, "seconds": seconds}
        return {"method": method, "solver": at.solver or "none", **work}


class Propagator:
    """A stepper that moves a state to one time after another, forwards or backwards.

    The arguments are those of `propagate`; `t0` is the time of `state`. With `tol`, the error stays
    within `tol` however far the run goes. Where the times are known, `propagate` is faster.
    A `Lindblad` model goes only forwards.
    """

    def __init__(
        self,
        model: Any,
        state: Any,
        t0: float = 0.0,
        *,
        method: str | Scheme = "auto",
        tol: float | None = None,
        dt: float | None = None,
        max_step: float | None = None,
        breakpoints: Any = (),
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
        return self._stepper.advance(self.t, self._alarms)

    @property
    def error_estimate(self) -> float | None:
        """The estimated error of `state`, relative to the norm of the first; None with `dt`."""
        return self._stepper.error_estimate()

    @property
    def stats(self) -> dict[str, Any]:
        """The work so far, as in `Result.stats`."""
        return self._stepper.stats(self._seconds)
