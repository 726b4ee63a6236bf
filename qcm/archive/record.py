"""The plain data that passes between the engine and an archive."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qcm.arrays import Array


class Request(NamedTuple):
    """What was asked for."""

    description: dict[str, Any]  # model, options and observables, as trees
    times: Array
    state: Array


class Batch(NamedTuple):
    """Consecutive outputs."""

    times: Array
    states: Any  # None where they are not kept
    drift: Array
    expect: dict[str, Array]

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        times, states, drift, expect = zip(*batches, strict=True)
        return cls(
            np.concatenate(times),
            None if states[0] is None else np.concatenate(states),
            np.concatenate(drift),
            {name: np.concatenate([values[name] for values in expect]) for name in expect[0]},
        )


class Checkpoint(NamedTuple):
    """Where the engine stands, which may be between outputs."""

    state: Array
    position: dict[str, Any]
    summary: dict[str, Any]


class Record(NamedTuple):
    """What came out so far."""

    states: Any  # an array, `LazyStates`, or None
    final_state: Array
    drift: Array
    expect: dict[str, Array]
    summary: dict[str, Any]  # stats and error estimate
    complete: bool
    reached: float | None = None  # the time of a checkpoint, which may be past the last output


class Point(NamedTuple):
    """One point of a sweep; or all of them, with the sweep's axes in front."""

    final_state: Array
    drift: Array
    error_estimate: Any  # NaN with fixed steps
    expect: dict[str, Array]
    alarms: tuple[tuple[str, type[Warning]], ...] = ()  # warnings to give; not archived
    digest: Any = np.nan  # of the problem that was solved; NaN if not known


class Descent(NamedTuple):
    """How far an optimisation has come."""

    values: list[Array]  # of the free parameters, in order
    history: Array
    summary: dict[str, Any]  # value, message, goal and iterations
    complete: bool
