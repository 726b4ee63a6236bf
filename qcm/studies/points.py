"""The points of a sweep: what each is, and computing one."""

import inspect
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qcm.archive.record import Point, Request
from qcm.arrays import Array, numbers
from qcm.coefficients.parameter import Parameter, replaced, warn_of_hidden
from qcm.engine.fingerprint import fingerprint
from qcm.engine.run import Collector, Run, read_times
from qcm.equations.operands import is_qutip
from qcm.frozen import cause_of
from qcm.models.base import Model
from qcm.models.general import as_model
from qcm.models.lindblad import Lindblad, hamiltonian_of
from qcm.models.tree import to_tree
from qcm.stepping.options import Options
from qcm.studies.checks import answers, muted
from qcm.studies.digest import digest, holds_functions


class Failure(NamedTuple):
    """A point that gave no result."""

    parameters: dict[str, Any]
    message: str


def _is_function(value: Any) -> bool:
    return callable(value) and not (is_qutip(value) or is_qutip(value, "QobjEvo"))


def read_axes(over: Any, label: str = "over") -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not over:
        raise ValueError(f"{label}: expected a dict of name → values, got {over!r:.80}")
    axes = {}
    for key, values in over.items():
        name = key.name if isinstance(key, Parameter) else key
        if isinstance(values, str) or not np.iterable(values) or not len(values := list(values)):
            raise ValueError(f"{label}[{name!r}]: expected a list of values, got {values!r:.80}")
        axes[name] = [value.item() if isinstance(value, np.generic) else value for value in values]
    return axes


def updated(model: Model, fields: dict[str, Any]) -> Model:
    """An open model hands the fields that it lacks to its Hamiltonian."""
    if isinstance(model, Lindblad):
        own = {name: value for name, value in fields.items() if name in Lindblad.model_fields}
        if inner := {name: value for name, value in fields.items() if name not in own}:
            hamiltonian = as_model(own.get("hamiltonian", model.hamiltonian))
            fields = {**own, "hamiltonian": hamiltonian.model_copy(update=inner)}
    return model.model_copy(update=fields)


def _described(error: Exception) -> str:
    cause = cause_of(error)
    return f"{type(cause).__name__}: {cause}"


def _solve(run: Run, deadline: float) -> Point | str | None:
    try:
        collector, alarms = Collector(run), []
        for batch in run.watched(lambda *alarm: alarms.append(alarm)):
            collector.add(batch)
            if run.done < len(run.times) and time.monotonic() > deadline:
                return None
    except Exception as error:
        return _described(error)
    record = collector.record()
    estimate = record.summary["error_estimate"]
    error_estimate = np.nan if estimate is None else estimate
    return Point(record.final_state, record.drift, error_estimate, record.expect, tuple(alarms))


