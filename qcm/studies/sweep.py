"""One problem at many values of its parameters."""

import math
import os
from collections.abc import Generator, Mapping
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

import numpy as np

from qcm.alerts import warn
from qcm.archive.record import Point, PointArrays
from qcm.arrays import Array
from qcm.engine.progress import Progress
from qcm.engine.summary import Summarised
from qcm.models.tree import HoldsFunctionError, from_tree
from qcm.stepping.options import Options
from qcm.studies.axes import Axes, are_real_numbers
from qcm.studies.batches import Batches
from qcm.studies.outputs import Outputs
from qcm.studies.points import Failure, Points
from qcm.studies.pool import dispatcher
from qcm.studies.steady import STEADY, SteadyPoints, steady_options

if TYPE_CHECKING:
    import matplotlib.axes

    from qcm.archive.hdf5 import Source


class SweepResult(Summarised):
    """The outputs of `sweep`. Every array has one leading axis for each name in `over`.

    A point that failed, or is not yet computed, holds NaN.

    Attributes:
        over: name → the list of its values.
        times: the output times; for steady states, the single time 0.
        final_states: shape (*axes, dim), or (*axes, dim, columns), or (*axes, dim, dim) for ρ.
        expect: name → shape (*axes, times).
        drift: shape (*axes, times).
        error_estimate: shape (*axes); NaN with `dt`.
        failures: (parameters, message) for each point that failed in this call.
        complete: whether every point is there.
    """

    def __init__(
        self,
        over: Axes,
        times: Array,
        outputs: Outputs,
        failures: list[Failure],
        _is_steady: bool = False,
    ) -> None:
        self._is_steady = _is_steady
        self.over, self.times, self.failures = over, times.copy(), failures
        self._done, self._count = outputs.done, outputs.count
        self.complete = self._done == self._count

        def on_axes(rows: Array) -> Array:
            return rows.reshape(outputs.shape + rows.shape[1:])

        arrays = outputs.arrays(len(times))
        self.final_states, self.drift = on_axes(arrays.final_states), on_axes(arrays.drift)
        self.error_estimate = on_axes(arrays.error_estimate)
        self.expect = {name: on_axes(values) for name, values in arrays.expect.items()}

    @property
    def _kind(self) -> str:
        """The word for the states and values that the sweep keeps."""
        return "steady" if self._is_steady else "final"

    def plot(
        self, what: str | int | None = None, ax: "matplotlib.axes.Axes | None" = None
    ) -> "matplotlib.axes.Axes":
        """Draw a final value as a line (one axis) or a map (two), and return the matplotlib axes.

        Args:
            what: the name of an observable, or the number of a level for its population. By
                default the first observable, or else level 0.
            ax: the axes; by default those of a new figure.
        """
        from qcm.plot.sweeps import plot_sweep

        return plot_sweep(self, what, ax)

    def __repr__(self) -> str:
        axes = " × ".join(f"{len(values)} {name}" for name, values in self.over.items())
        axes = axes or "no axes"
        failed = f", {len(self.failures)} failed" if self.failures else ""
        expect = f", expect {list(self.expect)}" if self.expect else ""
        return f"<SweepResult: {axes}, {self._done} of {self._count} points{failed}{expect}>"


