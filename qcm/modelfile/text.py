"""From a model file to nested tables."""

import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qcm.files.text import decode

MAX_BYTES = 2**20
_MAX_DEPTH = 32
_MAX_DOTS = 300  # in one key: the TOML parser's time grows with their square
# Strings and comments, which stay as they are; or a dash outside them.
_DASH = re.compile(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)|[−–]""")
_UNREADABLE = "\ufffd"


def read_tables(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if data.startswith(b"\x89HDF"):
        raise ValueError("this is an archive, not a model file")
    if len(data) > MAX_BYTES:
        raise ValueError(f"larger than the limit of {MAX_BYTES} bytes; build big models in Python")
    text = decode(data)
    try:
        is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
        parse = _json if is_json else _toml
        try:
            tables = parse(text)
        except ValueError:  # A word processor may have put a dash in the place of a minus.
            tables = parse(_DASH.sub(lambda match: match[1] or "-", text))
    except RecursionError:
        raise ValueError(f"nested more than {_MAX_DEPTH} deep") from None
    if not isinstance(tables, dict):
        raise ValueError("expected tables named model, state and times")
    # A legacy code page cannot be told from its bytes. In a comment that does not matter.
    if garbled := next((word for word in _words(tables, 0) if _UNREADABLE in word), None):
        raise ValueError(f"{garbled!r:.60} is not in UTF-8; save the file as UTF-8")
    return tables


def _json(text: str) -> object:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        line = text.split("\n")[error.lineno - 1][max(error.colno - 40, 0) :].strip()
        raise ValueError(
            f"not valid JSON: {error.msg} (at line {error.lineno}, column {error.colno}): "
            f"{line!r:.70}"
        ) from None


def _toml(text: str) -> dict[str, Any]:
    if any(piece.count(".") > _MAX_DOTS for piece in re.split(r"[,=\n]", text)):
        raise ValueError(f"nested more than {_MAX_DEPTH} deep")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hint = ""
        if re.search("[“”‘’„]", line):
            hint = '; use straight quotes, "'
        elif re.search(r"=\s*-?\d+,\d+\s*(#|$)", line):
            hint = "; use a decimal point"
        elif _UNREADABLE in line:
            hint = "; save the file as UTF-8"
        raise ValueError(f"not valid TOML: {error}: {line!r:.70}{hint}") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r:.60} is given twice")
        table[key] = value
    return table


def _words(value: object, depth: int) -> Iterator[str]:
    if depth > _MAX_DEPTH:
        raise ValueError(f"nested more than {_MAX_DEPTH} deep")
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _words(item, depth + 1)
