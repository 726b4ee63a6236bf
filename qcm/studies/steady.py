"""The points of a sweep of steady states.

They go through the same pool and journal as runs do. Each has one output time, t = 0.
"""

import math
import time
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from qcm.alerts import AccuracyWarning
from qcm.archive.record import Point, Request
from qcm.arrays import Array
from qcm.coefficients.parameter import at_points
from qcm.engine.run import Run
from qcm.models.base import Model
from qcm.models.lindblad import Lindblad
from qcm.stationary import constant
from qcm.stationary.liouvillian import (
    at_weights,
    has_tunable_sums,
    require_stable,
    time_dependent_term,
)
from qcm.stationary.solver import Solution, Watcher
from qcm.stationary.steady import Search, open_model, shortfall
from qcm.stepping.options import Options
from qcm.studies.checks import isolated, matches, same_observables
from qcm.studies.digest import digest
from qcm.studies.faults import catching_own_faults
from qcm.studies.points import Points

STEADY = "steady"  # stands in the place of the output times
_BLOCK = 256  # points, for which the coefficients take hardly longer than for one
_OF_RUNS = ("max_step", "breakpoints", "quadrature", "resolution")


class _OutOfTime(BaseException):
    """It is no `Exception`, so that nothing on its way takes it for a fault of the point."""


def steady_options(given: Mapping[str, object]) -> Options:
    """Read the options of a sweep, and refuse those that mean nothing for its steady states."""
    options = Options.of(given)
    if options.dt is not None:
        raise ValueError("dt: a steady state is found to an accuracy, so give tol instead")
    if "drift_limit" in given:
        raise ValueError("drift_limit: a steady state has trace 1, and no drift")
    unused = [name for name in _OF_RUNS if given.get(name) is not None]
    if options.method != "auto":
        unused.append("method")
    if unused and options.period is None:
        raise ValueError(f"{unused[0]}: without period, a steady state takes no steps in time")
    return options


class SteadyPoints(Points):
    needs_axes = False  # A model file may ask for a single steady state.
    _latest: tuple[int, Array | None] = (-1, None)  # a block of points, and their weights

    def __init__(
        self,
        model: object,
        state: object,
        over: Mapping[str, object],
        observables: Mapping[str, object] | None,
        options: Options,
        archived: bool,
    ) -> None:
        super().__init__(model, state, [0.0], over, observables, options, archived)
        if self._shares_a_model:
            open_model(self._model, options.period)

    @property
    def _shares_a_model(self) -> bool:
        return isinstance(self._model, Model) and len(self._parameter_axes) == len(self.axes)

    def __getstate__(self) -> dict[str, object]:
        """Leave out what each worker prepares for itself."""
        return {k: value for k, value in vars(self).items() if k not in ("_shared", "_latest")}

    def shared_run(self) -> None:
        return None  # There are no steps for points to take side by side.

    @cached_property
    def _shared(self) -> Search | None:
        """The search at the model's own values, if the points differ only in the weights of ℒ."""
        if not self._shares_a_model or self.holds_functions or self.count == 1:
            return None
        search = Search(self._model, self._state, self._observables, self.options)
        follows = any(isinstance(each, Model) for each in search.observables.given.values())
        is_own = follows or time_dependent_term(search.model) or has_tunable_sums(search.model)
        return None if is_own else search

    def _weights(self, model: Lindblad, index: int) -> Array | None:
        """Return the weights at a point, which are evaluated for a block of points at once.

        If any point of the block is faulty, return None: each will then be set up by itself.
        """
        block, row = divmod(index, _BLOCK)
        kept, table = self._latest
        if kept != block:
            indices, table = np.arange(block * _BLOCK, min((block + 1) * _BLOCK, self.count)), None
            with catching_own_faults(False):
                known, values = model.parameters, self.table(indices)
                changed = {name: at_points(known[name], each) for name, each in values.items()}
                system = model._system.with_parameters(changed, len(indices))
                table = system.weights(self.times)[..., 0].T
            self._latest = block, table
        return None if table is None else table[row]

    def _solve(self, index: int, watch: Watcher) -> tuple[Search, Solution]:
        if (search := self._shared) and (weights := self._weights(search.model, index)) is not None:
            liouvillian, is_long = (
                require_stable(at_weights(search.model, weights)),
                self.count > _BLOCK,
            )
            return search, constant.solve(liouvillian, search.initial, search.tol, watch, is_long)
        search = Search(*self._checked_problem(index), self.options)
        return search, search.solve(watch)

    def _run(self, index: int, checking: bool = False) -> Run:
        """Return a run that is never made, but describes the point for digests and archives."""
        model, state, observables = self._checked_problem(index)
        if state is None:  # No state that a user may give has this trace.
            state = open_model(model, self.options.period).hamiltonian._identity()
        span = [0.0, self.options.period] if self.options.period else [0.0]
        observables = isolated(observables) if checking else observables
        return Run(model, state, span, Options(), observables, "final", gauged=False)

    def _compute(
        self, index: int, deadline: float, digested: bool
    ) -> tuple[Point | str | None, complex]:
        def watch(fraction: float) -> None:
            # A factorisation reports no progress, and would run on if it were abandoned.
            if fraction and time.monotonic() > deadline:
                raise _OutOfTime

        solved = complex(math.nan)
        try:
            with catching_own_faults(self.holds_functions) as fault:
                if digested and self.holds_functions:  # Else the request identifies the point.
                    solved = digest(self._run(index, checking=True))
                search, (rho, error, *_) = self._solve(index, watch)
                message = shortfall(error, search.tol)
                alarms = ((message, AccuracyWarning),) if message else ()
                point = Point(rho, np.zeros(1), error, search.observe(rho[None]), alarms, solved)
        except _OutOfTime:
            return None, solved
        return fault.message or point, solved

    def _matches(self, run: Run, solved: complex, point: Point | None) -> bool | None:
        verdict = matches(run, solved, None)
        if point is None or not verdict:
            return verdict
        # The observables have seen the steady state alone, so they are checked on that.
        model, observables = run.stepper.model, run.observables.given
        at_rest = Run(model, point.final_state, self.times, Options(), observables, gauged=False)
        return same_observables(at_rest, point)

    def request(self) -> Request:
        request = super().request()
        return request._replace(description=request.description | {"steady": True})
