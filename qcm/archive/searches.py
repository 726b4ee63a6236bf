"""Archives of an optimisation. Until it ends, the journal has its history and its iterate."""

import os
import time
from collections.abc import Iterable, Sequence
from contextlib import closing

import numpy as np

from qcm.archive.additions import has_additions
from qcm.archive.appender import Appender
from qcm.archive.files import Claim
from qcm.archive.hdf5 import Source, Writer, escaped, writing
from qcm.archive.record import Descent, Request
from qcm.arrays import Array

CONTENT = "optimization"

_INTERVAL = 0.1  # seconds: iterations that come faster share a commit
_MEMBERS = {"summary", "history", "parameters"}


def _write(writer: Writer, names: list[str], descent: Descent) -> None:
    writer.tree("summary", descent.summary)
    writer.array("history", descent.history)
    for name, values in zip(names, descent.values, strict=True):
        writer.array(f"parameters/{escaped(name)}", values)


def save_descent(
    path: str | os.PathLike[str], request: Request, descent: Descent, overwrite: bool
) -> None:
    with Claim(path) as claim:
        if not overwrite:
            claim.refuse_existing()
        with claim.replacement() as file, writing(file, CONTENT, request, descent.complete) as out:
            _write(out, request.description["free"], descent)


def _joined(entries: Iterable[Sequence[Array]]) -> Array:
    history: list[float] = []
    for values, *start in entries:
        history[int(start[0][0]) if start else len(history) :] = values
    return np.array(history)


def read_descent(source: Source) -> Descent:
    with closing(source), source.reading():
        source.expect_content(CONTENT)
        if source.journal_place:
            journal = source.journal()
            commit = journal.latest()
            history = _joined(map(journal.entry, journal.places(commit)))
            return Descent(commit.arrays, history, commit.notes, False)
        with source.hdf5() as root:
            names = source.request.description["free"]
            values = [source.array(root[f"parameters/{escaped(name)}"]) for name in names]
            history, summary = source.array(root["history"]), source.tree(root, "summary")
        return Descent(values, history, summary, source.complete)


class DescentWriter(Appender):
    def begin(self, request: Request, descent: Descent, source: Source | None) -> None:
        """`source` is what the path holds of this optimisation."""
        self._state: tuple[Descent | None, int] = None, len(descent.history)  # pending; written
        self._due = 0.0
        if source and source.journal_place:
            self.reopen()
            return
        if source and has_additions(self.claim.path, _MEMBERS):
            raise ValueError(
                f"{source.name} is finished, and going on would lose what was added to it; "
                "start from qcm.load(path).model, with another archive"
            )
        self.create(CONTENT, request, [[descent.history]], descent.summary, descent.values)

    def add(self, descent: Descent) -> None:
        self._state = descent, self._state[1]
        if time.monotonic() > self._due:
            self.flush()

    def flush(self) -> None:
        descent, written = self._state
        if descent is not None:
            # A fresh run may have corrected the last value that was written.
            entries = [[descent.history[written - 1 :], np.array([written - 1])]]
            commit = self.committed(entries, descent.summary, descent.values)
            self.last, self._state = commit, (None, len(descent.history))
            self._due = time.monotonic() + _INTERVAL

    def finish(self, descent: Descent) -> None:
        """Turn the journal into plain HDF5."""
        with self.finishing() as (source, writer):
            _write(writer, source.request.description["free"], descent)
