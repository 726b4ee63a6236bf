"""`gradient`, and the choice of steps on which it is accurate.

An ordinary run records steps that are good enough for the state. They may be too long for the
adjoint, or for the derivatives. So the gradient is found on those steps and on steps twice as long,
and the steps are refined until Richardson's estimate from the two is within the tolerance.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcm.alerts import AccuracyWarning, warn
from qcm.arrays import EPS, Array, vector
from qcm.coefficients.base import Coefficient
from qcm.coefficients.parameter import Parameter, warn_of_hidden
from qcm.engine.monitor import Alarms
from qcm.engine.run import read_times
from qcm.engine.stepper import Stepper
from qcm.equations.equation import Equation
from qcm.linalg.kernels.threads import reserving_cores
from qcm.methods.evidence import SAFETY, richardson
from qcm.models.base import Model
from qcm.models.general import as_model
from qcm.stepping.flow import Flow
from qcm.stepping.kicked import is_kick
from qcm.stepping.legs import RecordedSteps
from qcm.stepping.options import Options
from qcm.stepping.periodicity import check_period
from qcm.stepping.replay import graded, halved, refined
from qcm.stepping.times import GOLDEN, spread_over, telling_times
from qcm.studies.adjoint import Evaluation, Passes
from qcm.studies.objectives import Functional, functional_of, posed

Report = Callable[[str, type[Warning]], object]

_SAMPLE_TIMES = 32  # at which H is checked for loss, and for staying Hermitian
_ROUNDS = 12  # of refinement
# The limits on how much one round multiplies the steps. Far from the answer, the order is no guide.
_LEAST_FACTOR, _MOST_FACTOR = 1.25, 4.0
_MARGIN = 4  # The finer steps aim this much lower than they must.
_PROMOTION = 2.0  # times the steps: a scheme of the next order costs about as much
_QUADRATURE = 4  # divides the change in an average, less than 2ᵖ − 1 since a rule can miss a wave
_ROUNDING = 200 * EPS  # the rounding of a derivative, relative to its scale
_MOST_MAPS = 1e10  # entries times maps in one pass, which then takes minutes


class DerivativeSignal:
    """A function of time that varies wherever some ∂H/∂θ does. The steps are made to resolve it.

    H itself is no guide: a pulse of amplitude zero is constant, but its derivative is not.
    """

    def __init__(self, equation: Equation, span: Array, options: Options) -> None:
        self._equation, self._span, self._options = equation, span, options
        self._factors: dict[str, float] | None = None

    def __call__(self, equation: Equation, t: Array) -> Array:
        """Each derivative is scaled to 1/span, so that the scan fits all to the same digits."""
        if self._factors is None:
            sizes: dict[str, float] = {}
            first, last = self._span
            for times in telling_times(self._equation.traits, first, last, self._options):
                for _, slope in self._equation.slopes(times):
                    sizes[slope.name] = max(sizes.get(slope.name, 0), np.abs(slope.factor).max())
            length = abs(last - first)
            self._factors = {
                name: 1 / (length * s) if s > 1e-200 else 0 for name, s in sizes.items()
            }
        total = np.zeros(len(t))
        for k, (_, slope) in enumerate(equation.slopes(t)):
            # The terms get unequal factors, so that they cannot cancel.
            total += (1 + k * GOLDEN % 1) * self._factors[slope.name] * slope.generic(t)
        return total[None]


class Task(NamedTuple):
    """All that `gradient` is asked, but for the model."""

    state: object
    span: Array
    objective: object
    options: Options

    @classmethod
    def of(
        cls, model: Model, state: object, span: object, objective: object, options: Any
    ) -> "Task":
        """Check the user's arguments."""
        ends = span if isinstance(span, list | tuple) else [span]
        if any(isinstance(end, Coefficient) for end in ends):
            raise ValueError(
                "span: expected two fixed times, got a Parameter. To vary the duration T, take "
                "the span (0, 1), write the pulses in the time t/T, and multiply every term of H "
                "by the Parameter T (and every jump operator by its square root)"
            )
        if not model.parameters:
            raise ValueError(
                "the model has no parameters; put a qcm.Parameter in the place of a number in "
                "one of its coefficients"
            )
        warn_of_hidden(model._system.traits)
        span = vector(span, "span", real=True)
        if len(span) != 2 or span[0] == span[1]:
            raise ValueError(f"span: expected two different times (t0, t1), got {span!r:.80}")
        chosen = Options.of(options)
        if chosen.period:  # A change of the parameters need not keep it, so every step is taken.
            check_period(model._system, span[0], span[1], chosen)
        return cls(state, read_times(span), objective, replace(chosen, period=None))


