"""Stepping through times that are asked for one by one, but turn out to be evenly spaced.

For a small system, a call to the engine costs far more than its steps do. So once the spacing
repeats, the states at the next few times are computed together. Each is handed out only if that
time is then asked for, and if nothing that the model's functions refer to has changed meanwhile.
"""

from typing import Any

import numpy as np

from qcm.arrays import EPS, Array
from qcm.coefficients.traced import Tracer
from qcm.engine.monitor import Alarms
from qcm.engine.stepper import Stepper
from qcm.equations.traced_operators import Composite
from qcm.models.base import Model

_LARGEST = 256  # entries of a state: for more, the steps cost more than the call
_MOST_MAPS = 4096  # exponentials or solves, which may be wasted on times that never come
_MOST_TIMES = 128
_GROWTH = 12  # times as many as have been seen, from which the spacing is known well enough
_SLIP = 64 * EPS  # of a time: one that is this close to the expected time is a rounding of it
_HARMLESS = 0.01  # of tol, which the state may move by in that slip; it does not add up


class LookAhead:
    """Advances the `Stepper` of a `Generator`. The stepper may then be ahead of the time `t`."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._alarms = stepper, Alarms(stepper.options, stepper.model)
        self.t = self._anchor = stepper.position.t
        self._count = 0  # of equal steps from the anchor to t
        self._maps = 0.0  # in each of the latest of them
        self._ahead: list[tuple[float, Array, Array]] = []  # (time, state, frame), the next last
        self._given: tuple[float, Array, Array] | None = None  # the one that was handed out for t
        self._may_look = stepper.initial.size <= _LARGEST and not stepper.options.period

    def switch(self, model: Model) -> None:
        self._come_back()
        self._stepper.switch(model)
        self._anchor, self._count = self.t, 0

    def advance(self, t: float) -> Array:
        """Return the state at the time t, which the caller must not change."""
        if not self._ahead and self._may_look and self._count and self._is_next(t):
            self._look(t)
        ahead = self._ahead
        if ahead and abs(ahead[-1][0] - t) <= self._slip and self._watch() is self._watched:
            self._given = ahead.pop()
            state = self._given[1]
            self._count += 1
        elif t == self.t and self._given:
            state = self._given[1]
        else:
            if ahead or not self._is_next(t):
                self._anchor, self._count = self.t, 0
            self._come_back()
            before = self._stepper.position.maps
            state = self._stepper.advance(t, self._alarms)
            self._maps = self._stepper.position.maps - before
            self._count += t != self.t
        self.t = t
        return state

    def _is_next(self, t: float) -> bool:
        spacing = (self.t - self._anchor) / (self._count or 1)
        return t != self.t and abs(self.t + spacing - t) <= _SLIP * max(abs(t), abs(self._anchor))

    def _come_back(self) -> None:
        if self._ahead and self._given:
            self._stepper.go_back(self._given[0], self._given[2])
        self._ahead, self._given = [], None

    def _look(self, t: float) -> None:
        stepper, seen = self._stepper, self._count + 1
        count = min(_GROWTH * seen, _MOST_TIMES, int(_MOST_MAPS / (self._maps or 1)))
        equation, written = stepper.problem.equation, stepper.model._system
        # A function that was not traced may have side effects, so it is not called in advance.
        if count < 2 or equation.varying or equation.traits.opaque or equation.growth.may_amplify:
            return
        functions = [term.function for term in written.varying] + list(written.traits.functions)
        parts = tuple(f.ingredients if isinstance(f, Composite) else f for f in functions)
        watched: Any = parts[0] if len(parts) == 1 else parts
        self._watch = Tracer(watched, object) if parts else lambda: True
        self._watched = self._watch()
        if self._watched is None:
            return
        start, tol = stepper.position, stepper.options.tol or 0.0
        times = t + (t - self._anchor) / seen * np.arange(count)
        first = stepper.in_whole_space(start.x)
        try:
            with np.errstate(all="ignore"):
                legs = [leg.frames for leg in stepper.further(times)]
                size = np.abs(stepper.problem.equation.signals(times)).sum(axis=0).max()
            frames = stepper.in_whole_space(np.concatenate(legs))
            is_sound = stepper.position.error <= (1 - _HARMLESS) * tol and not (
                self._alarms.watches_drift
                and stepper.drift.may_exceed(frames[-1], stepper.options.drift_limit)
            )
        except (ValueError, ArithmeticError, RuntimeError):
            is_sound = False
        if not is_sound:  # Single steps will meet the fault, and report it, if they get so far.
            self._may_look = False
            stepper.position = start
            stepper.go_back(start.t, first)
            return
        rounding = _SLIP * max(abs(times[-1]), abs(self._anchor))
        self._slip = float(min(rounding, _HARMLESS * tol / (size or 1)))
        self._given = self._given or (start.t, stepper.shaped(first[None])[0], first)
        self._maps = (stepper.position.maps - start.maps) / count
        states = stepper.shaped(frames)
        self._ahead = list(zip(times.tolist(), states, frames, strict=True))[::-1]
