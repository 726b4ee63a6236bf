"""Where the numbers are in a text table: its delimiter, and its first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import compress, takewhile
from typing import NamedTuple

from qcm.files.numerals import respelled

REAL = r"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eEdD][+-]?\d+)?"
# A spreadsheet's are no comments, in any language: #REF!, #BEZUG!, #N/A, #NV, ####.
CELL_ERROR = r"#(?:[¡¿]?[^\W_a-z][^\sa-z,;]*[!?]|\w/\w|NV|NB|##+)"
GROUPED = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")  # or is it a thousand times as much?
MISSING = "", "--"  # Origin writes two hyphens for an empty cell.

_NUMBER = re.compile(rf"\(?[+-]?(?:{REAL}(?:[+-]{REAL})?[ij]?|nan|inf)\)?", re.A | re.I)
_COMMENT = re.compile(rf"""["\s]*(?:(?!{CELL_ERROR}\s*[,;\t]\s*[-\d#])#|%|//)""")
_REMARK = re.compile(rf"\s(?!{CELL_ERROR})#(?!\d)[^\"]*$")  # but not "Channel #1"
_BLANKS = ' \t,;|"'
_TWO_NUMBERS = re.compile(rf"\s*[+-]?{REAL}(?:\s*[^\W\d]{{1,2}})?[\s,;|]+[+-]?\.?\d")
_OPEN_QUOTE = re.compile(r'(?:[^"]*"[^"]*")*(?:[^"]*[,;\t| ])?"[^"]*')  # at the start of a cell
_MOST_LINES = 20  # of a header's row whose cells have line breaks
_DELIMITERS = ";", "\t", "|", ",", " "  # Of two that fit as many rows, the first is taken.
_SAMPLE = 60  # lines, from the end

Row = list[str]


class Layout(NamedTuple):
    delimiter: str
    numbers: list[int]  # of the lines that have content
    lines: list[str]
    first: int  # of those, that is surely data
    comments: list[str]  # above that one
    filled: frozenset[int]  # the columns in which most rows have a number
    source: list[str]  # every line of the file

    def cells(self, index: int) -> Row:
        return cells_of(self.lines[index], self.delimiter)

    def text_of(self, number: int) -> str:
        """The line with this number in the file, without delimiters and quotes at its ends."""
        return self.source[number - 1].strip(_BLANKS)

    def too_few(self, least: int) -> str:
        """The error for rows that do not have so many numbers."""
        return (
            f"line {self.numbers[-1]}: expected {least} or more numbers, separated by commas, "
            f"semicolons, tabs or spaces; got {self.lines[-1]!r:.80}"
        )


def begins_as_a_number(cell: str) -> bool:
    return bool(re.match(r"[+-]?\.?[0-9]", cell))


def begins_with_two_numbers(line: str) -> bool:
    """With any delimiter, and perhaps a short unit between them."""
    return bool(_TWO_NUMBERS.match(line))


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


def _single_column(lines: list[str], decimal: str | None) -> list[str]:
    """The lone numbers at the end, if they are the table. The settings above may outnumber them."""
    count = 0
    for line in reversed(lines):
        cell = line.strip(_BLANKS)
        if not is_number(cell) or ("," in cell and decimal != ","):
            break
        count += 1
    is_table = count > 1 and not any(map(begins_with_two_numbers, lines[:-count]))
    return lines[-count:] if is_table else []


def _with_whole_cells(source: list[str]) -> list[str]:
    """The lines, with each row of the header on one, though its quoted cells have line breaks.

    Empty lines stand in for those that are joined, so that the others keep their numbers.
    """

    def is_data(line: str) -> bool:
        return begins_with_two_numbers(line.replace('"', "")) or is_number(line.strip(_BLANKS))

    source = source.copy()
    for k, row in enumerate(source):
        if begins_with_two_numbers(row):
            break
        if row.count('"') % 2 == 0 or _COMMENT.match(row) or not _OPEN_QUOTE.fullmatch(row):
            continue
        for count, line in enumerate(
            takewhile(lambda x: not is_data(x), source[k + 1 : k + _MOST_LINES]), 1
        ):
            row += " " + line
            if row.count('"') % 2 == 0:
                # A remark that is quoted as a whole may have a setting on each of its lines.
                if '"' in row.strip(" \t,;|")[1:-1]:
                    source[k : k + count + 1] = [""] * count + [row]
                break
    return source


def find_layout(text: str, usual: int, decimal: str | None) -> Layout:
    """Rows with at least the `usual` count of numbers are preferred to rows with one."""
    numbers, lines, comments = list[int](), list[str](), list[tuple[int, str]]()
    source = _with_whole_cells(text.split("\n")) if '"' in text else text.split("\n")
    for number, line in enumerate(source, 1):
        if not line[:1].isdigit() and (mark := _COMMENT.match(line)):
            comments.append((number, line[mark.end() :]))
        elif line.strip(_BLANKS):
            numbers.append(number)
            lines.append(respelled(_REMARK.sub("", line) if "#" in line else line, decimal))
    has_values = [bool(line.replace("--", "").strip(_BLANKS)) for line in lines]
    if not (sample := list(compress(lines, has_values))[-_SAMPLE:]):
        raise ValueError("it has no rows")
    single_column = _single_column(sample, decimal)
    sample = single_column or sample
    for least in range(usual, 0, -1):
        fits = {d: _fit(sample, d, least) for d in _DELIMITERS if d != decimal or '"' in text}
        delimiter = max(fits, key=lambda delimiter: fits[delimiter][0])
        if filled := fits[delimiter][1]:
            break
    first = next(
        k
        for k, line in enumerate(lines)
        if filled <= numeric(cells_of(line, delimiter))
        and (not single_column or is_number(line.strip(_BLANKS)))
    )
    # Below the header, a row with nothing but Origin's "--" is a blank row.
    is_kept = [True] * first + has_values[first:]
    numbers, lines = list(compress(numbers, is_kept)), list(compress(lines, is_kept))
    above = [comment for number, comment in comments if number < numbers[first]]
    layout = Layout(delimiter, numbers, lines, first, above, filled, source)
    if not filled:
        raise ValueError(layout.too_few(usual))
    return layout
