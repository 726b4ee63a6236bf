"""Writing an unfinished archive: a header once, then commits to its journal."""

import errno
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from typing import BinaryIO, Self

from qcm.archive.additions import keep_additions
from qcm.archive.files import Claim, copy_range, excluding_hdf5
from qcm.archive.hdf5 import (
    JOURNAL_VERSIONS,
    Encoded,
    Room,
    Source,
    Writer,
    encoded_description,
    writing,
)
from qcm.archive.journal import SLOT_SPARE, START, Commit, Journal, entries_size, slot_size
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
        # Every rewriting of the file repeats these, and they can take longer than a small sweep.
        self._archived_request: Request | None = None
        self._description: Encoded | None = None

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
        self,
        content: str,
        request: Request,
        entries: Entries,
        notes: object,
        arrays: list[Array],
        also: Callable[[Writer], None] = lambda _: None,
    ) -> None:
        """The path appears with its first commit already made. `also` may add to its HDF5 part."""
        slot = slot_size(notes, arrays)
        self._archived_request, self._description = request, None

        def write(file: BinaryIO, room: Room) -> None:
            with self._writing(file, content, room) as writer:
                also(writer)
            journal = Journal(file, writer.journal_start, slot)
            journal.commit(journal.begin(), entries, notes, arrays)

        self._replace(write, _rooms(slot, 2 * slot + entries_size(entries)))
        self.reopen()

    def reopen(self) -> None:
        """Go on with the journal at the path. One of an older format is moved to today's."""
        last = self._journal().latest()
        slot = slot_size(last.notes, last.arrays)
        # Older releases left the arrays' headers out of a slot's size, so it may be nearly full.
        if self._source.journal_place[1] < slot - SLOT_SPARE // 2:
            self._widen_slots(last, slot)
        elif self._source.version < JOURNAL_VERSIONS[self._source.content]:
            self._move_out(last.end)
        self.last = self._journal().latest()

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
        with (
            open(path, "rb") as file,
            excluding_hdf5(file),
            closing(Source(path, self._archived_request)) as source,
        ):
            self._archived_request = source.request
            yield source, file

    def _writing(
        self, file: BinaryIO, content: str, room: Room | None
    ) -> AbstractContextManager[Writer]:
        """Begin a new file for the same request: a finished one, if no room is asked for."""
        request = self._archived_request
        assert request is not None
        self._description = self._description or encoded_description(request)
        return writing(file, content, request, room is None, room, self._description)

    def _close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def committed(self, entries: Entries, notes: object, arrays: list[Array]) -> Commit:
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
                with self._writing(file, source.content, room) as writer:
                    keep_additions(source, writer)
                copy_range(old, start, file, writer.journal_start, end)

        self._replace(write, _rooms(slot, max(size, end)))

    def _widen_slots(self, last: Commit, slot: int) -> None:
        """Copy the archive, as it is at the commit `last`, to a new file with larger slots."""
        start, old_slot = self._source.journal_place
        size = last.end - 2 * old_slot  # of the entries
        self._close()

        def write(file: BinaryIO, room: Room) -> None:
            with self._reading() as (source, old):
                with self._writing(file, source.content, room) as writer:
                    keep_additions(source, writer)
                copy_range(old, start + 2 * old_slot, file, writer.journal_start + 2 * slot, size)
            journal = Journal(file, writer.journal_start, slot)
            copied = journal.begin()._replace(end=2 * slot + size)
            journal.commit(copied, [], last.notes, last.arrays)

        self._replace(write, _rooms(slot, 2 * slot + size))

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
            self._writing(file, source.content, None) as writer,
        ):
            yield source, writer
            keep_additions(source, writer)
