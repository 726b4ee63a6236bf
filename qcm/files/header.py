"""What stands above a table's numbers: which lines are titles, and which name the columns."""

import re
from functools import partial

from qcm.files.layout import (
    CELL_ERROR,
    Layout,
    Row,
    begins_as_a_number,
    begins_with_two_numbers,
    cells_of,
    is_number,
    numeric,
)
from qcm.files.text import DASHES

Column = str | int  # a name, or a number from 0

TITLE_HINT = "if that line is no row of data, put # in front of it"

_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_WORDS = re.compile(r"(?!(?:none|null|err|error|missing|nan)$)[^\W\d]{3}\D*", re.I)
_OVERFLOW = re.compile(rf"\*+|{CELL_ERROR}")
# The names, without a unit, that tell what a column holds.
_ROLES = {
    "time": re.compile(
        r"(?:t|times?|zeit|temps|x-axis)(?:[\W_].*)?|[fpnuµμm]?s|sec(?:onds?)?", re.I
    ),
    "count": re.compile(
        r"sequence|index|idx|samples?|points?|xpos|(?:sample|point)[ _]?(?:no|number|index)", re.I
    ),
    "value": re.compile(
        r"[IQ]\d?|(?i:y\d*|ch(?:annel)? ?\d+|volts?|voltage|ampl|amplitude|values?|re|real)"
    ),
}
_LOOK = 60  # rows that are enough to tell how a table is written
_LABEL_OF_AN_AXIS = re.compile(r"(?![Ool]$|(?i:na|none|null|err|error|nan)$)[^\W\d]\w*")


def _is_spelled(wanted: str, name: str) -> bool:
    """In any case, and perhaps without the name's unit."""
    return wanted.casefold() in (name.casefold(), _UNIT.sub("", name).casefold())


