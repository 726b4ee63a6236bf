"""Room in front of an HDF5 file: its user block, which HDF5 never reads, writes or cuts off.

HDF5 takes the first superblock that it finds at byte 0, 512, 1024, 2048, …, and counts addresses
from there. So the user block grows by a plain copy of all that follows it.
"""

import os
import struct
from typing import BinaryIO

from qcm.archive.files import copy_range, excluding_hdf5, write_all

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST = 512
# Version, flags, base address and end address, in a superblock with 8-byte addresses.
_SUPERBLOCK = struct.Struct("<8xB2xBQ8xQ")
_FLAGGED_VERSION = 3  # the first whose flags say that the file is open for writing


def fitting(size: int) -> int:
    """The smallest user block that holds `size` bytes."""
    return max(_SMALLEST, 1 << (size - 1).bit_length())


def find_hdf5(file: BinaryIO) -> int | None:
    """Where HDF5's part of the file begins, if it has one."""
    at = 0
    while True:
        file.seek(at)
        if (found := file.read(len(_SIGNATURE))) == _SIGNATURE:
            return at
        if not found:
            return None
        at = max(_SMALLEST, 2 * at)


def _superblock(file: BinaryIO, at: int) -> tuple[int, ...]:
    file.seek(at)
    return _SUPERBLOCK.unpack(file.read(_SUPERBLOCK.size))


def _length_at_rest(file: BinaryIO, at: int) -> int | None:
    """The length of HDF5's part; None unless it is sure that no program has it open to write."""
    version, flags, base, end = _superblock(file, at)
    return end - base if version == _FLAGGED_VERSION and not flags else None


def is_being_written(file: BinaryIO) -> bool:
    """Whether HDF5 has it open for writing, or had when its program was killed."""
    at = find_hdf5(file)
    return at is not None and bool(_superblock(file, at)[1])


def make_room(file: BinaryIO, size: int) -> bool:
    """Grow the user block to `size` bytes or more; False if HDF5's part cannot be moved now."""
    if (old := find_hdf5(file)) is None:
        return False
    if size <= old:
        return True
    with excluding_hdf5(file):
        return _move(file, old, size)


def _move(file: BinaryIO, old: int, size: int) -> bool:
    """The copy counts only once the old signature is erased, so a kill at any moment is safe."""
    if (length := _length_at_rest(file, old)) is None:
        return False
    file.truncate(old + length)  # A kill may have left half a copy, which HDF5 would find next.
    copy_range(file, old, file, fitting(max(size, old + length)), length)
    os.fsync(file.fileno())
    if _length_at_rest(file, old) != length:
        return False
    file.seek(old)
    write_all(file, bytes(len(_SIGNATURE)))
    os.fsync(file.fileno())
    return True
