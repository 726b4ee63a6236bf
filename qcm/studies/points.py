"""The points of a sweep: what each is, and computing one."""

import inspect
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qcm.archive.record import Point, PointArrays, Request
from qcm.arrays import Array, numbers
from qcm.coefficients.parameter import replaced, warn_of_hidden
from qcm.engine.fingerprint import fingerprint
from qcm.engine.run import Collector, Run, read_times
from qcm.equations.operands import is_qutip
from qcm.models.base import Model
from qcm.models.general import as_model
from qcm.models.lindblad import Lindblad, hamiltonian_of
from qcm.models.tree import to_tree
from qcm.stepping.options import Options
from qcm.studies.axes import (
    are_real_numbers,
    copied,
    least_point_bytes,
    lengths_of,
    require_sweep_fits,
)
from qcm.studies.checks import answers, muted
from qcm.studies.digest import digest, holds_functions
from qcm.studies.faults import InputError, catching_own_faults

_FEW_ARRAYS = 32  # on an axis; a dataset for each of these takes a few milliseconds in all


class Failure(NamedTuple):
    """A point that gave no result."""

    parameters: dict[str, Any]
    message: str


def _is_function(value: Any) -> bool:
    return callable(value) and not (is_qutip(value) or is_qutip(value, "QobjEvo"))


def updated(model: Model, fields: dict[str, Any]) -> Model:
    """An open model hands the fields that it lacks to its Hamiltonian."""
    if isinstance(model, Lindblad):
        own = {name: value for name, value in fields.items() if name in Lindblad.model_fields}
        if inner := {name: value for name, value in fields.items() if name not in own}:
            hamiltonian = as_model(own.get("hamiltonian", model.hamiltonian))
            fields = {**own, "hamiltonian": hamiltonian.model_copy(update=inner)}
    return model.model_copy(update=fields)


def _axis_tree(values: list[Any]) -> Any:
    """Many arrays of one kind are archived as the rows of one, since each would be a dataset."""
    are_many_arrays = len(values) > _FEW_ARRAYS and all(type(v) is np.ndarray for v in values)
    if are_many_arrays and values[0].ndim and len({(v.shape, v.dtype) for v in values}) == 1:
        return np.array(values)
    return to_tree(values)


def _solve(run: Run, deadline: float) -> Point | None:
    collector, alarms = Collector(run), []
    for batch in run.watched(lambda *alarm: alarms.append(alarm)):
        collector.add(batch)
        if run.done < len(run.times) and time.monotonic() > deadline:
            return None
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
        given, lengths = lengths_of(over, "over")
        self.times, self.options = read_times(times), options
        observed = len(observables) if isinstance(observables, Mapping) else 0
        entries = (
            len(state)
            if isinstance(state, list | tuple)
            else math.prod(getattr(state, "shape", ()))
        )
        require_sweep_fits(lengths, least_point_bytes(len(self.times), observed, entries))
        self.axes = copied(given)
        self.shape = tuple(map(len, self.axes.values()))
        self.count = math.prod(self.shape)
        self._model = model if _is_function(model) else as_model(model)
        self._state, self._observables, self._archived = state, observables, archived
        self._plain_axes = {name for name, v in self.axes.items() if are_real_numbers(v)}
        others = [values for name, values in self.axes.items() if name not in self._plain_axes]
        self.holds_functions = holds_functions([self._model, state, others, observables])
        self._tuned: list[str] = []  # the axes that are parameters, and not fields
        if isinstance(self._model, Model):
            known = type(self._model).model_fields | type(hamiltonian_of(self._model)).model_fields
            kind, named = type(self._model).__name__, self._model.parameters
            if unknown := [name for name in self.axes if name not in known | named]:
                more = f", and the parameters {', '.join(map(repr, named))}" * bool(named)
                raise ValueError(
                    f"over: {kind} has no field {'or parameter ' * bool(named)}{unknown[0]!r}; "
                    f"it has {', '.join(known)}{more}"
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
        try:
            model, state, observables = self._problem(index)
        except Exception as error:  # This is the user's code, or the validation of their values.
            raise InputError from error
        observables = muted(observables) if checking else observables
        return Run(model, state, self.times, self.options, observables, "final", gauged=False)

    def _problem(self, index: int) -> tuple[Model, Any, Any]:
        """The model, the state and the observables of a point."""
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
        return model, state, observables

    def common_run(self) -> Run | None:
        """At the model's own values, if the points differ in nothing but those."""
        if len(self._tuned) < len(self.axes) or _is_function(self._state):
            return None
        with catching_own_faults(self.holds_functions):
            return Run(
                self._model, self._state, self.times, self.options, self._observables, gauged=False
            )
        return None  # The points' own runs will say why it has failed.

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

    def digested(self, done: PointArrays) -> PointArrays:
        """Without functions, the request says everything."""
        if not (self._archived and self.holds_functions):
            return done
        digests = [digest(self._run(index, checking=True)) for index in done.indices.tolist()]
        return done._replace(digests=np.array(digests, complex))

    def __call__(self, index: int, deadline: float) -> Point | str | None:
        """The point; or why it failed; or None, once `time.monotonic` has passed the deadline."""
        return self._compute(index, deadline, self._archived)[0]

    def attested(self, index: int) -> tuple[Point | str | None, complex]:
        """The outcome for another process, and the digest of what was solved; NaN for nothing."""
        return self._compute(index, math.inf, self._archived or self.holds_functions)

    def _compute(
        self, index: int, deadline: float, digested: bool
    ) -> tuple[Point | str | None, complex]:
        run = None
        outcome: Point | str | None
        with catching_own_faults(self.holds_functions) as fault:
            outcome = _solve(run := self._run(index), deadline)
        if fault.message:
            outcome = fault.message
        solved = digest(run) if digested and run and outcome is not None else math.nan
        return outcome._replace(digest=solved) if isinstance(outcome, Point) else outcome, solved

    def answered_by(self, index: int, solved: complex, outcome: Point | str) -> bool | None:
        """Whether an outcome from elsewhere, with that digest, is this point's; None if unsure."""
        point = outcome if isinstance(outcome, Point) else None
        with catching_own_faults(self.holds_functions):
            run = self._run(index, checking=True)
            if point is None and np.isnan(solved):
                return False  # It can be set up here, and there it could not.
            return answers(run, solved, point)
        return True if point is None else None

    def witnesses(self) -> dict[int, tuple[Any, list[Array]]]:
        """For a few points, the whole description and samples. Format 1 checks by these alone."""
        found = {}
        for index in sorted({0, self.count // 2, self.count - 1}):
            # A point that fails here will fail again in its own run, and be reported then.
            with catching_own_faults(self.holds_functions):
                run = self._run(index, checking=True)
                first = next(run.batches())
                assert first is not None
                samples = [fingerprint(run.stepper.model, self.times), first.states.ravel()]
                found[index] = run.request().description, [*samples, *first.expect.values()]
                if len(self._tuned) == len(self.axes) and not self.holds_functions:
                    break  # The points differ only in the values that the request lists.
        return found

    def request(self) -> Request:
        observables = dict.fromkeys(self._observables or {})
        axes = {k: v if k in self._plain_axes else _axis_tree(v) for k, v in self.axes.items()}
        description = {
            "model": to_tree(self._model),
            "over": {"kind": "dict", "items": axes},
            "options": self.options.tree(),
            "observables": to_tree(observables),
            "witnesses": {str(index): list(pair) for index, pair in self.witnesses().items()},
        }
        return Request(description, self.times, np.zeros(0))
