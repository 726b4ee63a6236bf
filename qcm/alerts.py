"""The warnings, and how they are given."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__)
_is_silenced = ContextVar("is_silenced", default=False)


class DriftWarning(UserWarning):
    """The norm, or the form that the model keeps, has moved by more than `drift_limit`."""


class AccuracyWarning(UserWarning):
    """The error may be larger than `tol`."""


class SlowRunWarning(UserWarning):
    """At its present pace the run will take over an hour."""


@contextmanager
def silenced() -> Iterator[None]:
    """Drop qcm's own warnings in this thread. Python's filters would act on every thread."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package and pydantic, which calls its validators."""
    if _is_silenced.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE + os.sep)
        or frame.f_globals.get("__name__", "").startswith("pydantic.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
