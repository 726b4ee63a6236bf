"""Columns of numbers from a text table. Whatever is in doubt is an error that gives the line."""

import csv
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from qcm.alerts import warn
from qcm.arrays import Array
from qcm.files.header import TITLE_HINT, Header
from qcm.files.layout import Layout, Row, cells_of, find_layout, is_number, numeric, rows_of
from qcm.files.text import DASHES, Path, decode, read_data

_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip file; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x93NUMPY": "a NumPy array; write it with numpy.savetxt",
    b"\x89HDF": "an HDF5 file; qcm export makes a table of an archive",
}
_GROUPED = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")  # or is it a thousand times as much?
_FOREIGN = re.compile(r"[^\d\n\t .eEj()+-]", re.ASCII)  # Python would take "1_0" and "nan".


class Table(NamedTuple):
    columns: list[Array]
    lines: list[int]  # the number of each row's
    width: int  # the columns of numbers that the file has

    def values(self, first: int) -> Array:
        """From this column on: one, or the real and the imaginary part."""
        real, *imag = self.columns[first:]
        return real + 1j * imag[0] if imag else real


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def read_curve(path: Path, columns: Any = None, decimal: str | None = None) -> tuple[Array, Array]:
    """A rising first column, such as times, and the values beside it."""
    table = read_table(path, columns, (2, 3), decimal)
    with naming(path):
        points = table.columns[0]
        if np.iscomplexobj(points):
            raise ValueError(
                f"line {table.lines[np.iscomplex(points).argmax()]}: a time or place is complex"
            )
        if len(points) < 2:
            raise ValueError(
                f"line {table.lines[0]} is its only row of numbers; expected two or more"
            )
        if (is_back := points[1:] <= points[:-1]).any():
            k = int(is_back.argmax())
            fault = "repeats" if points[k + 1] == points[k] else f"is below the {points[k]:.15g} of"
            raise ValueError(
                f"line {table.lines[k + 1]}: {points[k + 1]:.15g} {fault} line {table.lines[k]}; "
                "the rows must be sorted, with the times or places strictly rising"
            )
    if columns is None and table.width > 2:
        warn(
            f"{os.fspath(path)} has {table.width} columns of numbers, and the first two are used; "
            "choose with columns, as in [0, 1], or [0, 1, 2] with an imaginary part",
            UserWarning,
        )
    return points, table.values(1)


def read_table(path: Path, columns: Any, counts: tuple[int, int], decimal: str | None) -> Table:
    """`columns` has either count of names or numbers; by default the first of the fewer."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal: expected "." or ",", got {decimal!r:.40}')
    columns = [columns] if isinstance(columns, str | int) else columns
    is_list = isinstance(columns, list | tuple | np.ndarray) and len(columns) in counts
    if columns is not None and not (is_list and all(map(_is_choice, columns))):
        raise ValueError(
            f"columns: expected {counts[0]} names or numbers from 0, and perhaps one more for an "
            f"imaginary part; got {columns!r:.80}"
        )
    with naming(path):
        data = read_data(path)
        if kind := next((kind for mark, kind in _NOT_TEXT.items() if data.startswith(mark)), None):
            raise ValueError(f"expected a table as text, but this is {kind}")
        # Windows' code pages all agree on digits and dashes; only a name can come out wrong.
        layout = find_layout(decode(data, "cp1252").translate(DASHES), counts[0], decimal)
        return _read(layout, columns, counts[0], decimal)


def _is_choice(column: Any) -> bool:
    is_whole = isinstance(column, int | np.integer) and not isinstance(column, bool)
    return isinstance(column, str) or bool(is_whole and column >= 0)


def _read(layout: Layout, columns: Any, least: int, decimal: str | None) -> Table:
    header = Header(layout)
    if columns is None:
        header.refuse_an_index()
    wanted = [header.place(column) for column in (range(least) if columns is None else columns)]
    first = header.first_row(wanted)
    try:
        return _numbers(layout, first, wanted, decimal)
    except ValueError as error:
        is_above = any(f"line {n}:" in str(error) for n in layout.numbers[first : layout.first])
        raise ValueError(f"{error}; {TITLE_HINT}" if is_above else str(error)) from None


def _numbers(layout: Layout, first: int, wanted: list[int], decimal: str | None) -> Table:
    numbers, rows, model = layout.numbers[first:], _rows(layout, first), layout.cells(layout.first)
    header = layout.cells(first - 1) if first else []
    is_doubled = layout.delimiter == "," and not decimal and 2 * len(header) == len(model)
    if is_doubled and not any("." in cell for row in rows for cell in row):
        raise ValueError(
            f"line {numbers[0]}: {len(model)} cells under {len(header)} in the header; if the "
            'commas are decimal, separate the columns with semicolons; if not, say decimal = "."'
        )
    _check_widths(
        rows, numbers, len(model), max(wanted) + 1, len(header) * (layout.delimiter != " ")
    )
    cells = [[row[k] for row in rows] for k in wanted]
    mark = decimal or _decimal_mark(cells, numbers, layout.delimiter)
    return Table([_parsed(each, numbers, mark) for each in cells], numbers, len(numeric(model)))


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
    if found and (mark == ",") != (delimiter == ";") and all(map(_GROUPED.fullmatch, marked)):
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
        if cells[k].strip()
        else "a value is missing"
    )
    raise ValueError(f"line {numbers[k]}: {fault}")


def _is_finite(cell: str, kind: type) -> bool:
    try:
        return bool(np.isfinite(kind(cell))) and not _FOREIGN.search(cell)
    except ValueError:
        return False
