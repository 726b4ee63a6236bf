"""From a file to its bytes, and from those to text, however an editor saved them."""

import codecs
import os
import re

Path = str | os.PathLike[str]

DASHES = str.maketrans("−–", "--")  # what word processors make of a minus

_MARKS = (  # UTF-32's mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_BYTES = 2**28
_LOOK = 200  # bytes


def read_data(path: Path) -> bytes:
    path = os.path.expanduser(path)
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise ValueError("not a regular file")
    if os.path.getsize(path) > _MAX_BYTES:
        raise ValueError(f"larger than the limit of {_MAX_BYTES >> 20} MiB")
    with open(path, "rb") as file:
        return file.read()


def decode(data: bytes, legacy: str = "utf-8") -> str:
    """With plain line ends and spaces. What is not Unicode is taken as `legacy`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:_LOOK].rstrip(b"\0") + data[:2]:
        even, odd = (data[k:_LOOK:2].count(0) for k in (0, 1))
        if b"\0" in data[:2] or 4 * max(even, odd) > len(data[:_LOOK]):
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(legacy if encoding == "utf-8" else encoding, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ")
