"""Where the numbers are in a text table: its delimiter, and its first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

REAL = r"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eEdD][+-]?\d+)?"
# A spreadsheet's are no comments, in any language: #REF!, #BEZUG!, #N/A, #NV, ####.
CELL_ERROR = r"#(?:[¡¿]?[^\W_a-z][^\sa-z,;]*[!?]|\w/\w|NV|NB|##+)"

_NUMBER = re.compile(rf"\(?[+-]?(?:{REAL}(?:[+-]{REAL})?[ij]?|nan|inf)\)?", re.A | re.I)
_COMMENT = re.compile(rf"""["\s]*(?:(?!{CELL_ERROR}\s*[,;\t]\s*[-\d#])#|%|//)""")
_REMARK = re.compile(rf"\s(?!{CELL_ERROR})#(?!\d)[^\"]*$")  # but not "Channel #1"
_BLANKS = ' \t,;|"'
_DELIMITERS = ";", "\t", "|", ",", " "  # Of two that fit as many rows, the first is taken.
_SAMPLE = 60  # lines, from the end

Row = list[str]


class Layout(NamedTuple):
    delimiter: str
    numbers: list[int]  # of the lines that have content
    lines: list[str]
    first: int  # of those, that is surely data
    comments: list[str]  # above that one

    def cells(self, index: int) -> Row:
        return cells_of(self.lines[index], self.delimiter)


def is_number(cell: str) -> bool:
    return len(cell) < 400 and bool(_NUMBER.fullmatch(cell))


def rows_of(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def cells_of(line: str, delimiter: str) -> Row:
    """Without the empty ones at its end."""
    try:
        cells = [cell.strip() for cell in next(rows_of([line], delimiter), [])]
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def numeric(cells: Row) -> frozenset[int]:
    return frozenset(k for k, cell in enumerate(cells) if is_number(cell))


def _fit(lines: list[str], delimiter: str, least: int) -> tuple[tuple[int, int], frozenset[int]]:
    """The commonest columns of numbers; and how many rows have them, less their other cells."""
    rows = [cells_of(line, delimiter) for line in lines]
    patterns = Counter(found for row in rows if len(found := numeric(row)) >= least)
    if not patterns:
        return (0, 0), frozenset()
    ((pattern, count),) = patterns.most_common(1)
    fitting = [row for row in rows if numeric(row) == pattern]
    is_used = any(len(row) > 1 for row in fitting)
    return (
        count * (1 + is_used),
        -sum(sum(map(bool, row)) - len(pattern) for row in fitting),
    ), pattern


def find_layout(text: str, least: int, decimal: str | None) -> Layout:
    """A row of data has at least so many numbers."""
    numbers, lines, comments = list[int](), list[str](), list[tuple[int, str]]()
    for number, line in enumerate(text.split("\n"), 1):
        if not line[:1].isdigit() and (mark := _COMMENT.match(line)):
            comments.append((number, line[mark.end() :]))
        elif line.strip(_BLANKS):
            numbers.append(number)
            lines.append(_REMARK.sub("", line) if "#" in line else line)
    if not lines:
        raise ValueError("it has no rows")
    fits = {d: _fit(lines[-_SAMPLE:], d, least) for d in _DELIMITERS if d != decimal or '"' in text}
    delimiter = max(fits, key=lambda delimiter: fits[delimiter][0])
    if not (pattern := fits[delimiter][1]):
        raise ValueError(
            f"line {numbers[-1]}: expected {least} or more numbers, separated by commas, "
            f"semicolons, tabs or spaces; got {lines[-1]!r:.80}"
        )
    first = next(k for k, line in enumerate(lines) if pattern <= numeric(cells_of(line, delimiter)))
    above = [comment for number, comment in comments if number < numbers[first]]
    return Layout(delimiter, numbers, lines, first, above)