class RecordedRun:
    """Steps that are right to `tol` for one model. They serve for nearby parameters as well."""

    def __init__(
        self, model: Model, task: Task, report: Report = warn, with_sizes: bool = False
    ) -> None:
        self._task, self._parameters, self._is_graded = task, model.parameters, False
        model._system.check_slopes(spread_over(task.span[0], task.span[1], _SAMPLE_TIMES))
        model, state = posed(model, task.state, task.objective)
        stepper = Stepper(model, state, float(task.span[0]), task.options)
        stepper.engage(task.span.item(1), DerivativeSignal(model._system, task.span, task.options))
        self._functional: Functional = functional_of(task.objective, stepper)
        self._x = stepper.position.x
        self._steps = [leg.steps for leg in stepper.through(task.span) if leg.steps]
        flights = [record for record in self._steps if not is_kick(record)] or self._steps
        self._equation = flights[0].equation.between_kicks
        stepper.checked_state(Alarms(task.options, model, report))
        end = stepper.position.x
        self._flow = Flow(self._equation, stepper.inner_space, len(end), task.options.quadrature)
        self._flow.workspace = flights[-1].workspace  # It holds the eigenbases of the run.
        with reserving_cores(np.broadcast_to(end, (2, *end.shape))):
            self.evaluation = self._converged(end, stepper.error_estimate(), report, with_sizes)

    def at(self, parameters: Mapping[str, Parameter]) -> Evaluation:
        """Return the value and the gradient at other values of the parameters.

        The steps stay the same, so the value is a smooth function. Nothing checks its accuracy.
        """
        passes = self._passes(self._parameters | dict(parameters), changed=True)
        self._flow.workspace.clear()  # Eigenbases at one set of values are of no use at the next.
        return passes.backward(self._steps, passes.forward(self._steps), with_sizes=False)

    def scale_at_the_start(self) -> float:
        """Return the larger of |J| and ‖λ‖·‖x‖ for the first state, or 0 if J fails there."""
        with suppress(Exception), np.errstate(all="ignore"):
            values, adjoints = self._functional.final(self._x[None])
            return float(max(abs(values[0]), np.linalg.norm(adjoints) * np.linalg.norm(self._x)))
        return 0.0

    def _passes(self, parameters: Mapping[str, Parameter], changed: bool = False) -> Passes:
        return Passes(
            self._flow, self._x, self._functional, self._task.options, parameters, changed
        )

    def _has_error(self, record: RecordedSteps) -> bool:
        """Exact steps have none, unless they also serve as the quadrature of an average."""
        is_integrated = self._functional.running is not None and not is_kick(record)
        return record.check != "exact" or is_integrated

    def _make_counts_even(self) -> bool:
        """Make it possible, and stable, to take every two steps as one. Return if any changed."""
        before, self._steps = self._steps, list[RecordedSteps]()
        for record in before:
            is_even = not self._has_error(record) or not (record.counts % 2).any()
            if record.check == "embedded":
                self._steps += refined(record._replace(check="paired"), 2)
            else:
                self._steps += [record] if is_even else refined(record, 1)
        return any(a is not b for a, b in zip(before, self._steps, strict=False))

    def _converged(
        self, end: Array, error: float | None, report: Report, with_sizes: bool
    ) -> Evaluation:
        """Refine the steps until the gradient is accurate, and return it.

        `end` is the final state of the recorded run, and `error` is its estimate; None with `dt`.
        """
        passes, tol = self._passes(self._parameters), self._task.options.tol
        passes.needs_sensitivity = with_sizes
        is_exact = error is None or not any(map(self._has_error, self._steps))
        if self._functional.running and not is_exact:
            self._steps = passes.resolving(self._steps)
        if (not is_exact and self._make_counts_even()) or self._functional.running:
            end = passes.forward(self._steps)
        if is_exact:
            return passes.backward(self._steps, end, with_sizes)
        assert tol is not None and error is not None
        for rounds_left in reversed(range(_ROUNDS)):
            fine = passes.backward(self._steps, end, with_sizes=True)
            with np.errstate(all="ignore"):
                halves = [halved(r) if self._has_error(r) else r for r in self._steps]
                coarse = passes.backward(halves, end, with_sizes=False)
            order = min(6, *(r.method.order for r in self._steps if self._has_error(r)))
            excess, what = _worst_error(fine, coarse, order, max(tol, error))
            maps = sum(r.counts.sum() * r.method.maps for r in self._steps) * end.size
            if excess <= 1 or not rounds_left or maps > _MOST_MAPS:
                break
            self._refine((_MARGIN * excess) ** (1 / order), order)
            end = passes.forward(self._steps)
        if excess > 1:
            report(
                f"tol = {tol:g} is out of reach for {what}: its error is about {excess * tol:.2g} "
                "of its scale; a smaller max_step may help",
                AccuracyWarning,
            )
        return fine

    def _refine(self, factor: float, order: int) -> None:
        """Gain what `factor` times the steps would: by a higher order, by grading, or by those."""
        if factor > _PROMOTION and self._task.options.method == "auto":
            methods = [
                r.method.promoted() if r.method.order == order else None for r in self._steps
            ]
            if any(methods):
                pairs = zip(self._steps, methods, strict=True)
                self._steps = [r._replace(method=method or r.method) for r, method in pairs]
                return
        if not self._is_graded and self._grade():
            return
        # Where the state stood still, steps may be far too long: none stays above the mean.
        factor, span = min(max(factor, _LEAST_FACTOR), _MOST_FACTOR), np.ptp(self._task.span)
        longest = span / (factor * sum(r.counts.sum() for r in self._steps if self._has_error(r)))
        before, self._steps = self._steps, []
        for r in before:
            self._steps += refined(r, factor, longest) if self._has_error(r) else [r]

    def _grade(self) -> bool:
        """Add short steps near the ends and the jumps, and return whether any were added.

        Under stiff loss, the state and the adjoint have boundary layers there. A damping method
        steps over those with little error in the state, but not in the derivatives.
        """
        self._is_graded, equation, span = True, self._equation, self._task.span
        times = spread_over(span[0], span[1], _SAMPLE_TIMES)
        onward = np.sign(span[1] - span[0]) * equation.weights(times)
        loss = equation.growth.loss_rate(equation.operators, onward.T)
        if not loss > 0:
            return False
        marks = np.concatenate([span, equation.traits.jumps, self._task.options.breakpoints])
        marks = np.append(marks, [record.points[0] for record in self._steps if is_kick(record)])
        before = sum(len(record.counts) for record in self._steps)
        self._steps = [graded(r, marks, 1 / loss) if self._has_error(r) else r for r in self._steps]
        return sum(len(record.counts) for record in self._steps) > before


