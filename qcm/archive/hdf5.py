"""The HDF5 side of every archive: the stamp, the request, and checksummed datasets."""

import json
import math
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from platform import python_version
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import quote

import h5py
import numpy as np

from qcm.archive.files import BLOCK, write_all
from qcm.archive.handles import Handle
from qcm.archive.journal import LABEL, START, Journal
from qcm.archive.record import Request
from qcm.archive.userblock import find_hdf5, fitting, is_being_written
from qcm.arrays import Array, require_memory
from qcm.models.tree import Tree

# A file bears the oldest version that describes it, so that older releases read all they can.
PLAIN_VERSION, NEWEST_VERSION = 1, 3
JOURNAL_VERSIONS = {"run": 2, "optimization": 2, "sweep": 3, "trajectories": 3}
_FIXED_ROOM = "arrays/journal"
_CHUNK = 2**20  # bytes
_SHARED = 2**14  # bytes, up to which making a dataset takes longer than comparing its contents
_NOUNS = {"run": "a run", "sweep": "a sweep", "optimization": "an optimisation"}
_NOUNS["trajectories"] = "trajectories"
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


class Room(NamedTuple):
    """Space for a journal, in bytes."""

    slot: int
    size: int
    fixed: bool = False  # in a dataset, which can have any size; else in the user block


class Encoded(NamedTuple):
    """A tree as JSON text, and the arrays that the text refers to, by their paths."""

    text: bytes
    arrays: dict[str, Array]

    @classmethod
    def of(cls, tree: object, first: int = 0) -> "Encoded":
        """The arrays are numbered from `first`. Small ones that are equal share a dataset."""
        arrays: dict[str, Array] = {}
        paths: dict[object, str] = {}

        def set_aside(array: Array) -> dict[str, str]:
            path = f"arrays/{first + len(arrays)}"
            if array.nbytes <= _SHARED:
                path = paths.setdefault((array.dtype, array.shape, array.tobytes()), path)
            arrays[path] = array
            return {"kind": "array", "path": path}

        return cls(json.dumps(tree, default=set_aside).encode(), arrays)


def encoded_description(request: Request) -> Encoded:
    return Encoded.of({"versions": versions(), **request.description})


class _Shield:
    """A file that hides failures from HDF5, which may crash if it cannot close; `check` raises."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.failure: BaseException | None = None
        self.read, self.readinto = file.read, file.readinto  # type: ignore[attr-defined]
        self.seek, self.tell, self.flush = file.seek, file.tell, file.flush

    def _attempt(self, action: Callable[..., Any], *args: object) -> None:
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
        self.journal_start = START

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
        layout = {"chunks": tuple(chunks), "fletcher32": True}
        if isinstance(values, np.ndarray) and values.nbytes <= _CHUNK:
            self.root.create_dataset(name, data=values, **layout)
            self._shield.check()
            return
        data = self.root.create_dataset(name, shape, dtype, **layout)
        rows = chunks[0] * max(1, BLOCK // (dtype.itemsize * chunks[0] * math.prod(shape[1:])))
        for start in range(0, shape[0], rows):
            data[start : start + rows] = values[start : start + rows]
            self._shield.check()

    def tree(self, name: str, tree: Tree) -> None:
        """As JSON text; each array in it becomes a dataset under /arrays."""
        self.encoded(name, Encoded.of(tree, len(self.root.get("arrays", ()))))

    def encoded(self, name: str, tree: Encoded) -> None:
        for path, array in tree.arrays.items():
            self.array(path, array)
        self.array(name, np.array([tree.text]))

    def expect(self, expect: dict[str, Array]) -> None:
        self.root.create_group("expect")
        for name, values in expect.items():
            self.array(expect_path(name), values)

    def reserve_journal(self, room: Room) -> None:
        if room.fixed:
            data = self.root.create_dataset(_FIXED_ROOM, (room.size,), np.uint8)
            data[-1] = 0  # HDF5 finds it a place at the first write.
            self.journal_start = data.id.get_offset()
        self.root.attrs["journal"] = [self.journal_start, room.slot]


def escaped(name: str) -> str:
    """HDF5 cannot have a "/" or a NUL in a name, nor the name "."."""
    text = "".join(quote(c, safe="") if c in "%/\0" else c for c in name)
    return "%2E" if text == "." else text


def expect_path(name: str) -> str:
    return "expect/" + escaped(name)


@contextmanager
def writing(
    file: BinaryIO,
    content: str,
    request: Request,
    complete: bool,
    room: Room | None = None,
    description: Encoded | None = None,
) -> Iterator[Writer]:
    """Begin an archive in `file`. `description` is the request's, if it is already encoded."""
    shield = _Shield(file)
    front = fitting(START + room.size) if room and not room.fixed else None
    # The 1.10 structures carry checksums. So do text attributes, if of fixed length.
    layout = {"libver": ("v110", "v110"), "userblock_size": front}
    try:
        with shield.deferring_interrupts(), h5py.File(shield, "w", **layout) as root:
            version = JOURNAL_VERSIONS[content] if room else PLAIN_VERSION
            root.attrs.update(format=np.bytes_("qcm"), version=version)
            root.attrs.update(content=np.bytes_(content), complete=int(complete))
            writer = Writer(root, shield)
            writer.encoded("description", description or encoded_description(request))
            writer.array("times", request.times)
            writer.array("initial_state", request.state)
            if room:
                writer.reserve_journal(room)
            yield writer
    finally:
        shield.check()
    if front:
        file.seek(0)
        write_all(file, LABEL)


