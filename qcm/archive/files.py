"""Claiming a path, and putting a whole file there or none."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from filelock import FileLock, Timeout


class Claim:
    """The right to write one path. The system withdraws it when its process dies.

    The lock is on a file beside the archive, so readers never meet it.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = os.fspath(path)
        self.path = Path(path).expanduser().resolve()
        self._lock = FileLock(self._beside("lock"), timeout=0)

    def _beside(self, suffix: str) -> Path:
        return self.path.with_name(f".{self.path.name}.{suffix}")

    def __enter__(self) -> Self:
        with self.blamed():
            if self.path.is_dir():
                raise IsADirectoryError(21, "expected a file, found a folder")
            self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with self.blamed(Timeout):
                self._lock.acquire()
            if self._beside("lock").exists():  # Else its last holder was just removing it.
                return self
            self._lock.release()
        except Timeout:
            pass
        raise BlockingIOError(f"{self.name}: another run is writing this archive")

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._beside("lock").unlink()
        self._lock.release()

    @contextmanager
    def blamed(self, *passed: type[Exception]) -> Iterator[None]:
        """Make an error from the system name the archive."""
        try:
            yield
        except passed:
            raise
        except OSError as error:
            if error.errno is None:
                raise
            raise OSError(error.errno, error.strerror, self.name) from None

    def refuse_existing(self) -> None:
        if self.path.exists():
            raise FileExistsError(f"{self.name} exists; pass overwrite=True to replace it")

    @contextmanager
    def replacement(self) -> Iterator[BinaryIO]:
        """A new file, which takes the archive's place once it is safely on disk."""
        draft = self._beside("draft")
        try:
            with self.blamed():
                with open(draft, "w+b", buffering=0) as file:
                    yield file
                    os.fsync(file.fileno())
                os.replace(draft, self.path)
                _sync_folder(self.path.parent)
        finally:
            draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Not every file system can.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_all(file: BinaryIO, data: bytes | memoryview) -> None:
    """An unbuffered file may take only a part at a time."""
    view = memoryview(data).cast("B")
    while view:
        view = view[file.write(view) :]
