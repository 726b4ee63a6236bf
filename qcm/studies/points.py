"""The points of a sweep: building the problem of each, solving it, and describing them all."""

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
from qcm.models.tree import Tree, to_tree
from qcm.stepping.options import Options
from qcm.studies.axes import (
    are_real_numbers,
    copied,
    least_point_bytes,
    lengths_of,
    require_sweep_fits,
)
from qcm.studies.checks import isolated, matches
from qcm.studies.digest import digest, holds_functions
from qcm.studies.faults import InputError, catching_own_faults

_FEW_ARRAYS = 32  # on an axis; a dataset for each of these takes a few milliseconds in all


class Failure(NamedTuple):
    """A point that gave no result."""

    parameters: dict[str, Any]
    message: str


def _is_function(value: object) -> bool:
    return callable(value) and not (is_qutip(value) or is_qutip(value, "QobjEvo"))


def updated(model: Model, fields: dict[str, Any]) -> Model:
    """Copy a model with new fields. Those that a `Lindblad` lacks go to its Hamiltonian."""
    if isinstance(model, Lindblad):
        own = {name: value for name, value in fields.items() if name in Lindblad.model_fields}
        if inner := {name: value for name, value in fields.items() if name not in own}:
            hamiltonian = as_model(own.get("hamiltonian", model.hamiltonian))
            fields = {**own, "hamiltonian": hamiltonian.model_copy(update=inner)}
    return model.model_copy(update=fields)


def _axis_tree(values: list[Any]) -> Tree:
    """Many arrays of one kind are archived as the rows of one, since each would be a dataset."""
    are_many_arrays = len(values) > _FEW_ARRAYS and all(type(v) is np.ndarray for v in values)
    if are_many_arrays and values[0].ndim and len({(v.shape, v.dtype) for v in values}) == 1:
        return np.array(values)
    return to_tree(values)


