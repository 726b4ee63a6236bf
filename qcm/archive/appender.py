"""Writing an unfinished archive: a header once, then commits to its journal."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any, Self

from qcm.archive.files import Claim
from qcm.archive.hdf5 import Source, writing
from qcm.archive.journal import Commit, Journal, slot_size
from qcm.archive.record import Request
from qcm.arrays import Array

Entries = Sequence[Sequence[Array]]


class Appender:
    """Holds the claim on a path for as long as it is entered, and commits however it is left."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.claim = Claim(path)
        self.last: Commit | None = None
        self._held = ExitStack()

    def __enter__(self) -> Self:
        self._held.enter_context(self.claim)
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
        with self.claim.replacement() as file:
            with writing(file, content, request, complete=False) as writer:
                start = writer.reserve_journal(slot)
            journal = Journal(file, start, slot)
            journal.commit(journal.begin(), entries, notes, arrays)
        self.reopen()

    def reopen(self) -> None:
        place = Source(self.claim.path).journal_place
        with self.claim.blamed():
            self._file = self._held.enter_context(open(self.claim.path, "r+b", buffering=0))  # noqa: SIM115
        self._journal = Journal(self._file, *place)
        self.last = self._journal.latest()

    def committed(self, entries: Entries, notes: Any, arrays: list[Array]) -> Commit:
        """Commit after `last`, which the caller then replaces with the result."""
        assert self.last is not None
        with self.claim.blamed():
            return self._journal.commit(self.last, entries, notes, arrays)
