"""Archives of quantum trajectories. Until all are there, each commit adds some to the journal."""

import os
import time
from contextlib import closing

import numpy as np

from qcm.archive.additions import keep_additions
from qcm.archive.appender import Appender
from qcm.archive.files import Claim
from qcm.archive.hdf5 import Source, Writer, escaped, writing
from qcm.archive.record import Request
from qcm.archive.samples import Sample
from qcm.arrays import Array

CONTENT = "trajectories"
_INTERVAL = 0.5  # seconds: samples that come faster share a commit
_ARRAYS = ("jumps/counts", "jumps/times", "jumps/channels", "final_states", "steps", "errors")
_GROUPS = ("expect", "scatter", "each")  # with a dataset for each observable


def read_samples(source: Source) -> tuple[list[Sample], int]:
    """Return the samples in order, and the number of trajectories wanted. It closes the source."""
    with closing(source), source.reading():
        source.expect_content(CONTENT)
        names, keep = source.observables, source.request.description["keep"]
        if source.journal_place:
            journal = source.journal()
            last = journal.latest()
            entries = map(journal.entry, journal.places(last))
            return [_sample(names, entry) for entry in entries], last.notes["count"]
        paths = [f"{group}/{escaped(name)}" for group in _GROUPS[: 2 + keep] for name in names]
        with source.hdf5() as root:
            sample = _sample(names, [source.array(root[path]) for path in (*_ARRAYS, *paths)])
            return [sample] if sample.size else [], int(root["count"][0])


def _entry(sample: Sample) -> list[Array]:
    return [*sample[:6], *sample.means.values(), *sample.scatter.values(), *sample.each.values()]


def _sample(names: list[str], entry: list[Array]) -> Sample:
    counts, times, channels, states, steps, errors, *rest = entry
    means, scatter, each = (
        dict(zip(names, rest[k * len(names) :], strict=False)) for k in range(len(_GROUPS))
    )
    return Sample(counts, times, channels, states, steps, errors, means, scatter, each)


def _write(writer: Writer, sample: Sample, wanted: int) -> None:
    writer.array("count", np.array([wanted]))
    for path, array in zip(_ARRAYS, sample[:6], strict=True):
        writer.array(path, array)
    for group, arrays in zip(_GROUPS, (sample.means, sample.scatter, sample.each), strict=True):
        writer.root.create_group(group)
        for name, array in arrays.items():
            writer.array(f"{group}/{escaped(name)}", array)


def save_sample(
    path: str | os.PathLike[str], request: Request, sample: Sample, wanted: int, overwrite: bool
) -> None:
    with Claim(path) as claim:
        if not overwrite:
            claim.refuse_existing()
        with (
            claim.replacement() as file,
            writing(file, CONTENT, request, sample.size == wanted) as writer,
        ):
            _write(writer, sample, wanted)


class SampleWriter(Appender):
    """Commits each sample as it comes, or several together where they come fast."""

    def _start(self, count: int) -> None:
        self._notes, self._pending, self._due = {"count": count}, list[Sample](), 0.0

    def begin(self, request: Request, count: int) -> None:
        self._start(count)
        self.create(CONTENT, request, [], self._notes, [])

    def go_on(self, source: Source, samples: list[Sample], count: int) -> None:
        """Add to the archive at the path, which holds these samples, until it has `count`."""
        self._start(count)
        if source.journal_place:
            self.reopen()
            self.last = self.committed([], self._notes, [])
        else:
            entries = list(map(_entry, samples))
            self.create(CONTENT, source.request, entries, self._notes, [], self._keep_additions)

    def _keep_additions(self, writer: Writer) -> None:
        outputs = {"count", *_GROUPS, *(path.partition("/")[0] for path in _ARRAYS)}
        with closing(Source(self.claim.path)) as finished:
            keep_additions(finished, writer, outputs)

    def add(self, sample: Sample) -> None:
        self._pending.append(sample)
        if time.monotonic() > self._due:
            self.flush()

    def flush(self) -> None:
        if self._pending:
            entry = _entry(Sample.joined(self._pending))
            self.last, self._pending = self.committed([entry], self._notes, []), []
            self._due = time.monotonic() + _INTERVAL

    def finish(self, whole: Sample) -> None:
        """Replace the journal with plain HDF5."""
        with self.finishing() as (_, writer):
            _write(writer, whole, whole.size)
