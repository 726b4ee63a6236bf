"""Telling a fault of one point of a sweep from a defect in qcm.

A point's own fault is listed in the result, and the sweep goes on. A defect is raised: if it were
handled in the same way, a broken kernel would show only as a slow sweep or as missing points.
"""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from qcm.frozen import cause_of

# qcm refuses input, and reports a run that cannot go on, with the first two. A warning is raised
# where the user's filter makes it an error.
_REFUSALS = (ValueError, ArithmeticError, MemoryError, Warning)
_OUR_PACKAGES = {"qcm", "numpy", "scipy", "numba", "llvmlite", "pydantic", *sys.stdlib_module_names}


class InputError(ValueError):
    """The model or the state of a point cannot be built. The cause says why."""


def is_own_fault(error: Exception, holds_functions: bool) -> bool:
    """Whether qcm has refused the point, or the error comes out of a function of the user's."""
    if isinstance(error, _REFUSALS):
        return True
    frames = traceback.walk_tb(error.__traceback__)
    packages = {str(frame.f_globals.get("__name__")).partition(".")[0] for frame, _ in frames}
    return holds_functions and not packages <= _OUR_PACKAGES


class Caught:
    """`message` describes the fault that was caught."""

    message = ""


@contextmanager
def catching_own_faults(holds_functions: bool) -> Iterator[Caught]:
    """Stop an exception if it is a point's own fault, and let any other pass."""
    caught = Caught()
    try:
        yield caught
    except Exception as error:
        if not is_own_fault(error, holds_functions):
            raise
        reason = error.__cause__ if isinstance(error, InputError) else None
        cause = cause_of(reason if isinstance(reason, Exception) else error)
        caught.message = f"{type(cause).__name__}: {cause}"