class Points:
    """Points are numbered in C order. What is wrong for all of them is refused here."""

    def __init__(
        self,
        model: Any,
        state: Any,
        times: Any,
        over: Any,
        observables: Any,
        options: Options,
        archived: bool,
    ) -> None:
        self.axes, self.times, self.options = read_axes(over), read_times(times), options
        self.shape = tuple(map(len, self.axes.values()))
        self.count = math.prod(self.shape)
        self._model = model if _is_function(model) else as_model(model)
        self._state, self._observables, self._archived = state, observables, archived
        self.holds_functions = holds_functions([self._model, state, self.axes, observables])
        self._tuned: list[str] = []  # the axes that are parameters, and not fields
        if isinstance(self._model, Model):
            known = type(self._model).model_fields | type(hamiltonian_of(self._model)).model_fields
            kind, named = type(self._model).__name__, self._model.parameters
            if unknown := [name for name in self.axes if name not in known | named]:
                others = f", and the parameters {', '.join(map(repr, named))}" * bool(named)
                raise ValueError(
                    f"over: {kind} has no field {'or parameter ' * bool(named)}{unknown[0]!r}; "
                    f"it has {', '.join(known)}{others}"
                )
            self._tuned = [name for name in self.axes if name in named]
            if self._tuned:
                warn_of_hidden(self._model._system.traits)
            if both := [name for name in self._tuned if name in known]:
                raise ValueError(
                    f"over: {both[0]!r} is both a parameter and a field of {kind}; "
                    "rename the parameter"
                )
        else:
            try:
                inspect.signature(self._model).bind(**self.axes)
            except TypeError as error:
                raise ValueError(
                    f"over: the model function does not take these names: {error}"
                ) from None

    def parameters(self, index: int) -> dict[str, Any]:
        places = np.unravel_index(index, self.shape)
        return {
            name: values[k] for (name, values), k in zip(self.axes.items(), places, strict=True)
        }

    def _run(self, index: int, checking: bool = False) -> Run:
        parameters, observables = self.parameters(index), self._observables
        if isinstance(self._model, Model):
            values = {name: parameters.pop(name) for name in self._tuned}
            model = updated(self._model, parameters) if parameters else self._model
            if values:
                model = model.with_parameters(**values)
                changed = {name: model.parameters[name] for name in values}
                if isinstance(observables, Mapping):
                    observables = replaced(dict(observables), changed)
        else:
            model = as_model(self._model(**parameters))
        state = self._state(model) if _is_function(self._state) else self._state
        observables = muted(observables) if checking else observables
        return Run(model, state, self.times, self.options, observables, "final", gauged=False)

    def common_run(self) -> Run | None:
        """At the model's own values, if the points differ in nothing but those."""
        if len(self._tuned) < len(self.axes) or _is_function(self._state):
            return None
        try:
            return Run(
                self._model, self._state, self.times, self.options, self._observables, gauged=False
            )
        except Exception:  # The points will say why.
            return None

    def table(self, indices: Array) -> dict[str, Array]:
        """Name → a row for each of these points."""
        assert isinstance(self._model, Model)
        table, known = {}, self._model.parameters
        for name, places in zip(self.axes, np.unravel_index(indices, self.shape), strict=True):
            used, which = np.unique(places, return_inverse=True)
            values = numbers([self.axes[name][k] for k in used.tolist()], name, real=True)
            if values.shape[1:] != np.shape(known[name].value):
                raise ValueError(f"{name}: its values have the wrong shape")
            table[name] = values[which]
        return table

    def digested(self, done: dict[int, Point]) -> dict[int, Point]:
        """Without functions, the request says everything."""
        if not (self._archived and self.holds_functions):
            return done
        return {k: p._replace(digest=digest(self._run(k, checking=True))) for k, p in done.items()}

    def __call__(self, index: int, deadline: float) -> Point | str | None:
        """The point; or why it failed; or None, once `time.monotonic` has passed the deadline."""
        return self._compute(index, deadline, self._archived)[0]

    def attested(self, index: int) -> tuple[Point | str | None, complex]:
        """The outcome for another process, and the digest of what was solved; NaN for nothing."""
        return self._compute(index, math.inf, self._archived or self.holds_functions)

    def _compute(
        self, index: int, deadline: float, digested: bool
    ) -> tuple[Point | str | None, complex]:
        try:
            run = self._run(index)
        except Exception as error:
            return _described(error), math.nan
        outcome = _solve(run, deadline)
        solved = digest(run) if digested and outcome is not None else math.nan
        return outcome._replace(digest=solved) if isinstance(outcome, Point) else outcome, solved

    def answered_by(self, index: int, solved: complex, outcome: Point | str) -> bool | None:
        """Whether an outcome from elsewhere, with that digest, is this point's; None if unsure."""
        point = outcome if isinstance(outcome, Point) else None
        try:
            run = self._run(index, checking=True)
            if point is None and np.isnan(solved):
                return False  # It can be set up here, and there it could not.
            return answers(run, solved, point)
        except Exception:
            return True if point is None else None

    def witnesses(self) -> dict[int, tuple[Any, list[Array]]]:
        """For a few points, the whole description and samples. Format 1 checks by these alone."""
        found = {}
        for index in {0, self.count // 2, self.count - 1}:
            try:
                run = self._run(index, checking=True)
                first = next(run.batches())
                assert first is not None
                samples = [fingerprint(run.stepper.model, self.times), first.states.ravel()]
                found[index] = run.request().description, [*samples, *first.expect.values()]
            except Exception:  # The point will fail again, and be reported then.
                continue
        return found

    def request(self) -> Request:
        observables = dict.fromkeys(self._observables or {})
        description = {
            "model": to_tree(self._model),
            "over": to_tree(self.axes),
            "options": self.options.tree(),
            "observables": to_tree(observables),
            "witnesses": {str(index): list(pair) for index, pair in self.witnesses().items()},
        }
        return Request(description, self.times, np.zeros(0))
