"""One problem at many values of its parameters."""

import math
import os
from collections.abc import Generator, Mapping
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

import numpy as np

from qcm.alerts import warn
from qcm.archive.record import Point
from qcm.arrays import Array, require_memory
from qcm.engine.progress import Progress
from qcm.models.tree import HoldsFunctionError, from_tree
from qcm.stepping.options import Options
from qcm.studies.batches import Batches
from qcm.studies.points import Failure, Points
from qcm.studies.pool import dispatcher

if TYPE_CHECKING:
    from qcm.archive.hdf5 import Source


class SweepResult:
    """The outputs of `sweep`. Every array has one leading axis for each name in `over`.

    A point that failed, or is not yet computed, holds NaN.

    Attributes:
        over: name → the list of its values.
        times: the output times.
        final_states: shape (*axes, dim), or (*axes, dim, columns), or (*axes, dim, dim) for ρ.
        expect: name → shape (*axes, times).
        drift: shape (*axes, times).
        error_estimate: shape (*axes); NaN with `dt`.
        failures: (parameters, message) for each point that failed in this call.
        complete: whether every point is there.
    """

    def __init__(
        self,
        over: dict[str, list[Any]],
        times: Array,
        done: dict[int, Point],
        failures: list[Failure],
    ) -> None:
        self.over, self.times, self.failures = over, times.copy(), failures
        shape = tuple(map(len, over.values()))
        self._done, self._count = len(done), int(np.prod(shape))
        self.complete = self._done == self._count

        def grid(values: list[Any], empty: tuple[int, ...] = ()) -> Array:
            stack = np.array(values) + 0.0 if values else np.zeros((0, *empty))
            out = np.full((self._count, *stack.shape[1:]), np.nan, stack.dtype)
            out[list(done)] = stack
            return out.reshape(*shape, *stack.shape[1:])

        points = list(done.values())
        self.final_states = grid([point.final_state for point in points], (0,))
        self.drift = grid([point.drift for point in points], times.shape)
        self.error_estimate = grid([point.error_estimate for point in points])
        names = points[0].expect if points else {}
        self.expect = {name: grid([point.expect[name] for point in points]) for name in names}

    def plot(self, what: str | int | None = None, ax: Any = None) -> Any:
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
    """`propagate` at every combination of some parameters.

    A point that fails is listed in `failures`, with a warning, and stops no other.

    Args:
        model: a model whose parameters or fields `over` names, or a function of those names that
            returns one. Over parameters it is fastest.
        state: as for `propagate`, or a function model → state. Its shape is the same at all points.
        times: the output times.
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
    points = Points(
        model, state, times, over, observables, Options.of(options), archive is not None
    )
    require_memory(32.0 * points.count * len(points.times), "the sweep", "use fewer points")
    done: dict[int, Point] = {}
    failures: dict[int, Failure] = {}
    with ExitStack() as stack:
        bar, writer = stack.enter_context(Progress(progress)), None
        run_all = dispatcher(points, executor)
        if archive is not None:
            from qcm.studies.stored import open_archive

            done, writer = open_archive(stack, archive, points, overwrite)
        for batch in stack.enter_context(closing(_in_batches(points, done, executor))):
            done |= batch
            if writer:
                writer.add(batch)
            bar.show(len(done) / points.count)
        missing = [index for index in range(points.count) if index not in done]
        for index, outcome in stack.enter_context(closing(run_all(missing))):
            if isinstance(outcome, Point):
                outcome = _misfit(outcome, next(iter(done.values()), outcome)) or outcome
            if isinstance(outcome, Point):
                done[index] = outcome
                if writer:
                    writer.add({index: outcome})
            else:
                message = (
                    outcome if isinstance(outcome, str) else f"its worker was lost: {outcome!r}"
                )
                failures[index] = Failure(points.parameters(index), message)
            bar.show((len(done) + len(failures)) / points.count)
        result = SweepResult(
            points.axes, points.times, done, [failures[k] for k in sorted(failures)]
        )
        if writer and result.complete:
            digests = np.reshape([done[k].digest for k in range(points.count)], points.shape)
            grids = result.final_states, result.drift, result.error_estimate, result.expect
            writer.finish(Point(*grids, digest=digests + 0j))
    _report(result, points, done)
    return result


def _in_batches(
    points: Points, done: dict[int, Point], executor: Any
) -> Generator[dict[int, Point], None, None]:
    """What another process has made of a user's function must be checked point by point."""
    batches = Batches.of(points, [index for index in range(points.count) if index not in done])
    if batches is None or (points.holds_functions and executor is not None):
        return
    if points.holds_functions:
        yield from (batches(k, math.inf) for k in range(batches.count))
        return
    with closing(dispatcher(batches, executor)(list(range(batches.count)))) as outcomes:
        yield from (outcome for _, outcome in outcomes if isinstance(outcome, dict))


def _misfit(point: Point, other: Point) -> str | None:
    shapes = [[v.shape for v in (p.final_state, *p.expect.values())] for p in (point, other)]
    return (
        None if shapes[0] == shapes[1] else f"its outputs have shapes {shapes[0]}, not {shapes[1]}"
    )


def _report(result: SweepResult, points: Points, done: dict[int, Point]) -> None:
    if result.failures:
        parameters, message = result.failures[0]
        if not done:
            raise ValueError(f"every point failed; the first, at {parameters}: {message}")
        count = f"{len(result.failures)} of {points.count}"
        warn(f"{count} points failed; the first, at {parameters}: {message}", UserWarning)
    firsts: dict[type[Warning], str] = {}
    for index in sorted(done):
        for message, category in done[index].alarms:
            firsts.setdefault(category, f"at {points.parameters(index)}: {message}")
    for category, message in firsts.items():
        warn(message, category)


def load_sweep(source: "Source") -> SweepResult:
    from qcm.archive.sweeps import read_points

    def value(tree: Any) -> Any:
        try:
            return from_tree(tree)
        except HoldsFunctionError as error:
            return f"function {error}"

    done = read_points(source)
    with source.reading():
        axes = source.request.description["over"]["items"]
        over = {name: [value(tree) for tree in values] for name, values in axes.items()}
        return SweepResult(over, source.request.times, done, [])
