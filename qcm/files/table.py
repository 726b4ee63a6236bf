"""Columns of numbers from a text table. Whatever is in doubt is an error that gives the line."""

import csv
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.files.header import TITLE_HINT, Column, Header
from qcm.files.layout import (
    GROUPED,
    MISSING,
    Layout,
    Row,
    cells_of,
    find_layout,
    is_number,
    rows_of,
)
from qcm.files.text import DASHES, Path, decode, read_data
from qcm.files.units import changing_unit

_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip file; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x93NUMPY": "a NumPy array; write it with numpy.savetxt",
    b"\x89HDF": "an HDF5 file; qcm export makes a table of an archive",
}
_FOREIGN = re.compile(r"[^\d\n\t .eEj()+-]", re.ASCII)  # Python would take "1_0" and "nan".


class Table(NamedTuple):
    columns: list[Array]
    lines: list[int]  # the number of each row's
    may_begin_with_labels: bool = False  # whether the first row may be pandas' header 0, 1, …
    doubt: str | None = None  # a reason to warn of these numbers

    def values(self, first: int) -> Array:
        """From this column on: one, or the real and the imaginary part."""
        real, *imag = self.columns[first:]
        return real + 1j * imag[0] if imag else real

    def without_first_row(self) -> "Table":
        return Table([column[1:] for column in self.columns], self.lines[1:], doubt=self.doubt)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def chosen(columns: Any, most: int, meaning: str) -> list[Column]:
    """The user's `columns` as a list, which is empty if there is no choice."""
    if columns is None:
        return []
    columns = [columns] if isinstance(columns, str | int) else columns
    is_list = isinstance(columns, list | tuple | np.ndarray) and 1 <= len(columns) <= most
    if not (is_list and all(map(_is_choice, columns))):
        raise ValueError(
            f"columns: expected up to {most} names or numbers from 0 ({meaning}); "
            f"got {columns!r:.80}"
        )
    return list(columns)


def read_layout(path: Path, usual: int, decimal: str | None) -> Layout:
    """Of a table whose rows usually have at least so many numbers."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal: expected "." or ",", got {decimal!r:.40}')
    data = read_data(path)
    if kind := next((kind for mark, kind in _NOT_TEXT.items() if data.startswith(mark)), None):
        raise ValueError(f"expected a table as text, but this is {kind}")
    # Windows' code pages all agree on digits and dashes; only a name can come out wrong.
    return find_layout(decode(data, "cp1252").translate(DASHES), usual, decimal)


def _is_choice(column: Any) -> bool:
    is_whole = isinstance(column, int | np.integer) and not isinstance(column, bool)
    return isinstance(column, str) or bool(is_whole and column >= 0)


def read_columns(header: Header, wanted: list[int], decimal: str | None) -> Table:
    """The columns at these places among a row's cells."""
    layout, first = header.layout, header.first_row(wanted)
    try:
        table = _numbers(layout, first, wanted, decimal)
    except ValueError as error:
        is_above = any(f"line {n}:" in str(error) for n in layout.numbers[first : layout.first])
        raise ValueError(f"{error}; {TITLE_HINT}" if is_above else str(error)) from None
    return table._replace(may_begin_with_labels=header.has_labels(first))


def _numbers(layout: Layout, first: int, wanted: list[int], decimal: str | None) -> Table:
    numbers, rows, model = layout.numbers[first:], _rows(layout, first), layout.cells(layout.first)
    header = layout.cells(first - 1) if first else []
    is_doubled = layout.delimiter == "," and not decimal and 2 * len(header) == len(model)
    if is_doubled and not any("." in cell for row in rows for cell in row):
        raise ValueError(
            f"line {numbers[0]}: {len(model)} cells under {len(header)} in the header; if the "
            'commas are decimal, separate the columns with semicolons; if not, say decimal = "."'
        )
    # Columns that are shorter than their neighbours end in empty cells.
    least = layout.first - first + 1
    while len(rows) > least and all(
        k < len(rows[-1]) and rows[-1][k].strip() in MISSING for k in wanted
    ):
        del rows[-1], numbers[-1]
    _check_widths(
        rows, numbers, len(model), max(wanted) + 1, len(header) * (layout.delimiter != " ")
    )
    cells = [[row[k] for row in rows] for k in wanted]
    mark = decimal or _decimal_mark(cells, numbers, layout.delimiter if len(model) > 1 else " ")
    columns = [_parsed(each, numbers, mark) for each in cells]
    return Table(columns, numbers, doubt=changing_unit(rows, numbers, wanted))


