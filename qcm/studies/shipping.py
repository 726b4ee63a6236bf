"""Sending a job to another process, with the user's code as it stands in this one.

A pickle only names what can be imported. The worker would import the file afresh, and miss a
constant that the script has set; or keep a module that has since been edited and reloaded.
"""

import os
import pickle
import site
import sys
import sysconfig
import threading
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from types import ModuleType
from typing import Any

_MOST_EXTRA = 2**24  # bytes: larger data in a module is better loaded there than sent each time
_TICKET = 16  # bytes

_originals: "weakref.WeakValueDictionary[bytes, Any]" = weakref.WeakValueDictionary()
_packing = threading.Lock()


def pack(job: Any, holds_functions: bool) -> bytes:
    """Raises a PicklingError if the job cannot travel."""
    import cloudpickle  # It takes lambdas too, whatever the executor's own pickler does.

    named = whole = None
    with _packing:
        if holds_functions:
            # A module may hold anything, and so fail in any way. Its name may still do.
            with suppress(Exception), _by_value(_own_modules()):
                whole = cloudpickle.dumps(job)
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


def _own_modules() -> list[ModuleType]:
    """All that is imported and is neither installed, nor qcm, nor of a compiled package."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    installed = tuple(os.path.normcase(folder) + os.sep for folder in folders)
    found, libraries = {}, {"qcm", "__main__", "__mp_main__"}
    for name, module in sys.modules.copy().items():
        # A lazy module, which is of another type, would load at a touch.
        if type(module) is ModuleType and isinstance(file := vars(module).get("__file__"), str):
            if file.endswith(tuple(EXTENSION_SUFFIXES)):
                libraries.add(name.partition(".")[0])
            elif module.__name__ == name and not os.path.normcase(file).startswith(installed):
                found[name] = module
    return [module for name, module in found.items() if name.partition(".")[0] not in libraries]


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    from cloudpickle import cloudpickle

    before = cloudpickle.list_registry_pickle_by_value()
    added = []
    try:
        for module in modules:
            if module.__name__ not in before:
                cloudpickle.register_pickle_by_value(module)
                added.append(module)
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
