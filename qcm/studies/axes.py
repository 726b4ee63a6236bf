"""The axes of a sweep or an ensemble: their values, and the limits on their size."""

import math
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np
from scipy import sparse

from qcm.arrays import require_memory
from qcm.coefficients.parameter import Parameter

Axes = dict[str, list[Any]]

MOST_POINTS = 10**9  # of a sweep: even the smallest would then take 64 GB
MOST_MEMBERS = 10**6  # of an ensemble: even the smallest would then take minutes for an iteration

_VALUE_BYTES = 32  # of a Python float, and its place in a list
_INDEX_BYTES = 18  # for a point's index, and for whether it is done; two of each may exist at once


def lengths_of(over: object, label: str) -> tuple[dict[str, Any], list[int]]:
    """Return name → values, and the length of each axis. Only an iterator is read for that."""
    if not isinstance(over, Mapping) or not over:
        raise ValueError(f"{label}: expected a dict of name → values, got {over!r:.80}")
    given, lengths = {}, {}
    for key, values in over.items():
        name = key.name if isinstance(key, Parameter) else key
        is_list = np.iterable(values) and not isinstance(values, str)
        if is_list and (sparse.issparse(values) or not isinstance(values, Sized)):
            values = list(values)
        if not is_list or not (length := _length(values)):
            raise ValueError(f"{label}[{name!r}]: expected a list of values, got {values!r:.80}")
        given[name], lengths[name] = values, length
    return given, list(lengths.values())


def _length(values: Sized) -> int:
    if isinstance(values, range) and values:  # `len` overflows on a very long one.
        return (values[-1] - values[0]) // values.step + 1
    return len(values)


def copied(given: Mapping[str, Iterable[object]]) -> Axes:
    """The axes as lists, which no later change to the user's arrays or lists can reach."""
    return {name: _listed(values) for name, values in given.items()}


def _listed(values: Iterable[object]) -> list[Any]:
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "biufc":
        return values.tolist()
    if are_real_numbers(values := list(values)):
        return values
    return [value.item() if isinstance(value, np.generic) else _copy(value) for value in values]


def _copy(value: Any) -> Any:
    """Copy arrays and plain containers. Other objects may be large, or not be copyable."""
    if isinstance(value, np.ndarray) or sparse.issparse(value):
        return value.copy()
    if type(value) in (list, tuple):
        return type(value)(map(_copy, value))
    if type(value) is dict:
        return {key: _copy(item) for key, item in value.items()}
    return value


def are_real_numbers(values: Iterable[object]) -> bool:
    """Whether all are plain floats or ints. A long axis of those needs no work for each value."""
    return set(map(type, values)) <= {float, int}


def require_sweep_fits(lengths: Iterable[int], point_bytes: float) -> None:
    """Refuse a sweep of too many points, or one whose outputs would not fit in memory."""
    count = _require_at_most(lengths := list(lengths), MOST_POINTS, "the sweep", "points")
    size = count * (point_bytes + _INDEX_BYTES) + sum(lengths) * _VALUE_BYTES
    require_memory(size, f"the sweep of {count} points", "use fewer points or times")


def least_point_bytes(times: int, observables: int, state_entries: int = 1) -> int:
    """The bytes of a point's outputs if all are real: state, error estimate, drift, observables."""
    return 8 * (state_entries + 1 + times * (1 + observables))


def require_ensemble_fits(lengths: Iterable[int]) -> None:
    """Refuse an ensemble of too many members."""
    _require_at_most(list(lengths), MOST_MEMBERS, "the ensemble", "members")


def _require_at_most(lengths: list[int], limit: int, whole: str, parts: str) -> int:
    if (count := math.prod(lengths)) > limit:
        size = " × ".join(map(str, lengths))
        raise ValueError(f"{whole} has {size} {parts}, and the limit is {limit:,}; use fewer")
    return count
