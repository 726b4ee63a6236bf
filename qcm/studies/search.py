"""The minimisation behind `optimize`.

L-BFGS-B needs a smooth objective, but adaptive time steps make it jump by about `tol` whenever the
parameters change. So the search evaluates it on fixed time steps. From time to time it runs the
present iterate adaptively, which gives new steps and a value that can be trusted. If that value
disagrees with the one from the old steps, L-BFGS-B is restarted from the best trusted point.

The variables are scaled so that a unit change of each turns the state by about a radian.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.parameter import Parameter, revalued
from qcm.frozen import cause_of
from qcm.models.base import Model
from qcm.stepping.options import DEFAULT_TOL
from qcm.studies.adjoint import Evaluation
from qcm.studies.gradient import RecordedRun, Task

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

# The corrections that L-BFGS keeps. They cost far less than an evaluation of the objective.
_CORRECTIONS = 30
# Iterations between adaptive runs. There are more at first, while the pulse takes shape.
_CHECK_EVERY = 16
# The scaled distance from the last adaptive run, beyond which its time steps are chosen anew.
_RENEWAL_DISTANCE = 2.0
# The first limit on a scaled trial step. A longer one could leap over the nearest minimum.
_LONGEST_TRIAL = 3.0
# If the gradient grows by this factor, as on leaving a plateau, the learnt curvature is stale.
_GRADIENT_GROWTH = 8
# If new time steps change the value by this part of an iteration's gain, a line search may fail.
_DISAGREEMENT = 0.3
# If a variable's scale changes by this factor, rescaling is worth the loss of the learnt curvature.
_RESCALE = 8
# A gradient below this part of its largest possible size is only the error of the run.
_STATIONARY = 1e-10
# A search that ends below this part has converged, since the value errs by about its square.
_CONVERGED = 1e-4
# So many iterations together must lower the value by this part of `tol`, and by more than rounding.
_WINDOW, _PROGRESS, _ROUNDING = 10, 1e-3, 1e-14
# The search gives up after so many failed descents in a row. Each shrinks the trust region so much.
_SETBACKS, _SHRINK = 12, 4
_NO_LIMIT = 2**31 - 1  # on SciPy's counts of iterations and evaluations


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

    def flat(self, values: Mapping[str, float | Array]) -> Array:
        """Join name → value into one vector. A number stands for all entries of its parameter."""
        sizes = {name: np.size(p.value) for name, p in self.parameters.items()}
        return np.concatenate([np.broadcast_to(values[name], n) for name, n in sizes.items()]) + 0.0

    def named(self, x: Array) -> dict[str, float | Array]:
        """The inverse of `flat`."""
        parts = zip(self.parameters.items(), np.split(x, self._ends), strict=True)
        return {name: part.copy() if np.ndim(p.value) else part.item() for (name, p), part in parts}


class _TrialTooLongError(Exception):
    """L-BFGS-B has asked for a point too far from the iterate."""


class CheckedPoint(NamedTuple):
    """A point that was run adaptively, with the time steps of each member of the ensemble."""

    x: Array
    runs: list[RecordedRun]
    value: float
    gradient: Array
    alarms: list[tuple[str, type[Warning]]]


class Search:
    """Minimises the mean of the objective over the members of an ensemble.

    `x` is the present iterate. `best` is the lowest point whose value comes from adaptive runs at
    `tol`. `each` applies a function to all members, like `map`, and may use threads.
    """

    def __init__(self, members: list[Model], task: Task, variables: Variables, each: Map) -> None:
        self._members, self._task, self._variables, self._map = members, task, variables, each
        self.best = self._last_checked = self._run_adaptively(variables.start)
        self.x = variables.start
        self._trust_radius = math.inf  # half the width of a box, in scaled units
        self._first_scale, self._longest_trial = self._objective_scale(self.best), _LONGEST_TRIAL

    def _mean(self, found: list[Evaluation]) -> tuple[float, Array]:
        slopes = [self._variables.flat(each.slopes) for each in found]
        return math.fsum(each.value for each in found) / len(found), np.mean(slopes, axis=0)

    def _run_adaptively(self, x: Array) -> CheckedPoint:
        values, alarms = self._variables.named(x), list[tuple[str, type[Warning]]]()

        def recorded(member: Model) -> RecordedRun:
            model = member.with_parameters(**values)
            return RecordedRun(
                model, self._task, lambda *alarm: alarms.append(alarm), with_sizes=True
            )

        runs = list(self._map(recorded, self._members))
        return CheckedPoint(x, runs, *self._mean([c.evaluation for c in runs]), alarms)

    def check(self) -> CheckedPoint:
        """Run the iterate adaptively, unless that has been done, and update `best`."""
        if not np.array_equal(self.x, self._last_checked.x):
            self._last_checked = self._run_adaptively(self.x)
            self.best = min(self.best, self._last_checked, key=lambda point: point.value)
        return self._last_checked

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient at x, on the time steps of the last adaptive run."""
        if np.array_equal(x, self._last_checked.x):
            return self._last_checked.value, self._last_checked.gradient
        free, values = self._variables.parameters, self._variables.named(x)
        changed = {name: revalued(free[name], value) for name, value in values.items()}
        value, gradient = self._mean(
            list(self._map(lambda c: c.at(changed), self._last_checked.runs))
        )
        if not np.isfinite([value, *gradient]).all():
            raise ValueError("the objective is not finite")
        return value, gradient

    def _sensitivities(self, point: CheckedPoint) -> Array:
        """How far a unit change of each variable can turn the state, in radians."""
        free = self._variables.parameters
        reach = {name: max(c.evaluation.sensitivity[name] for c in point.runs) for name in free}
        return self._variables.flat(
            {name: r / np.size(free[name].value) for name, r in reach.items()}
        )

    def _scales(self, point: CheckedPoint) -> Array:
        """For each variable, the change that turns the state by about a radian.

        The scales are powers of two, so that scaling leaves the bounds exact.
        """
        variables, shaping = self._variables, self._members[0]._system.traits.shaping
        free, reach = variables.parameters, self._sensitivities(point)
        counts = variables.flat({name: np.size(p.value) for name, p in free.items()})
        # The entries of a table, such as a phase, are no widths: one near zero is like any other.
        shapes = {p.name for p in shaping if not np.ndim(p.value)}
        is_shape = variables.flat({name: name in shapes for name in free}) > 0
        with np.errstate(divide="ignore"):
            scales = np.minimum(1 / (reach * np.sqrt(counts)), variables.upper - variables.lower)
        # The width of a weak pulse hardly turns the state, but must not change beyond recognition.
        is_relative = (is_shape | (scales == np.inf)) & (point.x != 0)
        scales = np.where(is_relative, np.minimum(scales, np.abs(point.x)), scales)
        return 2.0 ** np.round(np.log2(np.where((scales > 0) & (scales < np.inf), scales, 1)))

    def _objective_scale(self, point: CheckedPoint) -> float:
        """The scale of the objective."""
        return max(abs(point.value), *(c.evaluation.adjoint_size for c in point.runs)) or 1.0

    def _least_gain(self) -> float:
        """The smallest decrease of the value that counts as progress."""
        return max(
            _PROGRESS * (self._task.options.tol or DEFAULT_TOL), _ROUNDING
        ) * self._objective_scale(self.best)

    def _projected_gradient(self) -> tuple[float, bool]:
        """The relative size of the gradient at `best`, and whether any bound is active there.

        Components that point out of the bounds are left out.
        """
        x, _, _, gradient, _ = best = self.best
        is_held = (x == self._variables.lower) & (gradient > 0)
        is_held |= (x == self._variables.upper) & (gradient < 0)
        size = np.linalg.norm(np.where(is_held, 0, gradient) * self._scales(best))
        return float(size) / self._objective_scale(best), bool(is_held.any())

    def run(
        self, history: list[float], goal: float, iterations: int, observe: Callable[[], None]
    ) -> str:
        """Search until there is a reason to stop, and return that reason.

        Each iteration appends its value to `history`, and then calls `observe`.
        """
        self.x, self._last_checked = self.best.x, self.best
        setbacks, is_start = 0, len(history) == 1
        while True:
            if self.best.value <= goal:
                return f"reached the goal of {goal:g}"
            if len(history) > iterations:
                return f"stopped at the limit of {iterations} iterations"
            if self._projected_gradient()[0] <= _STATIONARY:
                return self._reason_for_stopping(is_start)
            before, fault, longest_trial = self.best.value, None, self._longest_trial
            try:
                self._descend(history, goal, iterations, observe)
                has_failed = self.check().value > history[-1] + self._least_gain() / _PROGRESS
            except (ValueError, ArithmeticError) as error:
                fault, has_failed = cause_of(error), True
                with suppress(ValueError, ArithmeticError):
                    self.check()
            self.x, self._last_checked, history[-1] = self.best.x, self.best, self.best.value
            if has_gained := before - self.best.value > self._least_gain():
                setbacks, is_start = 0, False
            if has_failed:
                setbacks, self._trust_radius = setbacks + 1, min(self._trust_radius / _SHRINK, 1)
            elif not has_gained and longest_trial == self._longest_trial:
                return self._reason_for_stopping(is_start)
            else:
                self._trust_radius *= 2
            if setbacks > _SETBACKS:
                cause = fault or "the value changes when the steps are chosen anew"
                return f"stopped, since every step from here fails: {cause}"

    def _reason_for_stopping(self, is_start: bool) -> str:
        slope, is_held = self._projected_gradient()
        # Near the zero of a squared quantity, the objective's scale vanishes with the gradient.
        # So the gradient is compared with the scale at the start as well.
        unit = self._objective_scale(self.best)
        slope *= unit / max(unit, self._first_scale, self.best.runs[0].scale_at_the_start())
        where = "within the bounds " * is_held
        if slope > _CONVERGED:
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
        self, history: list[float], goal: float, iterations: int, observe: Callable[[], None]
    ) -> None:
        """Run L-BFGS-B from `best`, until it ends or its curvature or scales are out of date."""
        from scipy.optimize import Bounds, minimize

        variables, start, least = self._variables, self.best, self._least_gain()
        scales, first = self._scales(start), len(history)
        # The first step of L-BFGS-B is as long as the gradient, so the gradient is scaled to 1.
        unit = self._projected_gradient()[0] * self._objective_scale(start)

        lowest, slopes = (start.value, start.x), [np.linalg.norm(start.gradient * scales)]

        def scaled(y: Array) -> tuple[float, Array]:
            nonlocal lowest
            x = (y * scales).clip(variables.lower, variables.upper)
            if np.linalg.norm((x - self.x) / scales) > self._longest_trial:
                raise _TrialTooLongError
            value, gradient = self._evaluate(x)
            if value < lowest[0]:
                lowest = value, x
                slopes.append(np.linalg.norm(gradient * scales))
            return value / unit, gradient * scales / unit

        def advance(value: float, x: Array) -> None:
            self.x = x
            history.append(value)
            observe()

        def callback(intermediate_result: "OptimizeResult") -> None:
            value, y = float(intermediate_result.fun) * unit, intermediate_result.x
            advance(value, (y * scales).clip(variables.lower, variables.upper))
            count = len(history) - first
            is_slow = count > _WINDOW and history[-1 - _WINDOW] - value < least
            if value <= goal or len(history) > iterations or is_slow:
                raise StopIteration
            if slopes[-1] > _GRADIENT_GROWTH * slopes[0]:
                raise StopIteration
            is_due = count % _CHECK_EVERY == 0 or (count.bit_count() == 1 and first == 1)
            if (
                is_due
                or np.linalg.norm((self.x - self._last_checked.x) / scales) > _RENEWAL_DISTANCE
            ):
                point = self.check()
                disagrees = abs(point.value - value) > _DISAGREEMENT * (history[-2] - value) + least
                rescaling = np.abs(np.log(self._scales(point) / scales)).max()
                if disagrees or rescaling > np.log(_RESCALE):
                    raise StopIteration

        y = start.x / scales
        box = Bounds(
            np.maximum(variables.lower / scales, y - self._trust_radius),
            np.minimum(variables.upper / scales, y + self._trust_radius),
        )
        options = {
            "maxcor": _CORRECTIONS,
            "ftol": 0,
            "gtol": 0,
            "maxiter": _NO_LIMIT,
            "maxfun": _NO_LIMIT,
        }
        try:
            minimize(
                scaled, y, (), "L-BFGS-B", True, bounds=box, callback=callback, options=options
            )
        except _TrialTooLongError:
            self._longest_trial *= 2
            if not np.array_equal(lowest[1], self.x):
                advance(*lowest)
