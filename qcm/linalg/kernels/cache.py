"""A cache of compiled kernels on disk.

Compiling takes seconds, so its results must be kept. Numba's own cache watches only the file that a
kernel is in, and would serve stale code after a change to a function that the kernel calls.

Here each compiled variant is one file. Its name holds a hash of all that it is built from (see
`sources`), and its contents start with a checksum. There is no index that could fall out of step.
If anything goes wrong in reading or writing, the kernel is simply compiled again.

A kernel is sought among those that came with the wheel, then beside its source, and then in the
folder that Numba finds writable. New ones are written to the last of these.
"""

import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from numba.core.base import BaseContext
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from qcm.linalg.kernels import notice, sources

# The build of a wheel puts its kernels here. They are only ever read.
BUILT = Path(__file__).with_name("built")

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


class KernelCache(NullCache):
    """The cache of one kernel, with the methods that a Numba dispatcher calls."""

    def __init__(self, kernel: Dispatcher) -> None:
        self._kernel = kernel

    @cached_property
    def _writable(self) -> Path | None:
        """The folder in which Numba would keep this kernel, if it finds one that is writable."""
        try:
            return Path(CompileResultCacheImpl(self._kernel.py_func).locator.get_cache_path())
        except RuntimeError:
            return None

    @property
    def _stem(self) -> str:
        function = self._kernel.py_func
        module = function.__module__.rpartition(".")[2]
        return f"{module}.{function.__name__}.{sys.implementation.cache_tag}"

    @cached_property
    def _edition(self) -> str:
        return f"{self._stem}.{sources.edition(self._kernel)}"

    def _name(self, signature: sources.ArgumentTypes) -> str:
        machine = self._kernel.targetctx.codegen().magic_tuple()
        return f"{self._edition}.{sources.variant(signature, machine)}.kernel"

    def _folders(self) -> Iterator[Path]:
        yield BUILT
        # The owner of an installation may have filled this folder for users who cannot write to it.
        yield Path(inspect.getfile(self._kernel.py_func)).with_name("__pycache__")
        if self._writable:
            yield self._writable

    def _read(self, signature: sources.ArgumentTypes) -> bytes | None:
        """Return the first copy that is whole, since damaged code would crash, or worse."""
        with suppress(Exception):
            name = self._name(signature)
            for folder in self._folders():
                with suppress(OSError):
                    stored = (folder / name).read_bytes()
                    checksum, data = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                    if checksum == _checksum(folder / name, data):
                        return data
        return None

    def holds(self, signature: sources.ArgumentTypes) -> bool:
        """Whether a call with these types would load its code, and not have to compile it."""
        return self._read(signature) is not None

    def load_overload(
        self, signature: sources.ArgumentTypes, context: BaseContext
    ) -> CompileResult | None:
        if data := self._read(signature):
            with suppress(Exception):
                # Machine code needs only Numba's memory manager. A full `context.refresh()` would
                # import all of the compiler, which takes many times as long as a small run.
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(data))
        notice.compiling(is_kept=self._writable is not None)
        return None

    def save_overload(self, signature: sources.ArgumentTypes, compiled: CompileResult) -> None:
        # Dynamic globals are addresses in this process, which would be wrong in another.
        if self._writable and not compiled.library.has_dynamic_globals:
            with suppress(Exception):
                path = self._writable / self._name(signature)
                self._remove_other_editions(self._writable)
                data = _serialised(compiled)
                _write_whole(path, _checksum(path, data) + data)

    def _remove_other_editions(self, folder: Path) -> None:
        for path in folder.glob(f"{self._stem}.*.kernel"):
            if not path.name.startswith(f"{self._edition}."):
                with suppress(OSError):
                    path.unlink()


def _serialised(compiled: CompileResult) -> bytes:
    """Pickle a kernel, with only those of Numba's environments that its code uses.

    Each inlined function has an environment, even `np.empty`, and loading one imports its module.
    """
    *parts, environments = compiled._reduce()
    code = compiled.library.get_llvm_str()
    return dumps((*parts, [each for each in environments if code.count(each.env_name) > 1]))


def _write_whole(path: Path, data: bytes) -> None:
    """Write a file atomically, so that another process never reads a part of it."""
    draft = path.with_name(f"{uuid.uuid4().hex}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(data)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
