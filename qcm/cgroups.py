"""The quotas that Linux's control groups set on this process, as in a container or a batch job."""

import math
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


@cache
def cpu_quota() -> float:
    """In cores; infinite if there is none."""
    quotas = [math.inf]
    for folder in _groups("cpu"):
        words = _words(folder / "cpu.max")
        words = words or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(map(_is_limit, words)):
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


@cache
def memory_quota() -> float:
    """In bytes; infinite if there is none."""
    names = ("memory.max", "memory.limit_in_bytes")
    words = (word for group in _groups("memory") for name in names for word in _words(group / name))
    return min(map(int, filter(_is_limit, words)), default=math.inf)


def _is_limit(word: str) -> bool:
    """Version 2 writes "max" for none, and version 1 writes −1."""
    return word.isdecimal() and int(word) > 0


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, whose limits hold too."""
    places = {}  # by controller; version 2 has one group for all, and no name for it
    for names, place in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(_PROCESS / "cgroup"), re.M):
        places.update(dict.fromkeys(names.split(","), PurePosixPath(place)))
    mounts = r"^(?:\S+ ){3}(\S+) (\S+) .* - cgroup(2?) \S+ (\S+)$"
    for root, folder, unified, options in re.findall(mounts, _text(_PROCESS / "mountinfo"), re.M):
        place, root = places.get("" if unified else controller), _unescaped(root)
        if place and (unified or controller in options.split(",")) and place.is_relative_to(root):
            inner = place.relative_to(root)  # A container may see only a branch of the tree.
            if ".." not in inner.parts:
                yield from (Path(_unescaped(folder), part) for part in (inner, *inner.parents))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)
