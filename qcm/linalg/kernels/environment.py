"""The limits on threads that the user has set in environment variables.

To start a worker, Dask writes OMP_NUM_THREADS=1 and the like into the environment of the calling
process, and leaves them there. They are meant for the worker, so here their earlier values count.
"""

import multiprocessing
import os
import sys
from pathlib import Path

LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def thread_limits() -> list[int]:
    """The numbers in those of `LIMITS` that the user has set."""
    overwritten = written_by_dask()
    settings = ((_earlier if name in overwritten else os.environ).get(name, "") for name in LIMITS)
    outermost = (setting.split(",")[0] for setting in settings)
    return [int(setting) for setting in outermost if setting.isdecimal()]


def written_by_dask() -> set[str]:
    """The variables that hold what Dask has written for its workers. A worker finds none."""
    if "distributed.nanny" not in sys.modules or multiprocessing.parent_process():
        return set()
    settings = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ", None) or {}
    found = {name for name, value in settings.items() if os.environ.get(name) == str(value)}
    # Users set the same limits. Only its other variables, as for malloc, identify Dask.
    return found if found.difference(LIMITS) else set()


def _at_launch() -> dict[str, str]:
    """The environment that this process was started with. Only Linux keeps it."""
    try:
        entries = os.fsdecode(Path("/proc/self/environ").read_bytes()).split("\0")
    except OSError:
        return {}
    return {name: value for name, _, value in (entry.partition("=") for entry in entries)}


def _before_dask() -> dict[str, str]:
    variables = _at_launch() if written_by_dask() else os.environ
    return {name: variables[name] for name in LIMITS if name in variables}


_earlier = _before_dask()