def _worst_error(fine: Evaluation, coarse: Evaluation, order: int, tol: float) -> tuple[float, str]:
    """Return the largest ratio of an error to what is allowed, and the name of that quantity."""
    factor = max(richardson(1.0, order), SAFETY * min(fine.resonance, 1))
    errors = {
        f"the derivative by {name!r}": (
            factor * float(np.abs(slope - coarse.slopes[name]).sum()),
            tol * fine.slope_scale[name] + _ROUNDING * fine.rounding_scale[name],
        )
        for name, slope in fine.slopes.items()
    }
    difference = abs(fine.average - coarse.average) / _QUADRATURE
    errors["the average"] = difference, (tol + _ROUNDING) * fine.average_scale
    ratios = {
        what: np.nan_to_num(error / allowed if allowed else 0, nan=np.inf)
        for what, (error, allowed) in errors.items()
    }
    what = max(ratios, key=ratios.__getitem__)
    return min(float(ratios[what]), 1 / tol), what


def gradient(
    model: object, state: object, span: ArrayLike, objective: object, **options: object
) -> tuple[float, dict[str, Any]]:
    """The value of an objective, and its derivative by each of the model's parameters.

    It goes back through the steps of the run with their adjoint, so that its cost does not grow
    with the number of parameters. With `dt` it is the exact derivative of the value returned.

    Args:
        model: one with `Parameter`s, or its list of terms.
        state: as for `propagate`; several columns for a gate.
        span: (t0, t1).
        objective: `Infidelity`, `Expectation`, `Average`, `Penalty`, `Objective`, or a sum.
        options: as for `propagate`: method, tol, dt, max_step, breakpoints, resolution,
            period (which is only checked), quadrature and drift_limit.

    Returns:
        The value, and name → a number or a vector, like the parameter's value.

    Warns:
        AccuracyWarning: if `tol` is out of reach, for the state or for a derivative.
    """
    model = as_model(model)
    found = RecordedRun(model, Task.of(model, state, span, objective, options)).evaluation
    return found.value, {k: v if np.ndim(v) else float(v) for k, v in found.slopes.items()}
