"""The descent of `optimize`: L-BFGS-B on fixed steps, which are checked and renewed on the way."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.parameter import Parameter, revalued
from qcm.frozen import cause_of
from qcm.models.base import Model
from qcm.stepping.options import DEFAULT_TOL
from qcm.studies.adjoint import Evaluation
from qcm.studies.gradient import Course, Task

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

_MEMORY = 30  # pairs of L-BFGS: an evaluation costs far more than they do
_CHECK_EVERY = 16  # iterations; and at the first few powers of two, while the pulse takes shape
_FAR = 2.0  # in scaled units, or radians: steps that were chosen further away are renewed
_STRIDE = 3.0  # the same: a longer trial step could leap over the nearest minimum
_STEEPER = 8  # A gradient that has grown so much, as off a plateau, has outrun the curvature.
_DISAGREEMENT = 0.3  # of an iteration's gain: a larger jump in the value would upset a line search
_RESCALE = 8  # A scale that has changed by this factor is worth the loss of the curvature.
_STATIONARY = 1e-10  # of its largest possible size: a gradient that is only the error of the run
_FLAT = 1e-4  # the same, where a descent has ended: the value is then settled to its square
_WINDOW, _PROGRESS, _ROUNDING = 10, 1e-3, 1e-14  # iterations must gain this part of tol, or this
_SETBACKS, _SHRINK = 12, 4  # in a row; each shrinks the box that the descent must stay in


class Variables:
    """The free parameters as one vector."""

    def __init__(self, parameters: dict[str, Parameter]) -> None:
        self.parameters = parameters
        self._ends = np.cumsum([np.size(p.value) for p in parameters.values()])[:-1]
        self.start = self.flat({name: p.value for name, p in parameters.items()})
        self.lower, self.upper = (
            self.flat({name: p._bounds()[side] for name, p in parameters.items()})
            for side in (0, 1)
        )

    def flat(self, values: dict[str, Any]) -> Array:
        sizes = {name: np.size(p.value) for name, p in self.parameters.items()}
        return np.concatenate([np.broadcast_to(values[name], n) for name, n in sizes.items()]) + 0.0

    def named(self, x: Array) -> dict[str, Any]:
        parts = zip(self.parameters.items(), np.split(x, self._ends), strict=True)
        return {name: part.copy() if np.ndim(p.value) else part.item() for (name, p), part in parts}


class _OverstepError(Exception):
    pass


class Checked(NamedTuple):
    """A point, with steps of its own for each member of the ensemble."""

    x: Array
    courses: list[Course]
    value: float
    gradient: Array
    alarms: list[tuple[str, type[Warning]]]


class Search:
    """`best` always comes from runs at `tol`. `each` maps a function over the members."""

    def __init__(self, members: list[Model], task: Task, variables: Variables, each: Map) -> None:
        self._members, self._task, self._variables, self._each = members, task, variables, each
        self.best = self._latest = self._checked(variables.start)
        self.x = variables.start  # the iterate
        self._radius = math.inf  # of the box, in scaled units
        self._first_unit, self._stride = self._unit(self.best), _STRIDE

    def _mean(self, found: list[Evaluation]) -> tuple[float, Array]:
        slopes = [self._variables.flat(each.slopes) for each in found]
        return math.fsum(each.value for each in found) / len(found), np.mean(slopes, axis=0)

    def _checked(self, x: Array) -> Checked:
        values, alarms = self._variables.named(x), list[Any]()

        def course(member: Model) -> Course:
            model = member.with_parameters(**values)
            return Course(model, self._task, lambda *alarm: alarms.append(alarm), gauged=True)

        courses = list(self._each(course, self._members))
        return Checked(x, courses, *self._mean([c.evaluation for c in courses]), alarms)

    def check(self) -> Checked:
        """The iterate, afresh."""
        if not np.array_equal(self.x, self._latest.x):
            self._latest = self._checked(self.x)
            self.best = min(self.best, self._latest, key=lambda point: point.value)
        return self._latest

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        if np.array_equal(x, self._latest.x):
            return self._latest.value, self._latest.gradient
        free, values = self._variables.parameters, self._variables.named(x)
        changed = {name: revalued(free[name], value) for name, value in values.items()}
        value, gradient = self._mean(
            list(self._each(lambda c: c.at(changed), self._latest.courses))
        )
        if not np.isfinite([value, *gradient]).all():
            raise ValueError("the objective is not finite")
        return value, gradient

    def _reach(self, point: Checked) -> Array:
        """How far a unit change of each variable can turn the state, in radians."""
        free = self._variables.parameters
        reach = {name: max(c.evaluation.reach[name] for c in point.courses) for name in free}
        return self._variables.flat(
            {name: r / np.size(free[name].value) for name, r in reach.items()}
        )

    def _scales(self, point: Checked) -> Array:
        """A unit step turns the state by about a radian. Powers of two keep the bounds exact."""
        variables, shaping = self._variables, self._members[0]._system.traits.shaping
        free, reach = variables.parameters, self._reach(point)
        counts = variables.flat({name: np.size(p.value) for name, p in free.items()})
        is_shape = variables.flat({name: any(p.name == name for p in shaping) for name in free}) > 0
        with np.errstate(divide="ignore"):
            scales = np.minimum(1 / (reach * np.sqrt(counts)), variables.upper - variables.lower)
        # The width of a weak pulse hardly turns the state, but must not change beyond recognition.
        is_relative = (is_shape | (scales == np.inf)) & (point.x != 0)
        scales = np.where(is_relative, np.minimum(scales, np.abs(point.x)), scales)
        return 2.0 ** np.round(np.log2(np.where((scales > 0) & (scales < np.inf), scales, 1)))

    def _unit(self, point: Checked) -> float:
        """The scale of the objective."""
        return max(abs(point.value), *(c.evaluation.adjoint_size for c in point.courses)) or 1.0

    def _least_gain(self) -> float:
        return max(_PROGRESS * (self._task.options.tol or DEFAULT_TOL), _ROUNDING) * self._unit(
            self.best
        )

    def _slope(self) -> tuple[float, bool]:
        """The gradient within the bounds, over its largest size; and whether a bound holds it."""
        x, _, _, gradient, _ = best = self.best
        is_held = (x == self._variables.lower) & (gradient > 0)
        is_held |= (x == self._variables.upper) & (gradient < 0)
        size = np.linalg.norm(np.where(is_held, 0, gradient) * self._scales(best))
        return float(size) / self._unit(best), bool(is_held.any())

    def run(
        self, history: list[float], goal: float, iterations: int, observe: Callable[[], Any]
    ) -> str:
        """Adds to the history, and returns the reason for stopping. `observe` sees each iterate."""
        self.x, self._latest = self.best.x, self.best
        setbacks, is_start = 0, len(history) == 1
        while True:
            if self.best.value <= goal:
                return f"reached the goal of {goal:g}"
            if len(history) > iterations:
                return f"stopped at the limit of {iterations} iterations"
            if self._slope()[0] <= _STATIONARY:
                return self._verdict(is_start)
            before, fault, stride = self.best.value, None, self._stride
            try:
                self._descend(history, goal, iterations, observe)
                is_misled = self.check().value > history[-1] + self._least_gain() / _PROGRESS
            except (ValueError, ArithmeticError) as error:
                fault, is_misled = cause_of(error), True
                with suppress(ValueError, ArithmeticError):
                    self.check()
            self.x, self._latest, history[-1] = self.best.x, self.best, self.best.value
            if has_gained := before - self.best.value > self._least_gain():
                setbacks, is_start = 0, False
            if is_misled:
                setbacks, self._radius = setbacks + 1, min(self._radius / _SHRINK, 1)
            elif not has_gained and stride == self._stride:
                return self._verdict(is_start)
            else:
                self._radius *= 2
            if setbacks > _SETBACKS:
                cause = fault or "the value changes when the steps are chosen anew"
                return f"stopped, since every step from here fails: {cause}"

    def _verdict(self, is_start: bool) -> str:
        slope, is_held = self._slope()
        # At the bottom of a square, the objective and its adjoint vanish with the gradient.
        unit = self._unit(self.best)
        slope *= unit / max(unit, self._first_unit, self.best.courses[0].scale_at_the_start())
        where = "within the bounds " * is_held
        if slope > _FLAT:
            return (
                f"stalled: no lower value was found, though the gradient {where}is {slope:.1g} of "
                "its scale; tol may be too loose, or the objective not smooth, or its g wrong"
            )
        if is_start:
            return (
                f"the start is a stationary point: the gradient {where}vanishes there, as it often "
                "does at zero drive; unless it is the optimum, start from other values"
            )
        return f"converged to a stationary point: the gradient {where}is {slope:.1g} of its scale"

    def _descend(
        self, history: list[float], goal: float, iterations: int, observe: Callable[[], Any]
    ) -> None:
        """From `best`, until L-BFGS-B ends or what it has learnt no longer holds."""
        from scipy.optimize import Bounds, minimize

        variables, start, least = self._variables, self.best, self._least_gain()
        scales, first = self._scales(start), len(history)
        unit = self._slope()[0] * self._unit(start)  # Its first step is as long as the gradient.

        lowest, slopes = (start.value, start.x), [np.linalg.norm(start.gradient * scales)]

        def scaled(y: Array) -> tuple[float, Array]:
            nonlocal lowest
            x = (y * scales).clip(variables.lower, variables.upper)
            if np.linalg.norm((x - self.x) / scales) > self._stride:
                raise _OverstepError
            value, gradient = self._evaluate(x)
            if value < lowest[0]:
                lowest = value, x
                slopes.append(np.linalg.norm(gradient * scales))
            return value / unit, gradient * scales / unit

        def advance(value: float, x: Array) -> None:
            self.x = x
            history.append(value)
            observe()

        def callback(intermediate_result: Any) -> None:
            value, y = float(intermediate_result.fun) * unit, intermediate_result.x
            advance(value, (y * scales).clip(variables.lower, variables.upper))
            count = len(history) - first
            is_slow = count > _WINDOW and history[-1 - _WINDOW] - value < least
            if value <= goal or len(history) > iterations or is_slow:
                raise StopIteration
            if slopes[-1] > _STEEPER * slopes[0]:
                raise StopIteration
            is_due = count % _CHECK_EVERY == 0 or (count.bit_count() == 1 and first == 1)
            if is_due or np.linalg.norm((self.x - self._latest.x) / scales) > _FAR:
                point = self.check()
                is_upset = abs(point.value - value) > _DISAGREEMENT * (history[-2] - value) + least
                if is_upset or np.abs(np.log(self._scales(point) / scales)).max() > np.log(
                    _RESCALE
                ):
                    raise StopIteration

        y = start.x / scales
        box = Bounds(
            np.maximum(variables.lower / scales, y - self._radius),
            np.minimum(variables.upper / scales, y + self._radius),
        )
        options = {
            "maxcor": _MEMORY,
            "ftol": 0,
            "gtol": 0,
            "maxiter": 2**31 - 1,
            "maxfun": 2**31 - 1,
        }
        try:
            minimize(
                scaled, y, (), "L-BFGS-B", True, bounds=box, callback=callback, options=options
            )
        except _OverstepError:
            self._stride *= 2
            if not np.array_equal(lowest[1], self.x):
                advance(*lowest)
