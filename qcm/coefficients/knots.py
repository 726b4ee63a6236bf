"""The knots of the tables that a plain function looks up, as `np.interp` does.

The function is called once with an array that notes what NumPy is asked to do with it. The knots
are only a hint, which spares the scan a search for each kink: the scan still checks every panel.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from qcm.arrays import Array

_FRACTIONS = np.array([0.19, 0.38, 0.62, 0.87])  # of the span
_AFFINE = 1e-9  # of the argument's range
# Function → the positions of its argument and of its table.
_LOOKUPS: dict[Any, tuple[int, int]] = {
    np.interp: (0, 1),
    np.digitize: (0, 1),
    np.searchsorted: (1, 0),
}


class _Watched(np.ndarray):
    """Notes each lookup as (argument, table), in a list that it hands to all its results."""

    lookups: list[tuple[Array, Array]]

    def __array_finalize__(self, source: object) -> None:
        self.lookups = getattr(source, "lookups", [])

    def __array_function__(self, called: Any, kinds: Any, args: Any, keywords: Any) -> Any:
        with suppress(KeyError, IndexError):
            argument, table = (np.array(args[k], float) for k in _LOOKUPS[called])
            self.lookups.append((argument, table.ravel()))
        return super().__array_function__(called, kinds, args, keywords)


def table_knots(function: Callable[..., object], first: float, last: float) -> Array:
    """The times at which the function passes from one entry of a table to the next."""
    t, knots = first + (last - first) * _FRACTIONS, [np.zeros(0)]
    watched = t.copy().view(_Watched)
    with np.errstate(all="ignore"):
        with suppress(Exception):  # A function for single numbers fails, and has told nothing.
            function(watched)
        for u, table in watched.lookups:
            if u.shape != t.shape:
                continue
            slope = (u[-1] - u[0]) / (t[-1] - t[0])
            if np.abs(u - u[0] - slope * (t - t[0])).max() < _AFFINE * abs(u[-1] - u[0]):
                knots.append(table if np.array_equal(u, t) else t[0] + (table - u[0]) / slope)
    return np.concatenate(knots)
