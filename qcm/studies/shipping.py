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

# The bytes that the user's modules may add. Larger data is better imported than sent each time.
_MOST_EXTRA = 2**24
_KEY_BYTES = 16  # at the front of a packed job, by which its sender finds the original

_originals: "weakref.WeakValueDictionary[bytes, Any]" = weakref.WeakValueDictionary()


def pack(job: object, holds_functions: bool) -> bytes:
    """Pickle a job, with the user's modules if possible. Raise a PicklingError if it cannot be."""
    import cloudpickle  # It takes lambdas too, whatever the executor's own pickler does.

    by_name = by_value = None
    if holds_functions:
        # A module may hold anything, so this may fail in any way. The worker then imports it.
        with suppress(Exception):
            by_value = _pickled_with(_user_modules(), job)
    if by_value is None or len(by_value) > _MOST_EXTRA:
        try:
            by_name = cloudpickle.dumps(job)
        except Exception as error:
            raise pickle.PicklingError(error) from error
    sends_code = by_value is not None and (
        by_name is None or len(by_value) <= len(by_name) + _MOST_EXTRA
    )
    _originals[key := uuid.uuid4().bytes] = job
    return b"".join((key, by_value if sends_code else by_name))  # type: ignore[arg-type]


def unpack(packed: bytes) -> Any:
    """Return the job that was packed.

    In the sender's own process this is the original, since unpickling would redefine the user's
    classes there.
    """
    original = _originals.get(packed[:_KEY_BYTES])
    return _loaded(packed) if original is None else original


@lru_cache(1)
def _loaded(packed: bytes) -> Any:
    return pickle.loads(memoryview(packed)[_KEY_BYTES:])


def _user_modules() -> set[str]:
    """The imported modules that are not installed, nor part of qcm or of a compiled package."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    installed = tuple(os.path.normcase(folder) + os.sep for folder in folders)
    found, libraries = set(), {"qcm", "__main__", "__mp_main__"}
    for name, module in sys.modules.copy().items():
        # A lazy module has another type, and reading its attributes would load it.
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
