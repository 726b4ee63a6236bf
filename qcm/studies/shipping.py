"""Sending a job to another process, with the user's code as it stands in this one.

A pickle only names what can be imported. The worker would import the file afresh, and miss a
constant that the script has set; or keep a module that has since been edited and reloaded.
"""

import io
import os
import pickle
import site
import sys
import sysconfig
import uuid
import weakref
from contextlib import suppress
from functools import lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from types import FunctionType, ModuleType
from typing import Any

_MOST_EXTRA = 2**24  # bytes: larger data in a module is better loaded there than sent each time
_TICKET = 16  # bytes

_originals: "weakref.WeakValueDictionary[bytes, Any]" = weakref.WeakValueDictionary()


def pack(job: Any, holds_functions: bool) -> bytes:
    """Raises a PicklingError if the job cannot travel."""
    import cloudpickle  # It takes lambdas too, whatever the executor's own pickler does.

    named = whole = None
    if holds_functions:
        # A module may hold anything, and so fail in any way. Its name may still do.
        with suppress(Exception):
            whole = _pickled_with(_own_modules(), job)
    if whole is None or len(whole) > _MOST_EXTRA:
        try:
            named = cloudpickle.dumps(job)
        except Exception as error:
            raise pickle.PicklingError(error) from error
    is_whole = whole is not None and (named is None or len(whole) <= len(named) + _MOST_EXTRA)
    _originals[ticket := uuid.uuid4().bytes] = job
    return b"".join((ticket, whole if is_whole else named))  # type: ignore[arg-type]


def unpack(packed: bytes) -> Any:
    """In the sender's own process it is the job itself: a copy would rewrite the user's classes."""
    original = _originals.get(packed[:_TICKET])
    return _loaded(packed) if original is None else original


@lru_cache(1)
def _loaded(packed: bytes) -> Any:
    return pickle.loads(memoryview(packed)[_TICKET:])


def _own_modules() -> set[str]:
    """All that is imported and is neither installed, nor qcm, nor of a compiled package."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    installed = tuple(os.path.normcase(folder) + os.sep for folder in folders)
    found, libraries = set(), {"qcm", "__main__", "__mp_main__"}
    for name, module in sys.modules.copy().items():
        # A lazy module, which is of another type, would load at a touch.
        if type(module) is ModuleType and isinstance(file := vars(module).get("__file__"), str):
            if file.endswith(tuple(EXTENSION_SUFFIXES)):
                libraries.add(name.partition(".")[0])
            elif module.__name__ == name and not os.path.normcase(file).startswith(installed):
                found.add(name)
    return {name for name in found if name.partition(".")[0] not in libraries}


def _pickled_with(modules: set[str], job: object) -> bytes:
    """Pickle the job, and with it the code and data that it uses from these modules.

    `cloudpickle.register_pickle_by_value` would do this too, but to every thread's pickles.
    """
    from cloudpickle import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> object:
            if type(value) is ModuleType and value.__name__ in modules:
                members = {k: v for k, v in vars(value).items() if k != "__builtins__"}
                return cloudpickle.dynamic_subimport, (value.__name__, members)
            if type(value) is FunctionType and value.__module__ in modules:
                return self._dynamic_function_reduce(value)
            if issubclass(type(value), type) and value.__module__ in modules:
                return cloudpickle._dynamic_class_reduce(value)
            return super().reducer_override(value)

    Pickler(buffer := io.BytesIO()).dump(job)
    return buffer.getvalue()