class Header:
    """`model` is a row that is surely data. A sheet may leave a `margin` of columns empty."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.model = layout, layout.cells(layout.first)
        start = next(k for k, cell in enumerate(self.model) if cell)
        ends = self.model[start], *layout.cells(-1)[start : start + 1]
        count = len(layout.lines) - layout.first
        self._counts_rows = ends in (("0", str(count - 1)), ("1", str(count)))
        lines = [(line, layout.delimiter) for line in layout.lines[: layout.first][::-1]]
        lines += [(line, d) for line in layout.comments[::-1] for d in layout.delimiter + ",;\t "]
        self._names = [names for line in lines if (names := self._names_in(*line))]
        nearest = (self._names_in(*line) for line in lines if line[0] == lines[0][0])
        self._nearest_names = next(filter(None, nearest), [])
        self.margin = start if not self._names or not any(self._names[0][:start]) else 0
        # Some oscilloscopes list their settings to the left of the first few samples.
        left = min(layout.filled)
        rows = (layout.cells(k) for k in range(layout.first, len(layout.lines))[-_LOOK:])
        may_be_settings = left > max(start, 1) and not is_number(self.model[start])
        self._has_settings_beside = may_be_settings and any(not any(row[:left]) for row in rows)
        self.width = len(layout.filled if self._has_settings_beside else numeric(self.model))

    def usual_places(self) -> list[int]:
        """The columns to read if none are chosen: the first two, or the only one."""
        filled = sorted(self.layout.filled)
        if self._has_settings_beside or sum(map(bool, self.model)) == 1:
            return filled[:2]
        if len(filled) == 1:
            raise ValueError(
                f"{self.layout.too_few(2)}; if the table has no times or places, give step and "
                f"columns = [{filled[0] - self.margin}]"
            )
        places = [self.margin, self.margin + 1]
        if not numeric(self.model).union(filled).issuperset(places):
            raise ValueError(
                f"line {self.layout.numbers[self.layout.first]}: expected numbers in the first two "
                f"columns, got {self.model!r:.80}; choose with columns, among "
                f"{[k - self.margin for k in filled]!r:.80}"
            )
        return places

    def role(self, place: int) -> str | None:
        """Whether a column is named as holding a "time", a sample's "count", or a "value".

        Any line of the header may name the times. Otherwise only the nearest one counts, as those
        further up may be settings.
        """
        if any(_ROLES["time"].fullmatch(self._name_at(place, names)) for names in self._names):
            return "time"
        name = self._name_at(place, self._nearest_names)
        return next((role for role, words in _ROLES.items() if words.fullmatch(name)), None)

    def _name_at(self, place: int, names: Row) -> str:
        """Without its unit. A line with a number in it, such as "Points,3", names no column."""
        is_setting = any(map(begins_as_a_number, names[: len(self.model)]))
        return "" if is_setting or place >= len(names) else _UNIT.sub("", names[place])

    def refuse_split_numbers(self) -> None:
        """Two unnamed columns of whole numbers may be one column with decimal commas."""
        layout, is_named = self.layout, self._names and not numeric(self._names[0])
        rows = layout.lines[layout.first :]
        if not is_named and all(
            re.fullmatch(r"\s*[+-]?\d+,\d+(?:[eE][+-]?\d+)?\s*", r) for r in rows
        ):
            raise ValueError(
                f"line {layout.numbers[layout.first]}: the comma in {rows[0]!r:.60} may be "
                'decimal; if so, say decimal = ",", and if not, choose with columns'
            )

    def _names_in(self, line: str, delimiter: str) -> Row | None:
        """If there is one for each column: words that merely are as many must not shift them."""
        names, width = cells_of(line, delimiter), len(self.model)
        if delimiter == " ":
            names = re.sub(r"\0(?=[(\[])", " ", "\0".join(names)).split("\0")
            names = [name.rstrip(",") for name in names[names[0].endswith(":") :]]
        if len(names) == width - 1 > 1 and self._counts_rows and not numeric(names):
            names = ["", *names]  # as R and pandas write an index
        is_own = delimiter == self.layout.delimiter != " "
        fits = len(names) == width or (is_own and len(names) > width)
        return names if fits and len(numeric(names)) < len(names) else None

    def refuse_an_index(self) -> None:
        """An unnamed first column, of three or more, is not taken for the times."""
        k, number = self.margin, self.layout.numbers[self.layout.first]
        is_series = self.layout.first > 0 and self.layout.cells(self.layout.first - 1) == ["", "0"]
        may_be_index = len(numeric(self.model)) > 2 or (is_series and self._counts_rows)
        for names in self._names if may_be_index and self.role(k) != "time" else ():
            if re.match("$|Unnamed", names[k]):
                raise ValueError(
                    f"line {number}: the first column has no name, and may be an index; "
                    f"choose with columns, among {names[k + 1 :]!r:.120} or by number; "
                    "if the table has no times or places, give step too"
                )

    def place(self, column: Column) -> int:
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
        layout, first = self.layout, self.layout.first
        while first and self._may_be_data(first - 1, wanted):
            first -= 1
        for k in range(first):
            if len(row := layout.cells(k)) == len(numeric(row)) >= max(len(wanted), 2):
                raise ValueError(
                    f"line {layout.numbers[k]}: these numbers stand above the table that begins at "
                    f"line {layout.numbers[first]}; {TITLE_HINT}"
                )
        return first

    def has_labels(self, index: int) -> bool:
        """Whether this line may be the labels 0, 1, … that pandas gives to unnamed columns.

        They may follow the name of an index. Only floats in the rows below tell them from data,
        unless that name is one for times.
        """
        layout, row = self.layout, self.layout.cells(index)
        if len(row) != len(self.model) or (index and len(layout.cells(index - 1)) == len(row) > 1):
            return False
        name, offset = _UNIT.sub("", row[0]), int(row[0] != "0")
        if offset == len(row) or row[offset:] != [str(k) for k in range(len(row) - offset)]:
            return False
        if not offset and (index or self._names):
            return False
        if _ROLES["time"].fullmatch(name):
            return True
        below = [layout.cells(k) for k in range(index + 1, len(layout.lines))[:_LOOK]]
        are_floats = all(re.search("[.,e]", cell) for cells in below for cell in cells[offset:])
        return bool(
            below and are_floats and (name in ("", "0") or _LABEL_OF_AN_AXIS.fullmatch(name))
        )

    def _may_be_data(self, index: int, wanted: list[int]) -> bool:
        if self.has_labels(index):
            return False
        row, key = self.layout.cells(index), min(wanted)
        found, is_as_wide = numeric(row), len(row) == len(self.model)
        if key in found or begins_with_two_numbers(self.layout.lines[index]):
            return True
        above = self.layout.cells(index - 1) if index else []
        is_under_names = len(above) == len(row) and not numeric(above)
        if not is_as_wide or (_WORDS.fullmatch(row[key]) and not is_under_names):  # as "Run 7"
            return False
        return bool(found & set(wanted)) or all(map(_OVERFLOW.fullmatch, row))
