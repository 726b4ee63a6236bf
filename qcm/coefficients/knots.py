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


def table_knots(function: Callable[..., Any], first: float, last: float) -> Array:
    """The times at which the function passes from one entry of a table to the next."""
    t, knots = first + (last - first) * _FRACTIONS, [np.zeros(0)]

    class Watched(np.ndarray):
        def __array_function__(self, called: Any, kinds: Any, args: Any, keywords: Any) -> Any:
            with suppress(KeyError, IndexError):
                u, table = (np.asarray(args[k], float) for k in _LOOKUPS[called])
                slope = (u[-1] - u[0]) / (t[-1] - t[0])
                if np.abs(u - u[0] - slope * (t - t[0])).max() < _AFFINE * abs(u[-1] - u[0]):
                    is_time = np.array_equal(u, t)
                    knots.append(
                        table.ravel() if is_time else t[0] + (table.ravel() - u[0]) / slope
                    )
            return super().__array_function__(called, kinds, args, keywords)

    # A function for single numbers fails here, and has told nothing.
    with suppress(Exception), np.errstate(all="ignore"):
        function(t.copy().view(Watched))
    return np.concatenate(knots)
