"""Writing an unfinished archive: a header once, then commits to its journal."""

import errno
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, BinaryIO, Self

from qcm.archive.additions import keep_additions
from qcm.archive.files import Claim, copy_range, excluding_hdf5
from qcm.archive.hdf5 import JOURNAL_VERSION, Room, Source, Writer, writing
from qcm.archive.journal import START, Commit, Journal, entries_size, slot_size
from qcm.archive.record import Request
from qcm.archive.userblock import make_room
from qcm.arrays import Array

Entries = Sequence[Sequence[Array]]


def _rooms(slot: int, size: int) -> list[Room]:
    """The best first. A limit on a file's size may rule out the user block's next power of two."""
    spares = [*(size >> k for k in range(1, 8)), 0]
    return [Room(slot, size), *(Room(slot, size + spare, fixed=True) for spare in spares)]


class Appender:
    """Holds the claim on a path for as long as it is entered, and commits however it is left."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.claim = Claim(path)
        self.last: Commit | None = None
        self._held = ExitStack()
        self._file: BinaryIO | None = None

    def __enter__(self) -> Self:
        self._held.enter_context(self.claim)
        self._held.callback(self._close)
        return self

    def __exit__(self, *_: object) -> None:
        try:
            with suppress(OSError):  # The error that brought us here is the one to report.
                if self.last is not None:
                    self.flush()
        finally:
            self._held.close()

    def flush(self) -> None:
        """Commit what is pending."""
        raise NotImplementedError

    def create(
        self, content: str, request: Request, entries: Entries, notes: Any, arrays: list[Array]
    ) -> None:
        """The path appears with its first commit already made."""
        slot = slot_size(arrays)

        def write(file: BinaryIO, room: Room) -> None:
            with writing(file, content, request, False, room) as writer:
                pass
            journal = Journal(file, writer.journal_start, slot)
            journal.commit(journal.begin(), entries, notes, arrays)

        self._replace(write, _rooms(slot, 2 * slot + entries_size(entries)))
        self.reopen()

    def reopen(self) -> None:
        """Go on with the journal at the path. One of an older format is moved to today's."""
        self.last = self._journal().latest()
        if self._source.version < JOURNAL_VERSION:
            self._move_out(self.last.end)

    def _journal(self) -> Journal:
        if self._file is None:
            with self._reading() as (self._source, _):
                pass
            with self.claim.blamed():
                self._file = open(self.claim.path, "r+b", buffering=0)  # noqa: SIM115
        return Journal(self._file, *self._source.journal_place)

    @contextmanager
    def _reading(self) -> Iterator[tuple[Source, BinaryIO]]:
        """The archive and its bytes, which h5py does not change meanwhile."""
        path = self.claim.path
        with open(path, "rb") as file, excluding_hdf5(file), closing(Source(path)) as source:
            yield source, file

    def _close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def committed(self, entries: Entries, notes: Any, arrays: list[Array]) -> Commit:
        """Commit after `last`, which the caller then replaces with the result."""
        assert self.last is not None
        with self.claim.blamed():
            self._make_room(self.last.end + entries_size(entries))
            return self._journal().commit(self.last, entries, notes, arrays)

    def _make_room(self, size: int) -> None:
        file = self._journal().file
        try:
            if size <= self._source.fixed_room:
                return
            if self._source.journal_place[0] == START and make_room(file, START + size):
                return
        except OSError as error:
            if error.errno != errno.EFBIG:
                raise
        self._move_out(size)

    def _move_out(self, size: int) -> None:
        """Copy the archive to a new file, with room for a journal of `size` bytes."""
        end, (start, slot) = self._journal().latest().end, self._source.journal_place
        self._close()

        def write(file: BinaryIO, room: Room) -> None:
            with self._reading() as (source, old):
                with writing(file, source.content, source.request, False, room) as writer:
                    keep_additions(source, writer)
                copy_range(old, start, file, writer.journal_start, end)

        self._replace(write, _rooms(slot, max(size, end)))

    def _replace(self, write: Callable[[BinaryIO, Room], None], rooms: list[Room]) -> None:
        for room in rooms:
            try:
                with self.claim.replacement(writable=True) as file:
                    write(file, room)
                return
            except OSError as error:
                if error.errno != errno.EFBIG or room is rooms[-1]:
                    raise

    @contextmanager
    def finishing(self) -> Iterator[tuple[Source, Writer]]:
        """The journal's reader, and the writer of the plain HDF5 that replaces it once whole."""
        self.flush()
        self._close()
        with (
            self.claim.replacement() as file,
            self._reading() as (source, _),
            writing(file, source.content, source.request, complete=True) as writer,
        ):
            yield source, writer
            keep_additions(source, writer)
