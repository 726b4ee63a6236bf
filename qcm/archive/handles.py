"""The files that readers hold open, and letting go of them: Windows replaces no open file."""

import os
import shutil
import tempfile
import threading
import weakref
from pathlib import Path
from typing import BinaryIO

_handles: "weakref.WeakSet[Handle]" = weakref.WeakSet()
_registering = threading.Lock()


class Handle:
    """Reads one file, whatever becomes of its path while it is open. Threads take a `turn`."""

    def __init__(self, path: str) -> None:
        self.turn, self._path = threading.RLock(), os.path.abspath(path)
        self._hold(open(path, "rb", buffering=0))  # noqa: SIM115
        with _registering:
            _handles.add(self)

    def _hold(self, file: BinaryIO) -> None:
        self._file, self._identity = file, os.fstat(file.fileno())
        self._closer = weakref.finalize(self, file.close)

    @property
    def file(self) -> BinaryIO:
        """After `close` it is opened again, if it is still there."""
        if self._file.closed:
            if not os.path.samestat(os.stat(self._path), self._identity):
                raise ValueError("it was replaced while it was being read")
            self._hold(open(self._path, "rb", buffering=0))  # noqa: SIM115
        return self._file

    def close(self) -> None:
        with self.turn:
            self._closer()

    def leave(self, path: Path) -> None:
        """If this is the file at `path`, go on reading from a nameless copy."""
        with self.turn:
            if self._file.closed or not os.path.samestat(path.stat(), self._identity):
                return
            copy = tempfile.TemporaryFile(buffering=0, dir=path.parent)  # noqa: SIM115
            with open(copy.fileno(), "wb", closefd=False) as buffered:
                self._file.seek(0)
                shutil.copyfileobj(self._file, buffered)
            self.close()
            self._hold(copy)


def let_go(path: Path) -> None:
    """Make every reader in this process close `path`. They lose nothing by it."""
    with _registering:
        handles = list(_handles)
    for handle in handles:
        handle.leave(path)
