"""One run: a stepper, its output times, and what is read off at each."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcm.alerts import warn
from qcm.archive.record import Batch, Record, Request
from qcm.arrays import Array, require_memory, vector
from qcm.engine.grid_error import GridError
from qcm.engine.monitor import Alarms
from qcm.engine.observables import Observables
from qcm.engine.progress import Progress
from qcm.engine.stepper import Stepper
from qcm.equations.operands import Dims
from qcm.models.base import Model
from qcm.models.particle import Particle
from qcm.models.tree import to_tree
from qcm.stepping.legs import Leg, Position
from qcm.stepping.options import Options

_SMALL = 1024  # entries of a state, up to which a copy of a leg costs less than one more batch


def _all_rise(times: Array) -> bool:
    if len(times) == 2:  # Python compares two numbers much faster than NumPy does.
        return times.item(0) < times.item(1)
    return np.count_nonzero(times[1:] > times[:-1]) == len(times) - 1


def read_times(times: ArrayLike) -> Array:
    times = vector(times, "times", real=True)
    if not len(times):
        raise ValueError("times: expected at least the starting time, got none")
    if not math.isfinite(times.item(-1) - times.item(0)):
        raise ValueError(f"times: the span from {times[0]:g} to {times[-1]:g} overflows")
    if _all_rise(times):
        return times
    with np.errstate(over="ignore"):
        gaps = times[1:] - times[:-1]
    if (gaps > 0).any() and (gaps < 0).any():
        # Two ways to write one time, as 0.1 + 0.2 and 0.3, may differ in the last digit.
        onward = np.sign(gaps[np.abs(gaps) > 4 * np.spacing(np.abs(times[1:]))][:1].sum()) or 1
        back = onward * gaps < -4 * np.spacing(np.abs(times[1:]))
        if back.any():
            k = int(back.argmax())
            raise ValueError(
                f"times: expected them all rising or all falling, but they change direction "
                f"from times[{k}] = {times[k]:.15g} to times[{k + 1}] = {times[k + 1]:.15g}"
            )
    return times


def _without_repeats(times: Array) -> tuple[Array, Array | None]:
    """Return the distinct times. If there are repeats, also where each starts, and then the end."""
    if _all_rise(times):
        return times, None
    reached = (np.maximum if times[-1] >= times[0] else np.minimum).accumulate(times)
    firsts = np.flatnonzero(np.concatenate([[True], reached[1:] != reached[:-1]]))
    return reached[firsts], np.append(firsts, len(reached))


class Run:
    """A checked request. `batches` takes its steps, and yields its outputs."""

    def __init__(
        self,
        model: object,
        state: object,
        times: ArrayLike,
        options: Options,
        observables: Mapping[str, object] | None = None,
        store: str = "all",
        gauged: bool = True,  # whether the error of a grid is wanted
    ) -> None:
        self._started = time.perf_counter()
        if store not in ("all", "final"):
            raise ValueError(f"store: expected 'all' or 'final', got {store!r:.80}")
        self.times, self.store = read_times(times), store
        self.stepper = stepper = Stepper(model, state, self.times.item(0), options)
        self.observables = Observables(
            observables, stepper.model.dim, stepper.dims, stepper.space, stepper.model
        )
        self.done = 0  # the number of outputs that have been yielded
        self._distinct, self._marks = _without_repeats(self.times)
        self._grid_error = None
        if gauged and isinstance(model := self.stepper.model, Particle):
            span = float(self._distinct[-1] - self._distinct[0])
            self._grid_error = GridError(model, span, self.stepper.position.x, self.times.item(0))

    def request(self) -> Request:
        return self.deferred_request()()

    def deferred_request(self) -> Callable[[], Request]:
        """Return the function that describes this run. It holds on to none of the run's work."""
        stepper = self.stepper
        asked = stepper.model, stepper.options, self.observables.given, self.store, stepper.dims
        return partial(_request, *asked, self.times, stepper.initial, self.dtype)

    @property
    def dtype(self) -> type:
        return float if self.stepper.space.is_real else complex

    @property
    def fraction(self) -> float:
        first, last = self.times.item(0), self.times.item(-1)
        return (self.stepper.position.t - first) / (last - first) if last != first else 1.0

    def go_on_from(self, position: Position, done: int, summary: dict[str, Any]) -> None:
        self.stepper.engage(self._distinct.item(-1))
        self.stepper.go_on_from(position)
        self.done = done
        self._started -= summary["stats"]["seconds"]
        if self._grid_error:
            self._grid_error.go_on_from(summary)

    def summary(self) -> dict[str, Any]:
        grid = self._grid_error.summary() if self._grid_error else {}
        stats = self.stepper.stats(time.perf_counter() - self._started)
        return {"stats": stats, "error_estimate": self.stepper.error_estimate(), **grid}

    def batches(self, may_join: bool = False) -> Iterator[Batch | None]:
        """Yield the outputs still to come, leg by leg, and None for a leg that passed none.

        The first output comes before any step, unless it `may_join` the first leg, which is
        quicker.
        """
        stepper = self.stepper
        legs = self._legs_with_grid_error() if self._grid_error else stepper.through(self._distinct)
        first = None if self.done else stepper.first_frame[None]
        if first is not None and not (
            may_join and first.size <= _SMALL and len(self._distinct) > 1
        ):
            yield self._batch(first)
            first = None
        for leg in legs:
            frames = (
                stepper.to_user(leg.frames) if len(leg.frames) else stepper.first_frame[None][:0]
            )
            if first is not None:
                frames, first = np.concatenate([first, frames]), None
            del leg
            yield self._batch(frames) if len(frames) else None
            del frames

    def _legs_with_grid_error(self) -> Iterator[Leg]:
        """Return the legs, and pass their states and some between the outputs to `GridError`."""
        stepper, stops, grid_error = self.stepper, self._distinct, self._grid_error
        assert grid_error is not None
        if stepper.options.dt is None:  # Fixed steps are cut at the outputs, and nowhere else.
            more = grid_error.stops(stops, stepper.initial.reshape(len(stepper.initial), -1).T)
            stops = np.sort(np.append(stops, more))[:: 1 if stops[-1] >= stops[0] else -1].copy()
        elapsed, is_output = np.abs(stops - stops[0]), np.isin(stops, self._distinct)
        first = int(
            np.count_nonzero(np.sign(stops[-1] - stops[0]) * (stops - stepper.position.t) <= 0)
        )

        def gauged(leg: Leg) -> Leg:
            nonlocal first
            passed, first = slice(first, first + len(leg.frames)), first + len(leg.frames)
            grid_error.offer(elapsed[passed], leg.frames)
            grid_error.offer(np.abs(leg.position.t - stops[:1]), leg.position.x[None])
            wanted = is_output[passed]
            return leg if wanted.all() else leg._replace(frames=leg.frames[wanted])

        return map(gauged, stepper.through(stops))

    def watched(
        self,
        report: Callable[[str, type[Warning]], object] = warn,
        progress: bool | None = False,
        may_join: bool = False,
    ) -> Iterator[Batch | None]:
        """As `batches`, with a progress bar and any warnings that apply to them."""
        alarms = Alarms(self.stepper.options, self.stepper.model, report)
        with Progress(progress, "propagate", self.times) as bar:
            for batch in self.batches(may_join):
                yield batch
                if batch:
                    alarms.check_drift(batch.times, batch.drift)
                    if alarms.watches_growth:
                        alarms.check_growth(batch.times, batch.states, self.stepper.initial)
                del batch
                bar.show(self.fraction)
        alarms.check_error(self.stepper.error_estimate(), self.stepper.causes)

    def _batch(self, frames: Array) -> Batch:
        if self._marks is not None:
            first = int(self._marks.searchsorted(self.done))
            marks = self._marks[first : first + len(frames) + 1]
            if marks[-1] - marks[0] > len(frames):
                frames = frames.repeat(np.diff(marks), axis=0)
        times, states = self.times[self.done : self.done + len(frames)], self.stepper.shaped(frames)
        expect = self.observables(times, frames, states)
        self.done += len(frames)
        return Batch(times, states, self.stepper.drift(frames), expect)


