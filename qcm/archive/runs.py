"""Archives of one run."""

import os
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from qcm.archive.appender import Appender
from qcm.archive.files import BLOCK, Claim
from qcm.archive.hdf5 import Source, Writer, writing
from qcm.archive.lazy import LazyStates, close_states, states_from
from qcm.archive.record import Batch, Checkpoint, Record, Request
from qcm.arrays import Array

Path = str | os.PathLike[str]

_INTERVAL = 1.0  # seconds between commits


def save_run(path: Path, request: Request, record: Record, overwrite: bool) -> None:
    with Claim(path) as claim:
        if not overwrite:
            claim.refuse_existing()
        with claim.replacement() as file, writing(file, "run", request, record.complete) as writer:
            _write(writer, record)


def _write(writer: Writer, record: Record) -> None:
    writer.tree("summary", record.summary)
    writer.array("final_state", record.final_state)
    writer.array("drift", record.drift)
    writer.expect(record.expect)
    if record.states is not None:
        writer.array("states", record.states)


def read_run(source: Source) -> tuple[Record, Checkpoint | None]:
    """The file stays open only for states that are still to be read."""
    source.expect_content("run")
    with source.reading():
        if source.journal_place:
            record, checkpoint = _read_journal(source)
        else:
            record, checkpoint = _read_datasets(source), None
        if not isinstance(record.states, LazyStates):
            source.close()
        request, count = source.request, len(record.drift)
        lengths = {len(v) for v in (*record.expect.values(), record.states) if v is not None}
        whole = count == len(request.times) or not record.complete
        if not (whole and 0 < count <= len(request.times) and lengths <= {count}):
            raise ValueError("its datasets differ in length")
        return record, checkpoint


def _read_datasets(source: Source) -> Record:
    def read(start: int, stop: int) -> Array:
        with source.reading(), source.hdf5() as root:
            return root["states"][start:stop]

    with source.hdf5() as root:
        final, drift = source.array(root["final_state"]), source.array(root["drift"])
        expect, summary = source.expect(root), source.tree(root, "summary")
        stored = source.request.description["store"] == "all"
        form = (root["states"].shape, root["states"].dtype) if stored else None
    states = states_from(read, source.close, *form) if form else None
    return Record(states, final, drift, expect, summary, source.complete)


def _read_journal(source: Source) -> tuple[Record, Checkpoint]:
    """Entries are [drift, *observables], each followed by [states] if those are kept."""
    journal, stored = source.journal(), source.request.description["store"] == "all"
    commit = journal.latest()
    places = list(journal.places(commit))
    entries = [journal.entry(at) for at in (places[::2] if stored else places)]
    drift, *values = map(np.concatenate, zip(*entries, strict=True))
    firsts = np.cumsum([0, *(len(entry[0]) for entry in entries)])
    block = lru_cache(1)(lambda k: source.journal().entry(places[2 * k + 1])[0])

    def read(start: int, stop: int) -> Array:
        blocks = range(firsts.searchsorted(start, "right") - 1, firsts.searchsorted(stop))
        with source.reading():
            return np.concatenate(
                [block(k)[max(start - firsts[k], 0) : stop - firsts[k]] for k in blocks]
            )

    state, final = commit.arrays
    shape = (len(drift), *final.shape)
    states = states_from(read, source.close, shape, final.dtype) if stored else None
    expect, checkpoint = (
        dict(zip(source.observables, values, strict=True)),
        Checkpoint(state, **commit.notes),
    )
    reached = float(checkpoint.position["t"])
    return Record(states, final, drift, expect, checkpoint.summary, False, reached), checkpoint


class RunWriter(Appender):
    """Commits about once a second."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # Replaced as a whole, so that an interrupt never finds outputs without their checkpoint.
        self._pending: tuple[tuple[Batch, ...], Any, Any] = ((), None, None)
        self._due = time.monotonic() + _INTERVAL

    def begin(self, request: Callable[[], Request], keep_states: bool, overwrite: bool) -> None:
        """Nothing is written until the first output has shown that the run can start."""
        if not overwrite:
            self.claim.refuse_existing()
        self._request, self._keep_states = request, keep_states

    def go_on(self, record: Record) -> None:
        close_states(record.states)
        self.reopen()
        self._pending, self._keep_states = ((), None, record.final_state), record.states is not None

    def add(self, batch: Batch | None, checkpoint: Checkpoint) -> None:
        batches, _, final = self._pending
        if batch:
            final = batch.states[-1].copy()
            batches += (batch if self._keep_states else batch._replace(states=None),)
        self._pending = batches, checkpoint, final
        if self.last is None:
            self.create("run", self._request(), *self._changes())
            self._pending = (), None, final
        elif time.monotonic() > self._due or len(batches) > 256 or self._size(batches) > BLOCK:
            self.flush()

    @staticmethod
    def _size(batches: tuple[Batch, ...]) -> int:
        return sum(batch.states.nbytes for batch in batches if batch.states is not None)

    def _changes(self) -> tuple[list[list[Array]], Any, list[Array]]:
        batches, checkpoint, final = self._pending
        entries = []
        if batches:
            _, states, drift, expect = Batch.joined(batches)
            entries = [[drift, *expect.values()]] + [[states]] * self._keep_states
        notes = {"position": checkpoint.position, "summary": checkpoint.summary}
        return entries, notes, [checkpoint.state, final]

    def flush(self) -> None:
        if self._pending[1] is not None:
            commit = self.committed(*self._changes())
            self.last, self._pending = commit, ((), None, self._pending[2])
            self._due = time.monotonic() + _INTERVAL

    def finish(self) -> Source:
        """Turn the journal into plain HDF5. Until that is whole, the journal stays in place."""
        with self.finishing() as (source, writer):
            _write(writer, read_run(source)[0])
        return Source(self.claim.path)