class Source:
    """An archive open for reading. It takes no lock, and outlives a replacement of its path.

    Its writer already knows the `request`, and passes it to save reading it again.
    """

    def __init__(self, path: str | os.PathLike[str], request: Request | None = None) -> None:
        self.name, path = os.fspath(path), os.path.expanduser(path)
        if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            raise ArchiveError(f"{self.name}: not a qcm archive: not a regular file")
        self._handle = Handle(path)
        file = self._handle.file
        is_labelled = file.read(len(LABEL)) == LABEL
        while True:  # A live writer moves HDF5's part from time to time.
            place = find_hdf5(file)
            self._is_ours = is_labelled or place is not None
            try:
                self._read_header(request)
            except ArchiveError:
                if find_hdf5(file) == place:
                    self.close()
                    raise
            else:
                if find_hdf5(file) == place:
                    return

    def _read_header(self, request: Request | None) -> None:
        with self.reading(), self.hdf5() as root:
            if not np.array_equal(root.attrs.get("format"), b"qcm"):
                raise ArchiveError(f"{self.name}: an HDF5 file, but not a qcm archive")
            self.version = int(root.attrs["version"])
            if self.version > NEWEST_VERSION:
                raise ArchiveError(
                    f"{self.name}: format version {self.version} is newer than this qcm, which "
                    f"reads up to version {NEWEST_VERSION}; upgrade qcm"
                )
            self.content, self.complete = (
                root.attrs["content"].decode(),
                bool(root.attrs["complete"]),
            )
            self.journal_place = [int(n) for n in root.attrs.get("journal", [])]
            self.fixed_room = len(root.get(_FIXED_ROOM, ()))  # bytes
            arrays = (self.array(root[name]) for name in ("times", "initial_state"))
            self.request = request or Request(self.tree(root, "description"), *arrays)

    def close(self) -> None:
        self._handle.close()

    def is_being_written(self) -> bool:
        return is_being_written(self._handle.file)

    def journal(self) -> Journal:
        """For use within one `reading`, of an archive that has a `journal_place`."""
        return Journal(self._handle.file, *self.journal_place)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Whatever goes wrong in here is the file's fault."""
        with self._handle.turn:
            try:
                yield
            except ArchiveError:
                raise
            except Exception as error:
                problem = f"damaged ({error})" if self._is_ours else "not a qcm archive: not HDF5"
                raise ArchiveError(f"{self.name}: {problem}") from error

    def hdf5(self) -> h5py.File:
        return h5py.File(self._handle.file, "r")

    def expect_content(self, content: str) -> None:
        if self.content != content:
            held = _NOUNS.get(self.content, repr(self.content))
            raise ArchiveError(f"{self.name}: expected {_NOUNS[content]}, but it holds {held}")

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
