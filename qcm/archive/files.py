"""Claiming a path, and putting a whole file there or none."""

import errno
import os
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from filelock import FileLock, Timeout

from qcm.archive.handles import let_go

BLOCK = 2**24  # bytes moved at a time
_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL}
_PAUSES = (0.0, 0.01, 0.1, 0.5, 1.0)  # seconds, for a passing reader or a virus scanner to be done
_POLLS, _POLL = 200, 0.005  # a second in all, in which h5py can add a note and be done


class Claim:
    """The right to write one path. The system withdraws it when its process dies.

    The lock is on a file beside the archive, so readers never meet it. Without `flock` the lock
    is that the file exists, and that can outlast a kill.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name, self._given = os.fspath(path), Path(path).expanduser()
        self.path = Path(os.path.realpath(self._given))
        self._lock = FileLock(self._beside("lock"), timeout=0)
        self._lent = 0  # permissions that the file has only while it is unfinished

    def _beside(self, suffix: str) -> Path:
        return self.path.parent / f".{self.path.name}.{suffix}"

    def __enter__(self) -> Self:
        with self.blamed():
            _refuse_special(self._given)
            self.path.parent.mkdir(parents=True, exist_ok=True)
        lock = self._beside("lock")
        with self.blamed():
            try:
                self._lock.acquire()
                if lock.exists():  # Else its last holder was just removing it.
                    return self
                self._lock.release()
            except Timeout:
                pass
            except OSError as error:
                problem = f"cannot lock {lock} ({error.strerror})"
                if error.errno in _NO_LOCKS:
                    problem += "; use a disk that has file locks, and move the archive afterwards"
                raise OSError(error.errno or errno.ENOLCK, problem) from None
        raise BlockingIOError(
            f"{self.name}: another run is writing this archive. If none is, a killed one has left "
            f"its lock on a file system without flock: delete {lock}"
        )

    def __exit__(self, *_: object) -> None:
        try:
            self._beside("lock").unlink()
        except OSError:  # Windows removes no open file, so there it is safe to try again unlocked.
            self._lock.release()
            with suppress(OSError):
                self._beside("lock").unlink()
        finally:
            self._lock.release()

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Make an error from the system name the archive."""
        try:
            yield
        except OSError as error:
            if error.errno is None:
                raise
            raise OSError(error.errno, error.strerror, self.name) from None

    def refuse_existing(self) -> None:
        if self.path.exists():
            raise FileExistsError(f"{self.name} exists; pass overwrite=True to replace it")

    @contextmanager
    def replacement(self, writable: bool = False) -> Iterator[BinaryIO]:
        """A new file, which takes the archive's place and mode once it is safely on disk.

        A read-only mode is put off until the next replacement, if this one must stay `writable`.
        """
        draft = self._beside("draft")
        try:
            with self.blamed():
                draft.unlink(missing_ok=True)
                with open(draft, "x+b", buffering=0) as file:
                    mode = self._inherit(draft)
                    yield file
                    os.fsync(file.fileno())
                _replace(draft, self.path)
                if mode is not None and not mode & stat.S_IWUSR:
                    self._lent = stat.S_IWUSR
                    if not writable:
                        _set_mode(self.path, mode)
                _sync_folder(self.path.parent)
        finally:
            with suppress(OSError):
                draft.unlink()

    def _inherit(self, draft: Path) -> int | None:
        """Before the draft has any data, let just those read it who can read the archive."""
        try:
            old = self.path.stat()
        except FileNotFoundError:
            return None
        if hasattr(os, "chown"):
            with suppress(OSError):  # Anyone may keep a group of theirs; only root, the owner.
                os.chown(draft, -1, old.st_gid)
                os.chown(draft, old.st_uid, -1)
        _set_mode(draft, stat.S_IMODE(old.st_mode) | stat.S_IWUSR)
        return stat.S_IMODE(old.st_mode) & ~self._lent


def _refuse_special(path: Path) -> None:
    with suppress(FileNotFoundError):
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise IsADirectoryError(errno.EISDIR, "expected a file, found a folder")
        if not stat.S_ISREG(mode):
            raise OSError(errno.EEXIST, "expected a regular file, found a device, pipe or socket")


def _set_mode(path: Path, mode: int) -> None:
    with suppress(OSError):  # Not every file system has modes.
        path.chmod(mode)


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses for as long as any program has the file open."""
    for pause in _PAUSES:
        try:
            os.replace(draft, path)
            return
        except PermissionError as error:
            refusal = error
        if path.exists():
            let_go(path)
        time.sleep(pause)
    problem = f"cannot replace it ({refusal.strerror}); if a program has it open, close it there"
    raise PermissionError(refusal.errno or errno.EACCES, problem)


@contextmanager
def excluding_hdf5(file: BinaryIO) -> Iterator[None]:
    """Keep HDF5 from opening the file to write, by the lock that it obeys; if that can be had."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    with suppress(OSError):
        for _ in range(_POLLS):
            with suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                break
            time.sleep(_POLL)
    try:
        yield
    finally:
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_UN)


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


def copy_range(source: BinaryIO, start: int, target: BinaryIO, at: int, size: int) -> None:
    """Copy `size` bytes from `start` to `at`. Within one file, the two ranges must not overlap."""
    done = 0
    while done < size:
        source.seek(start + done)
        if not (data := source.read(min(BLOCK, size - done))):
            raise OSError(errno.EIO, "the file was cut short")
        target.seek(at + done)
        write_all(target, data)
        done += len(data)