def _rows(layout: Layout, first: int) -> list[Row]:
    lines = layout.lines[first:]
    for k, line in enumerate(lines):
        if line.count('"') % 2 or len(line) > csv.field_size_limit():
            raise ValueError(
                f"line {layout.numbers[first + k]}: a quote is not closed, or the line is too long"
            )
    rows = list(rows_of(lines, layout.delimiter))
    return rows if len(rows) == len(lines) else [cells_of(line, layout.delimiter) for line in lines]


def _check_widths(rows: list[Row], numbers: list[int], width: int, needed: int, named: int) -> None:
    """Cells may be left out, or added, only where that cannot have moved the others."""
    for k, row in enumerate(rows):
        if len(row) != width:
            is_short = len(row) < (needed if named else width)
            if is_short or any(is_number(cell.strip()) for cell in row[max(width, named) :]):
                raise ValueError(
                    f"line {numbers[k]}: expected {width} cells like the others, got {row!r:.120}"
                )
        if len(row) < needed:
            raise ValueError(f"line {numbers[k]}: a value is missing")


def _first_with(mark: str, cells: Sequence[Row]) -> tuple[int, str] | None:
    found = (next(((k, c) for k, c in enumerate(column) if mark in c), None) for column in cells)
    return min(filter(None, found), default=None)


def _decimal_mark(cells: list[Row], numbers: list[int], delimiter: str) -> str:
    point, comma = (_first_with(mark, cells) for mark in ".,")
    if point and comma:
        (_, usual), (k, odd) = sorted([point, comma])
        beside = "" if odd == usual else f", but {usual.strip()!r} comes before it"
        raise ValueError(
            f"line {numbers[k]}: {odd.strip()!r:.60} has another decimal mark, or groups of "
            f"thousands{beside}; use one mark, and no groups"
        )
    mark, found = ("," if comma else "."), comma or point
    # Semicolons go with decimal commas, and all else with points. The other mark needs evidence.
    marked = (cell for column in cells for cell in column if mark in cell)
    if found and (mark == ",") != (delimiter == ";") and all(map(GROUPED.fullmatch, marked)):
        raise ValueError(
            f"line {numbers[found[0]]}: in {found[1].strip()!r}, the {mark!r} may be decimal or "
            f'mark the thousands; if it is decimal, say so with decimal = "{mark}"'
        )
    return mark


def _parsed(cells: Row, numbers: list[int], mark: str) -> Array:
    plain = str.maketrans(
        {"d": "e", "D": "e", "J": "j", "i": "j", **({",": ".", ".": "?"} if mark == "," else {})}
    )
    text = "\n".join(cells).translate(plain)
    kind = complex if "j" in text else float
    try:
        values = np.array(list(map(kind, text.split("\n"))))
        if np.isfinite(values).all() and not _FOREIGN.search(text):
            return values if values.imag.any() else values.real
    except ValueError:
        pass
    k = next(k for k, cell in enumerate(text.split("\n")) if not _is_finite(cell, kind))
    fault = (
        f"{cells[k].strip()!r:.60} is not a finite number"
        if cells[k].strip() not in MISSING
        else "a value is missing"
    )
    raise ValueError(f"line {numbers[k]}: {fault}")


def _is_finite(cell: str, kind: type) -> bool:
    try:
        return bool(np.isfinite(kind(cell))) and not _FOREIGN.search(cell)
    except ValueError:
        return False
