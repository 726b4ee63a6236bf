"""Short text for any value, and tables of such text for a terminal and for a notebook."""

import html
from collections.abc import Collection, Iterable, Sequence
from functools import singledispatch

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray

Rows = list[tuple[str, str]]

MOST_ITEMS = 8  # of a list, an array or a sum; with more, the middle ones are left out
_MOST_CHARACTERS = 120  # of a string, or of the text of an object that qcm does not know


def shortened(text: str) -> str:
    """Return the text on one line, and cut it if it is long."""
    text = " ".join(text.split())
    return text if len(text) <= _MOST_CHARACTERS else f"{text[: _MOST_CHARACTERS - 3]}..."


def ends_of(items: Sequence[object]) -> list[object]:
    """Return all of a few items. Of many, return the first and the last, round an Ellipsis."""
    return list(items) if len(items) <= MOST_ITEMS else [*items[:3], ..., items[-1]]


def size_of(shape: Iterable[int]) -> str:
    return " × ".join(map(str, shape))


def name_of(function: object) -> str:
    name = str(getattr(function, "__name__", type(function).__name__))
    return "lambda" if name == "<lambda>" else shortened(name)


@singledispatch
def brief(value: object) -> str:
    """Return one short line for a value. A small one reads as Python, a large one by its size."""
    if value is ...:
        return "..."
    if callable(value) and hasattr(value, "__name__"):
        return f"<function {name_of(value)}>"
    if isinstance(shape := getattr(value, "shape", None), tuple):
        return f"<{size_of(shape)} {type(value).__name__}>"
    return shortened(repr(value))


@brief.register(np.generic)
def _of_number(value: np.generic) -> str:
    return shortened(repr(value.item()))


@brief.register(np.ndarray)
def _of_array(array: Array) -> str:
    if array.size <= MOST_ITEMS:
        return brief(array.tolist())
    text = f"{size_of(array.shape)} {'complex ' * (array.dtype.kind == 'c')}values"
    if array.dtype.kind in "iuf":
        text += f" from {array.min():.6g} to {array.max():.6g}"
    return f"<{text}>"


@brief.register(sparse.sparray)
@brief.register(sparse.spmatrix)
def _of_matrix(matrix: SparseArray) -> str:
    return f"<{size_of(matrix.shape)} matrix, {matrix.count_nonzero()} nonzero>"


@brief.register(list)
@brief.register(tuple)
def _of_list(items: Sequence[object]) -> str:
    text = ", ".join(map(brief, ends_of(items)))
    return f"[{text}]" if isinstance(items, list) else f"({text}{',' * (len(items) == 1)})"


@brief.register(dict)
def _of_dict(table: dict[object, object]) -> str:
    items = ("..." if k is ... else f"{brief(k)}: {brief(table[k])}" for k in ends_of(list(table)))
    return f"{{{', '.join(items)}}}"


def text_table(rows: Rows, indent: str = "") -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{indent}{name:{width}}  {text}" for name, text in rows)


def html_table(title: str, rows: Iterable[Collection[str]]) -> str:
    """Return a table for a notebook, with the first cell of each row as its heading.

    Users' text stays text: it is escaped for HTML, and it stands in `code` elements, where a
    notebook does not take a pair of dollar signs for a formula.
    """

    def cell(tag: str, text: str) -> str:
        plain = '<code style="background: none; white-space: pre-wrap">'
        return f'<{tag} style="text-align: left">{plain}{html.escape(text)}</code></{tag}>'

    body = "".join(
        f"<tr>{cell('th', name)}{''.join(cell('td', text) for text in texts)}</tr>"
        for name, *texts in rows
    )
    return f"<table>{cell('caption', title)}{body}</table>"
