"""The HDF5 side of every archive: the stamp, the request, and checksummed datasets."""

import json
import math
import os
import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from platform import python_version
from typing import Any, BinaryIO
from urllib.parse import quote

import h5py
import numpy as np

from qcm.archive.files import write_all
from qcm.archive.journal import Journal
from qcm.archive.record import Request
from qcm.arrays import Array, require_memory

VERSION = 1
BLOCK = 2**24  # bytes moved at a time
_CHUNK = 2**20  # bytes
_PAGE = 4096
_LIBRARIES = ("qcm", "numpy", "scipy", "numba", "h5py", "pydantic", "qutip")


class ArchiveError(ValueError):
    """The file is foreign, damaged or too new. The message names it."""


@cache
def versions() -> dict[str, str]:
    def version(name: str) -> str:
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:
            return "not installed"

    return {"python": python_version(), **{name: version(name) for name in _LIBRARIES}}


class _Shield:
    """A file that hides failures from HDF5, which may crash if it cannot close; `check` raises."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.failure: BaseException | None = None
        self.read, self.readinto = file.read, file.readinto  # type: ignore[attr-defined]
        self.seek, self.tell, self.flush = file.seek, file.tell, file.flush

    def _attempt(self, action: Callable[..., Any], *args: Any) -> None:
        try:
            if self.failure is None:
                action(*args)
        except OSError as error:
            self.failure = error

    def write(self, data: memoryview) -> int:
        self._attempt(write_all, self._file, data)
        return len(data)

    def truncate(self, size: int) -> int:
        self._attempt(self._file.truncate, size)
        return size

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure

    @contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "failure", KeyboardInterrupt()))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class Writer:
    """Fills a new HDF5 file."""

    def __init__(self, root: h5py.File, shield: _Shield) -> None:
        self.root, self._shield = root, shield

    def array(self, name: str, values: Any) -> None:
        """`values` need only have a shape and slices."""
        shape, dtype = values.shape, values.dtype
        if not math.prod(shape):
            self.root.create_dataset(name, shape, dtype)
            return
        chunks, room = list[int](), _CHUNK // dtype.itemsize
        for size in reversed(shape):
            chunks.insert(0, -(-size // -(-size // max(room, 1))))  # Equal ones waste no space.
            room //= size
        data = self.root.create_dataset(name, shape, dtype, chunks=tuple(chunks), fletcher32=True)
        rows = chunks[0] * max(1, BLOCK // (dtype.itemsize * chunks[0] * math.prod(shape[1:])))
        for start in range(0, shape[0], rows):
            data[start : start + rows] = values[start : start + rows]
            self._shield.check()

    def tree(self, name: str, tree: Any) -> None:
        """As JSON text; each array in it becomes a dataset under /arrays."""

        def set_aside(array: Array) -> dict[str, str]:
            path = f"arrays/{len(self.root.require_group('arrays'))}"
            self.array(path, array)
            return {"kind": "array", "path": path}

        self.array(name, np.array([json.dumps(tree, default=set_aside).encode()]))

    def expect(self, expect: dict[str, Array]) -> None:
        self.root.create_group("expect")
        for name, values in expect.items():
            self.array(expect_path(name), values)

    def reserve_journal(self, slot: int) -> int:
        """Note where a journal will begin, past the end of the HDF5 data. The last thing to do."""
        self.root.attrs["journal"] = [0, slot]
        self.root.flush()
        start = (self.root.id.get_filesize() // _PAGE + 2) * _PAGE
        self.root.attrs.modify("journal", [start, slot])
        return start


def expect_path(name: str) -> str:
    """HDF5 cannot have a "/" or a NUL in a name, nor the name "."."""
    escaped = "".join(quote(c, safe="") if c in "%/\0" else c for c in name)
    return "expect/" + ("%2E" if escaped == "." else escaped)


@contextmanager
def writing(file: BinaryIO, content: str, request: Request, complete: bool) -> Iterator[Writer]:
    shield = _Shield(file)
    try:
        # The 1.10 structures carry checksums. So do text attributes, if of fixed length.
        with shield.deferring_interrupts(), h5py.File(shield, "w", libver=("v110", "v110")) as root:
            root.attrs.update(format=np.bytes_("qcm"), version=VERSION)
            root.attrs.update(content=np.bytes_(content), complete=int(complete))
            writer = Writer(root, shield)
            writer.tree("description", {"versions": versions(), **request.description})
            writer.array("times", request.times)
            writer.array("initial_state", request.state)
            yield writer
    finally:
        shield.check()


class Source:
    """An archive open for reading. It takes no lock, and outlives a replacement of its path."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = os.fspath(path)
        self._file = open(os.path.expanduser(path), "rb", buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._turn = threading.RLock()
        with self.reading(), self.hdf5() as root:
            if not np.array_equal(root.attrs.get("format"), b"qcm"):
                raise ArchiveError(f"{self.name}: an HDF5 file, but not a qcm archive")
            if (version := int(root.attrs["version"])) > VERSION:
                raise ArchiveError(
                    f"{self.name}: format version {version} is newer than this qcm, which reads "
                    f"up to version {VERSION}; upgrade qcm"
                )
            self.content, self.complete = (
                root.attrs["content"].decode(),
                bool(root.attrs["complete"]),
            )
            self.journal_place = [int(n) for n in root.attrs.get("journal", [])]
            self.journal = Journal(self._file, *self.journal_place) if self.journal_place else None
            arrays = (self.array(root[name]) for name in ("times", "initial_state"))
            self.request = Request(self.tree(root, "description"), *arrays)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Whatever goes wrong in here is the file's fault."""
        with self._turn:
            try:
                yield
            except ArchiveError:
                raise
            except Exception as error:
                self._file.seek(0)
                is_hdf5 = self._file.read(4) == b"\x89HDF"
                problem = f"damaged ({error})" if is_hdf5 else "not a qcm archive: not HDF5"
                raise ArchiveError(f"{self.name}: {problem}") from error

    def hdf5(self) -> h5py.File:
        return h5py.File(self._file, "r")

    def expect_content(self, content: str) -> None:
        if self.content != content:
            raise ArchiveError(f"{self.name}: expected a {content}, but it holds a {self.content}")

    @staticmethod
    def array(dataset: h5py.Dataset) -> Array:
        require_memory(dataset.nbytes, f"the dataset {dataset.name}", "read it with h5py")
        return dataset[()]

    def tree(self, root: h5py.File, name: str) -> Any:
        def restore(node: dict[str, Any]) -> Any:
            return self.array(root[node["path"]]) if node.get("kind") == "array" else node

        return json.loads(root[name][0], object_hook=restore)

    def expect(self, root: h5py.File) -> dict[str, Array]:
        return {name: self.array(root[expect_path(name)]) for name in self.observables}

    @property
    def observables(self) -> list[str]:
        return list(self.request.description["observables"]["items"])
