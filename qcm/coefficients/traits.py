"""What the engine may know of a coefficient without calling it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.edges import Switch

_NONE = np.zeros(0)


class Traits(NamedTuple):
    real: bool = False  # sure to be real
    opaque: bool = False  # may hide a pulse or a jump anywhere
    degree: int = 0  # of the polynomials that it holds, between its jumps
    jumps: Array = _NONE  # of the value or a derivative: steps land on these
    peaks: Array = _NONE  # times that bracket what is narrow: the scan starts from these
    switches: tuple[tuple[Switch, ...], ...] = ()  # of each expression: they yield more of both
    functions: tuple[Callable[..., Any], ...] = ()  # plain ones, which may look up tables
    parameters: tuple[Any, ...] = ()  # with repeats
    shaping: tuple[Any, ...] = ()  # those of them that do more than weigh fixed functions of time
    kicks: tuple[Array, ...] = ()  # the times of each `Kicks` that it holds
