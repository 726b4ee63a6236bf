"""What stands above a table's numbers: which lines are titles, and which name the columns."""

import re
from functools import partial
from typing import Any

from qcm.files.layout import CELL_ERROR, REAL, Layout, Row, cells_of, numeric
from qcm.files.text import DASHES

TITLE_HINT = "if that line is no row of data, put # in front of it"

_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_WORDS = re.compile(r"(?!(?:none|null|err|error|missing|nan)$)[^\W\d]{3}\D*", re.I)
_TWO_NUMBERS = re.compile(rf"\s*[+-]?{REAL}(?:\s*[^\W\d]{{1,2}})?[\s,;|]+[+-]?\.?\d")
_OVERFLOW = re.compile(rf"\*+|{CELL_ERROR}")


def _is_spelled(wanted: str, name: str) -> bool:
    """In any case, and perhaps without the name's unit."""
    return wanted.casefold() in (name.casefold(), _UNIT.sub("", name).casefold())


class Header:
    """`model` is a row that is surely data. A sheet may leave a `margin` of columns empty."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self.model = layout, layout.cells(layout.first)
        start = next(k for k, cell in enumerate(self.model) if cell)
        ends = self.model[start], *layout.cells(-1)[start : start + 1]
        count = len(layout.lines) - layout.first
        self._counts_rows = ends in (("0", str(count - 1)), ("1", str(count)))
        lines = [(line, layout.delimiter) for line in layout.lines[: layout.first][::-1]]
        lines += [(line, d) for line in layout.comments[::-1] for d in layout.delimiter + ",;\t "]
        self._names = [names for line in lines if (names := self._names_in(*line))]
        self.margin = start if not self._names or not any(self._names[0][:start]) else 0

    def _names_in(self, line: str, delimiter: str) -> Row | None:
        """If there is one for each column: words that merely are as many must not shift them."""
        names, width = cells_of(line, delimiter), len(self.model)
        if delimiter == " ":
            names = re.sub(r"\0(?=[(\[])", " ", "\0".join(names)).split("\0")
            names = [name.rstrip(",") for name in names[names[0].endswith(":") :]]
        if len(names) == width - 1 > 1 and self._counts_rows and not numeric(names):
            names = ["", *names]  # as R and pandas write an index
        is_own = delimiter == self._layout.delimiter != " "
        fits = len(names) == width or (is_own and len(names) > width)
        return names if fits and len(numeric(names)) < len(names) else None

    def refuse_an_index(self) -> None:
        """An unnamed first column, of three or more, is not taken for the times."""
        k, number = self.margin, self._layout.numbers[self._layout.first]
        for names in self._names if len(numeric(self.model)) > 2 else ():
            if re.match("$|Unnamed", names[k]):
                raise ValueError(
                    f"line {number}: the first column has no name, and may be an index; "
                    f"choose with columns, among {names[k + 1 :]!r:.120}"
                )

    def place(self, column: Any) -> int:
        """Of a column's name or number, among a row's cells."""
        if not isinstance(column, str):
            if column >= (width := len(self.model) - self.margin):
                raise ValueError(
                    f"columns: there is no column {column}; they count from 0 to {width - 1}"
                )
            return int(column) + self.margin
        wanted = column.strip().translate(DASHES)
        for match in (wanted.__eq__, partial(_is_spelled, wanted)):
            for names in self._names:
                places = [k for k, name in enumerate(names) if match(name)]
                if len(places) > 1:
                    raise ValueError(f"columns: {len(places)} are named {column!r}; give a number")
                if places:
                    return places[0]
        known = "no header has a name for each column, so give numbers"
        if self._names:
            known = f"the header has {self._names[0]!r:.200}"
        raise ValueError(f"columns: none is named {column!r:.60}; {known}")

    def first_row(self, wanted: list[int]) -> int:
        """The index of the first line of data. A row with a fault must not pass for a title."""
        layout, first = self._layout, self._layout.first
        while first and self._may_be_data(first - 1, wanted):
            first -= 1
        for k in range(first):
            if len(row := layout.cells(k)) == len(numeric(row)) >= max(len(wanted), 2):
                raise ValueError(
                    f"line {layout.numbers[k]}: these numbers stand above the table that begins at "
                    f"line {layout.numbers[first]}; {TITLE_HINT}"
                )
        return first

    def _may_be_data(self, index: int, wanted: list[int]) -> bool:
        row, key = self._layout.cells(index), min(wanted)
        found, is_as_wide = numeric(row), len(row) == len(self.model)
        if key in found or _TWO_NUMBERS.match(self._layout.lines[index]):
            return True
        above = self._layout.cells(index - 1) if index else []
        is_under_names = len(above) == len(row) and not numeric(above)
        if not is_as_wide or (_WORDS.fullmatch(row[key]) and not is_under_names):  # as "Run 7"
            return False
        return bool(found & set(wanted)) or all(map(_OVERFLOW.fullmatch, row))
