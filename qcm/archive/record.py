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
    """One point of a sweep."""

    final_state: Array
    drift: Array
    error_estimate: float  # NaN with fixed steps
    expect: dict[str, Array]
    alarms: tuple[tuple[str, type[Warning]], ...] = ()  # warnings to give; not archived
    digest: complex = np.nan  # of the problem that was solved; NaN if not known


class PointArrays(NamedTuple):
    """Some points of a sweep. Each array has a row for each point."""

    indices: Array  # of the points in the sweep, counted in C order
    final_states: Array
    drift: Array
    error_estimate: Array
    expect: dict[str, Array]
    digests: Array | None = None  # None if no point has one

    @classmethod
    def of(cls, index: int, point: Point) -> "PointArrays":
        """The arrays of one point."""
        return cls(
            np.array([index]),
            point.final_state[None],
            point.drift[None],
            np.array([point.error_estimate]),
            {name: values[None] for name, values in point.expect.items()},
            None if np.isnan(point.digest) else np.array([point.digest], complex),
        )

    @classmethod
    def joined(cls, parts: Sequence["PointArrays"]) -> "PointArrays":
        """All the points of several parts, of which there must be at least one."""
        if len(parts) == 1:
            return parts[0]
        indices, states, drift, errors = (np.concatenate([p[k] for p in parts]) for k in range(4))
        expect = {name: np.concatenate([p.expect[name] for p in parts]) for name in parts[0].expect}
        digests = None
        if any(part.digests is not None for part in parts):
            digests = np.concatenate([part.digests_or_nan() for part in parts])
        return cls(indices, states, drift, errors, expect, digests)

    def digests_or_nan(self) -> Array:
        if self.digests is None:
            return np.broadcast_to(complex(np.nan), len(self.indices))
        return self.digests

    def only(self, rows: Array) -> "PointArrays":
        """The points in these rows."""
        indices, states, drift, errors = (array[rows] for array in self[:4])
        expect = {name: values[rows] for name, values in self.expect.items()}
        digests = None if self.digests is None else self.digests[rows]
        return PointArrays(indices, states, drift, errors, expect, digests)


class Descent(NamedTuple):
    """How far an optimisation has come."""

    values: list[Array]  # of the free parameters, in order
    history: Array
    summary: dict[str, Any]  # value, message, goal and iterations
    complete: bool
