"""The part of an unfinished archive that changes.

HDF5 updates its structures in place, so a kill at the wrong moment can ruin a whole file. Progress
therefore goes into bytes that HDF5 leaves alone, the user block in front of its own:

    label | slot 0 | slot 1 | entry | entry | … | free | HDF5

Entries are only appended. A commit syncs them, then writes the older slot, which says where they
end. A torn slot fails its checksum, and the other one still holds. Slots and entries are blocks:
a length (u64), a CRC-32 (u32), then arrays in NumPy's .npy format, without pickles.
"""

import io
import json
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from qcm.archive.files import write_all
from qcm.arrays import Array

LABEL = b"qcm: an unfinished archive, for qcm.load and qcm.resume\n"
START = 64  # of the journal, after the label. In format 1 it followed HDF5's part.

_HEAD = struct.Struct("<QI")
SLOT_SPARE = 4096  # bytes by which the notes of a later commit may be longer than the first's
_FRAMING = 1024  # bytes that an array's .npy header and its block's head stay within


class Commit(NamedTuple):
    number: int
    end: int  # of the entries, from the start of the journal
    notes: Any
    arrays: list[Array]


def slot_size(notes: object, arrays: list[Array]) -> int:
    """The bytes for a slot that holds such notes, and arrays of these shapes."""
    headers = sum(map(_header_size, arrays))
    return SLOT_SPARE + len(json.dumps(notes)) + headers + sum(array.nbytes for array in arrays)


def _header_size(array: Array) -> int:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    return header.tell()


def entries_size(entries: Sequence[Sequence[Array]]) -> int:
    """A bound on the bytes that they take."""
    return sum(_FRAMING + array.nbytes for entry in entries for array in entry)


def _block(arrays: Sequence[Array]) -> memoryview:
    buffer = io.BytesIO()
    buffer.seek(_HEAD.size)
    for array in arrays:
        np.save(buffer, array, allow_pickle=False)
    with buffer.getbuffer() as view:
        _HEAD.pack_into(view, 0, len(view) - _HEAD.size, zlib.crc32(view[_HEAD.size :]))
    return memoryview(buffer.getvalue())


class Journal:
    """`file` is unbuffered; the journal begins at `start`, and each slot has `slot` bytes."""

    def __init__(self, file: BinaryIO, start: int, slot: int) -> None:
        self.file, self._start, self._slot = file, start, slot

    def _write(self, at: int, data: bytes | memoryview) -> None:
        self.file.seek(self._start + at)
        write_all(self.file, data)

    def _read(self, at: int, size: int) -> bytes:
        if not 0 <= self._start + at <= os.fstat(self.file.fileno()).st_size - size:
            raise ValueError("its journal is cut short")
        self.file.seek(self._start + at)
        parts = []
        while size and (part := self.file.read(size)):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def begin(self) -> Commit:
        """Take the slots' space now, so that a full disk cannot stop a later checkpoint."""
        self._write(0, bytes(2 * self._slot))
        return Commit(0, 2 * self._slot, None, [])

    def commit(
        self, last: Commit, entries: Sequence[Sequence[Array]], notes: object, arrays: list[Array]
    ) -> Commit:
        """Add entries after `last`. An interrupted call changes nothing, and may be repeated."""
        end = last.end
        for entry in entries:
            block = _block(entry)
            self._write(end, block)
            end += len(block)
        os.fsync(self.file.fileno())
        commit = Commit(last.number + 1, end, notes, arrays)
        block = _block([np.frombuffer(json.dumps(commit[:3]).encode(), np.uint8), *arrays])
        assert len(block) <= self._slot
        self._write(commit.number % 2 * self._slot, block)
        os.fsync(self.file.fileno())
        return commit

    def entry(self, at: int) -> list[Array]:
        length, checksum = _HEAD.unpack(self._read(at, _HEAD.size))
        data = self._read(at + _HEAD.size, length)
        if not length or zlib.crc32(data) != checksum:
            raise ValueError("a block of its journal fails its checksum")
        buffer, arrays = io.BytesIO(data), []
        while buffer.tell() < length:
            arrays.append(np.load(buffer, allow_pickle=False))
        return arrays

    def latest(self) -> Commit:
        commits = []
        for slot in (0, 1, 0, 1):  # A live writer may tear one slot and then the other.
            try:
                text, *arrays = self.entry(slot * self._slot)
                number, end, notes = json.loads(text.tobytes())
                self._read(end, 0)
            except ValueError:
                continue
            commits.append(Commit(number, end, notes, arrays))
        if not commits:
            raise ValueError("its journal has no whole checkpoint")
        return max(commits, key=lambda commit: commit.number)

    def places(self, commit: Commit) -> Iterator[int]:
        """Where each committed entry begins."""
        at = 2 * self._slot
        while at < commit.end:
            yield at
            at += _HEAD.size + _HEAD.unpack(self._read(at, _HEAD.size))[0]
