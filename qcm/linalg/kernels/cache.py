"""A cache of compiled kernels on disk.

Compiling takes seconds, so its results must be kept. Numba's own cache watches only the file that a
kernel is in, and would serve stale code after a change to a function that the kernel calls.

Here each compiled variant is one file. Its name holds a hash of all that it is built from (see
`sources`), and its contents start with a checksum. There is no index that could fall out of step.
If anything goes wrong in reading or writing, the kernel is simply compiled again.
"""

import hashlib
import os
import pickle
import sys
import uuid
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from numba.core.base import BaseContext
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

from qcm.linalg.kernels import sources

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


class KernelCache(NullCache):
    """The cache of one kernel, with the methods that a Numba dispatcher calls."""

    def __init__(self, kernel: Dispatcher) -> None:
        self._kernel = kernel

    @cached_property
    def _numba(self) -> CompileResultCacheImpl:
        """Numba's helper, which serialises code and finds a writable folder (or else raises)."""
        return CompileResultCacheImpl(self._kernel.py_func)

    @property
    def _stem(self) -> str:
        function = self._kernel.py_func
        module = function.__module__.rpartition(".")[2]
        return f"{module}.{function.__name__}.{sys.implementation.cache_tag}"

    def _path(self, signature: sources.ArgumentTypes, codegen: Codegen) -> Path:
        variant = sources.variant(self._kernel, signature, codegen.magic_tuple())
        name = f"{self._stem}.{sources.EDITION}.{variant}.kernel"
        return Path(self._numba.locator.get_cache_path(), name)

    def load_overload(
        self, signature: sources.ArgumentTypes, context: BaseContext
    ) -> CompileResult | None:
        context.refresh()
        with suppress(Exception):
            path = self._path(signature, context.codegen())
            data = path.read_bytes()
            if data[:_CHECKSUM_BYTES] == _checksum(
                path, data[_CHECKSUM_BYTES:]
            ):  # Damaged code would crash, or worse.
                return self._numba.rebuild(context, pickle.loads(data[_CHECKSUM_BYTES:]))
        return None

    def save_overload(self, signature: sources.ArgumentTypes, compiled: CompileResult) -> None:
        with suppress(Exception):
            if self._numba.check_cachable(compiled):
                path = self._path(signature, compiled.codegen)
                self._remove_other_editions(path.parent)
                data = dumps(self._numba.reduce(compiled))
                _write_whole(path, _checksum(path, data) + data)

    def _remove_other_editions(self, folder: Path) -> None:
        for path in folder.glob(f"{self._stem}.*.kernel"):
            if not path.name.startswith(f"{self._stem}.{sources.EDITION}."):
                with suppress(OSError):
                    path.unlink()


def _write_whole(path: Path, data: bytes) -> None:
    """Write a file atomically, so that another process never reads a part of it."""
    draft = path.with_name(f"{uuid.uuid4().hex}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(data)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
