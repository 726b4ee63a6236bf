"""From tables to validated objects, with errors that name the key."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import ValidationError

from qcm.frozen import Frozen
from qcm.refusals import complaint, place_of

T = TypeVar("T")
F = TypeVar("F", bound=Frozen)


class KeyedError(ValueError):
    """Its message begins with the key at fault."""


@contextmanager
def under(key: str) -> Iterator[None]:
    """Blame what goes wrong on a key."""
    try:
        yield
    except KeyedError:
        raise
    except ValidationError as error:
        first = error.errors()[0]
        raise KeyedError(f"{place_of(first, key)}: {complaint(first)}") from None
    except ValueError as error:
        raise KeyedError(f"{key}: {error}" if key else error) from None


def plain(word: str) -> str:
    """Without case, accents or separators."""
    return re.sub(r"[\s_\-–\u0300-\u036f]", "", unicodedata.normalize("NFD", word).lower())


def spelled(word: object, known: Collection[str], what: str) -> str:
    """The known name that a word stands for."""
    names = {plain(name): name for name in known}
    if isinstance(word, str) and plain(word) in names:
        return names[plain(word)]
    close = difflib.get_close_matches(plain(str(word)[:80]), names, 1)
    hint = f"did you mean {names[close[0]]!r}?" if close else f"expected one of {', '.join(known)}"
    raise ValueError(f"unknown {what} {word!r:.60}; {hint}")


def with_keys(table: object, known: Collection[str], key: str) -> dict[str, Any]:
    """The table, with its keys spelled as in `known`."""
    with under(key):
        if not isinstance(table, dict):
            raise ValueError(f"expected a table with {', '.join(known)}; got {table!r:.60}")
        if (
            isinstance(times := table.get("times"), str)
            and times == "steady"
            and "times" not in map(plain, known)
        ):
            raise ValueError(
                """unknown key 'times'; write times = "steady" above the first table"""
            )
        fields = {spelled(name, known, "key"): value for name, value in table.items()}
        if len(fields) < len(table):
            raise ValueError(f"a key is given twice, in two spellings: {list(table)!r:.120}")
        return fields


def build(kind: type[F], table: object, key: str) -> F:
    with under(key):
        return kind(**with_keys(table, kind.model_fields, key))


def split_kind(table: Any, kinds: Mapping[str, T], key: str) -> tuple[T, dict[str, Any]]:
    """What the table's `kind` names, and the rest of the table."""
    with under(key):
        named = [name for name in table if plain(name) == "kind"] if isinstance(table, dict) else []
        if len(named) != 1:
            raise ValueError(
                f"expected a table with one key 'kind': {', '.join(kinds)}; got {table!r:.60}"
            )
    rest = {name: value for name, value in table.items() if name != named[0]}
    with under(f"{key}.kind"):
        return kinds[spelled(table[named[0]], kinds, "kind")], rest
