"""Telling whether a function treats the entries of an array one by one.

A function written for numbers can accept an array and mean something else by it. Both
`np.linalg.norm([t, 2*t])` and `np.all((t > 4) & (t < 6))` give one number for all the times
together. Comparing a few values cannot show that, since the two meanings may differ only within a
narrow pulse. So the function is called with a stand-in for an array, which allows only operations
that act on each entry alone.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from qcm.arrays import Array

# NumPy's functions that are no ufuncs, and the arguments in which each acts entry by entry.
_ELEMENTWISE: dict[Any, tuple[int, ...]] = {
    **dict.fromkeys((np.where, np.clip), (0, 1, 2)),
    **dict.fromkeys((np.interp, np.digitize, np.sinc, np.round, np.real, np.imag), (0,)),
    **dict.fromkeys((np.angle, np.zeros_like, np.ones_like, np.full_like, np.nan_to_num), (0,)),
    **dict.fromkeys((np.polyval, np.searchsorted), (1,)),
}
# Python counts True as 1 in these, and NumPy does not.
COUNTS_TRUTHS = {np.add, np.subtract, np.negative, np.invert}
_TRUSTED = "scipy.interpolate."  # Interpolants convert their argument, and then go entry by entry.


class _MixesEntriesError(BaseException):
    """It is no `Exception`, so that a handler in the user's function does not swallow it."""


class Entries(NDArrayOperatorsMixin):
    """An array that refuses whatever could combine one entry with another."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Any:
        values = [_unwrapped(each) for each in inputs]
        is_ambiguous = ufunc in COUNTS_TRUTHS and np.result_type(*values) == np.bool_
        if method != "__call__" or ufunc.signature or ufunc.nout > 1 or is_ambiguous:
            raise _MixesEntriesError
        options.pop("out", None)  # An operator such as *= may as well make a new array.
        return Entries(ufunc(*values, **options))

    def __array_function__(
        self, function: Any, kinds: object, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        places = {k for k, argument in enumerate(arguments) if isinstance(argument, Entries)}
        if not places or not places <= set(_ELEMENTWISE.get(function, ())):
            raise _MixesEntriesError
        return Entries(function(*map(_unwrapped, arguments), **options))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if not sys._getframe(1).f_globals.get("__name__", "").startswith(_TRUSTED):
            raise _MixesEntriesError
        return np.array(self.values, dtype)

    def __bool__(self) -> bool:
        raise _MixesEntriesError


def _unwrapped(value: object) -> Any:
    return value.values if isinstance(value, Entries) else value


def is_elementwise(function: Callable[..., Any], variables: Sequence[Array]) -> bool:
    """Whether function(*variables) is sure to treat the entries one by one."""
    try:
        function(*(Entries(values.copy()) for values in variables))
        # What an interpolant returns is a plain array. A NaN shows if its entries are then mixed.
        plain = function(*(values.copy() for values in variables))
        spoilt = function(*(np.append(values[:-1], np.nan) for values in variables))
        return np.array_equal(plain[:-1], spoilt[:-1])
    except (Exception, _MixesEntriesError):
        return False