def _request(
    model: Model,
    options: Options,
    observables: dict[str, Any],
    store: str,
    dims: Dims | None,
    times: Array,
    state: Array,
    dtype: type,
) -> Request:
    description = {
        "model": to_tree(model),
        "options": options.tree(),
        "observables": to_tree(observables),
        "store": store,
        "dims": to_tree(dims),
    }
    return Request(description, times, state.astype(dtype, copy=False))


class Collector:
    """Keeps a run's outputs in memory."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._states: Array | None = None
        self._batches: list[Batch] = []
        if run.store == "all":
            size = 16.0 * len(run.times) * run.stepper.initial.size
            remedy = 'ask for fewer times, or pass store="final" or archive='
            require_memory(size, f"{len(run.times)} states", remedy)

    def add(self, batch: Batch | None) -> None:
        if batch is None:
            return
        run = self._run
        if run.store == "all":
            if self._states is None:
                self._states = np.empty((len(run.times), *batch.states.shape[1:]), run.dtype)
            self._states[run.done - len(batch.times) : run.done] = batch.states
        if run.done == len(run.times):
            self._final = batch.states[-1]
        self._batches.append(Batch(batch.times, None, batch.drift, batch.expect))

    def record(self) -> Record:
        batches = self._batches
        drift, expect = (batches[0] if len(batches) == 1 else Batch.joined(batches))[2:]
        summary = self._run.summary()
        return Record(self._states, self._final.copy(), drift, expect, summary, complete=True)
