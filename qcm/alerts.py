"""The warnings, and how they are given."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(__file__)


class DriftWarning(UserWarning):
    """The norm, or the form that the model keeps, has moved by more than `drift_limit`."""


class AccuracyWarning(UserWarning):
    """The error may be larger than `tol`."""


class SlowRunWarning(UserWarning):
    """At its present pace the run will take over an hour."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package and pydantic, which calls its validators."""
    frame, level = inspect.currentframe(), 1
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE + os.sep)
        or frame.f_globals.get("__name__", "").startswith("pydantic.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