def sweep(
    model: Any,
    state: Any,
    times: Any,
    over: Mapping[str, Any],
    executor: Any = None,
    archive: str | os.PathLike[str] | None = None,
    *,
    observables: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> SweepResult:
    """`propagate`, or `steady_state`, at every combination of some parameters.

    A point that fails is listed in `failures`, with a warning, and stops no other.

    Args:
        model: a model whose parameters or fields `over` names, or a function of those names that
            returns one. Over parameters it is fastest.
        state: as for `propagate`, or a function model → state. Its shape is the same at all points.
        times: the output times, or "steady" for the steady state at each point. Then `state` may be
            None, and the options are `tol` and `period`, as for `steady_state`.
        over: name → values.
        executor: a `concurrent.futures` executor or a Dask `Client`; by default the local cores.
        archive: a file that gets each point as it comes. If it holds a part of the same sweep, only
            the rest is computed; each stored point is checked. Only this process writes it.
        overwrite: whether to start `archive` afresh.
        observables, progress, options: as for `propagate`: method, tol, dt, max_step, breakpoints,
            resolution, period, quadrature and drift_limit.
    """
    if options.pop("store", "final") != "final":
        raise ValueError('store: a sweep keeps only final states, so expected "final"')
    points: Points
    is_steady, archived = isinstance(times, str) and times == STEADY, archive is not None
    if is_steady:
        points = SteadyPoints(model, state, over, observables, steady_options(options), archived)
    else:
        points = Points(model, state, times, over, observables, Options.of(options), archived)
    failures: dict[int, Failure] = {}
    alarms: dict[type[Warning], tuple[int, str]] = {}  # the first point's, of each category
    with ExitStack() as stack:
        bar = stack.enter_context(Progress(progress, "sweep"))
        run_all = dispatcher(points, executor)
        if archive is None:
            outputs, writer = Outputs(points.shape), None
        else:
            from qcm.studies.stored import open_archive

            outputs, writer = open_archive(stack, archive, points, overwrite)

        def keep(computed: PointArrays) -> None:
            outputs.add(computed)
            if writer:
                writer.add(computed)

        for batch in stack.enter_context(closing(_in_batches(points, ~outputs.is_done, executor))):
            keep(batch)
            bar.show(outputs.done / points.count)
        missing = np.flatnonzero(~outputs.is_done)
        for index, outcome in stack.enter_context(closing(run_all(missing))):
            if isinstance(outcome, Point):
                outcome = outputs.mismatch(outcome) or outcome
            if isinstance(outcome, Point):
                keep(PointArrays.of(index, outcome))
                for message, category in outcome.alarms:
                    if category not in alarms or index < alarms[category][0]:
                        alarms[category] = index, message
            else:
                message = (
                    outcome if isinstance(outcome, str) else f"its worker was lost: {outcome!r}"
                )
                failures[index] = Failure(points.parameters(index), message)
            bar.show((outputs.done + len(failures)) / points.count)
        if writer and outputs.done == points.count:
            writer.finish(outputs.arrays(len(points.times)), points.shape)
    result = SweepResult(
        points.axes, points.times, outputs, [failures[k] for k in sorted(failures)], is_steady
    )
    _report_failures(result)
    for category, (index, message) in sorted(alarms.items(), key=lambda alarm: alarm[1][0]):
        warn(f"at {points.parameters(index)}: {message}" if points.axes else message, category)
    return result


def _in_batches(
    points: Points, is_missing: Array, executor: Any
) -> Generator[PointArrays, None, None]:
    """Yield those of the missing points that can be computed side by side.

    Batches with functions of the user's stay in this process, because only single points from
    another one can be checked.
    """
    batches = Batches.of(points, is_missing)
    if batches is None or (points.holds_functions and executor is not None):
        return
    if points.holds_functions:
        for index in batches.indices.tolist():
            yield from batches(index, math.inf)
        return
    with closing(dispatcher(batches, executor)(batches.indices)) as outcomes:
        for _, outcome in outcomes:
            if isinstance(outcome, list):  # Else its worker was lost, and its points run alone.
                yield from outcome


def _report_failures(result: SweepResult) -> None:
    """Warn if some points have failed, and raise a ValueError if all have."""
    if result.failures:
        parameters, message = result.failures[0]
        if not result.over:
            raise ValueError(message.partition(": ")[2])
        if not result._done:
            raise ValueError(f"every point failed; the first, at {parameters}: {message}")
        count = f"{len(result.failures)} of {result._count}"
        warn(f"{count} points failed; the first, at {parameters}: {message}", UserWarning)


def load_sweep(source: "Source") -> SweepResult:
    """Read the archive of a sweep, finished or not."""
    from qcm.studies.stored import read_outputs

    def value(tree: Any) -> Any:
        try:
            return from_tree(tree)
        except HoldsFunctionError as error:
            return f"function {error}"

    outputs = read_outputs(source)
    with source.reading():
        axes = source.request.description["over"]["items"]
        over = {
            name: trees if are_real_numbers(trees) else list(map(value, trees))
            for name, trees in axes.items()
        }
        is_steady = "steady" in source.request.description
        return SweepResult(over, source.request.times, outputs, [], is_steady)