def _solve(run: Run, deadline: float) -> Point | None:
    """Run to the end, or return None once `time.monotonic` has passed the deadline."""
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
    """All the points of a sweep, as a `Job` for the pool. They are numbered in C order.

    Input that is wrong for every point is refused here. The outcome of a single point is a `Point`,
    or the message of its failure.
    """

    needs_axes = True

    def __init__(
        self,
        model: Any,
        state: Any,
        times: Any,
        over: Mapping[str, Any],
        observables: Mapping[str, Any] | None,
        options: Options,
        archived: bool,
    ) -> None:
        is_single = not self.needs_axes and isinstance(over, Mapping) and not over
        given, lengths = ({}, []) if is_single else lengths_of(over, "over")
        self.times, self.options = read_times(times), options
        observed = len(observables) if isinstance(observables, Mapping) else 0
        state_shape = (
            [len(state)] if isinstance(state, list | tuple) else getattr(state, "shape", ())
        )
        entries = math.prod(state_shape)
        require_sweep_fits(lengths, least_point_bytes(len(self.times), observed, entries))
        self.axes = copied(given)
        self.shape = tuple(map(len, self.axes.values()))
        self.count = math.prod(self.shape)
        self._model = model if _is_function(model) else as_model(model)
        self._state, self._observables, self._archived = state, observables, archived
        self._plain_axes = {name for name, v in self.axes.items() if are_real_numbers(v)}
        others = [values for name, values in self.axes.items() if name not in self._plain_axes]
        self.holds_functions = holds_functions([self._model, state, others, observables])
        self._parameter_axes: list[str] = []  # The other axes are fields or arguments.
        if isinstance(self._model, Model):
            known = type(self._model).model_fields | type(hamiltonian_of(self._model)).model_fields
            kind, named = type(self._model).__name__, self._model.parameters
            if unknown := [name for name in self.axes if name not in known | named]:
                more = f", and the parameters {', '.join(map(repr, named))}" * bool(named)
                raise ValueError(
                    f"over: {kind} has no field {'or parameter ' * bool(named)}{unknown[0]!r}; "
                    f"it has {', '.join(known)}{more}"
                )
            self._parameter_axes = [name for name in self.axes if name in named]
            if self._parameter_axes:
                warn_of_hidden(self._model._system.traits)
            if both := [name for name in self._parameter_axes if name in known]:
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
        """The value of each axis at this point."""
        places = np.unravel_index(index, self.shape)
        return {
            name: values[k] for (name, values), k in zip(self.axes.items(), places, strict=True)
        }

    def _run(self, index: int, checking: bool = False) -> Run:
        """Set up a point. A run that is only for `checking` gets `isolated` observables."""
        model, state, observables = self._checked_problem(index)
        observables = isolated(observables) if checking else observables
        return Run(model, state, self.times, self.options, observables, "final", gauged=False)

    def _checked_problem(self, index: int) -> tuple[Model, Any, Mapping[str, Any] | None]:
        try:
            return self._problem(index)
        except Exception as error:  # This is the user's code, or the validation of their values.
            raise InputError from error

    def _problem(self, index: int) -> tuple[Model, Any, Mapping[str, Any] | None]:
        """The model, the state and the observables of a point."""
        parameters, observables = self.parameters(index), self._observables
        if isinstance(self._model, Model):
            values = {name: parameters.pop(name) for name in self._parameter_axes}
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

    def shared_run(self) -> Run | None:
        """Set up the model at its own values, if the points differ only in named parameters."""
        if len(self._parameter_axes) < len(self.axes) or _is_function(self._state):
            return None
        with catching_own_faults(self.holds_functions):
            return Run(
                self._model, self._state, self.times, self.options, self._observables, gauged=False
            )
        return None  # The points' own runs will say why it has failed.

    def table(self, indices: Array) -> dict[str, Array]:
        """The values of each parameter at these points, with a row for each point."""
        assert isinstance(self._model, Model)
        table, known = {}, self._model.parameters
        for name, places in zip(self.axes, np.unravel_index(indices, self.shape), strict=True):
            used, which = np.unique(places, return_inverse=True)
            values = numbers([self.axes[name][k] for k in used.tolist()], name, real=True)
            if values.shape[1:] != np.shape(known[name].value):
                raise ValueError(f"{name}: its values have the wrong shape")
            table[name] = values[which]
        return table

    def with_digests(self, done: PointArrays) -> PointArrays:
        """Add digests for the archive. Without functions, its request identifies each point."""
        if not (self._archived and self.holds_functions):
            return done
        digests = [digest(self._run(index, checking=True)) for index in done.indices.tolist()]
        return done._replace(digests=np.array(digests, complex))

    def __call__(self, index: int, deadline: float) -> Point | str | None:
        """Compute a point. Return None if `time.monotonic` passes the deadline first."""
        return self._compute(index, deadline, self._archived)[0]

    def with_evidence(self, index: int) -> tuple[Point | str | None, complex]:
        """Compute a point for another process, with the digest of the problem that was solved.

        The digest is NaN if none is needed, or if the problem could not be set up.
        """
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

    def is_same_problem(self, index: int, solved: complex, outcome: Point | str) -> bool | None:
        """Whether an outcome from a worker or an archive belongs to this point; None if unsure.

        `solved` is the digest of the problem that gave it.
        """
        point = outcome if isinstance(outcome, Point) else None
        with catching_own_faults(self.holds_functions):
            run = self._run(index, checking=True)
            if point is None and np.isnan(solved):
                return False  # It can be set up here, and there it could not.
            return self._matches(run, solved, point)
        return True if point is None else None

    def _matches(self, run: Run, solved: complex, point: Point | None) -> bool | None:
        return matches(run, solved, point)

    def witnesses(self) -> dict[int, tuple[dict[str, Any], list[Array]]]:
        """The full description, and samples of the functions, at the first, middle and last point.

        They tell one sweep from another where points have no digest, as in format version 1.
        """
        found = {}
        for index in sorted({0, self.count // 2, self.count - 1}):
            # A point that fails here will fail again in its own run, and be reported then.
            with catching_own_faults(self.holds_functions):
                run = self._run(index, checking=True)
                first = next(run.batches())
                assert first is not None
                samples = [fingerprint(run.stepper.model, self.times), first.states.ravel()]
                found[index] = run.request().description, [*samples, *first.expect.values()]
                if len(self._parameter_axes) == len(self.axes) and not self.holds_functions:
                    break  # The points differ only in the values that the request lists.
        return found

    def request(self) -> Request:
        """Describe the sweep for its archive."""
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
