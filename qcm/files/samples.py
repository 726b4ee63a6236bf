"""What the columns of a table stand for: a curve, with or without its times, or a vector."""

import os
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from qcm.alerts import warn
from qcm.arrays import Array, real_number
from qcm.files.header import TITLE_HINT, Column, Header
from qcm.files.layout import CELL_ERROR, Layout
from qcm.files.table import Table, chosen, naming, read_columns, read_layout
from qcm.files.text import Path
from qcm.files.timing import Timing, mentions_a_step, stated_timing

Columns = Sequence[Column] | Column | None

_STEP_HINT = "if the table has no times or places, give step, the spacing of its rows"
_SPREADSHEET_ERROR = re.compile(rf"(?!##){CELL_ERROR}")  # A row of #### may be an ornament.
# What stands for a missing number, and what a slip of the finger makes of a number.
_SPOILT_NUMBER = re.compile(
    rf"(?i:n/?a|none|null|err|error|missing)|\?+|\*+|--?|{_SPREADSHEET_ERROR.pattern}"
    r"|(?!\d+[-/.]\d+[-/.]\d+$)(?:[(+-]*(?:[Ool]?[.,]?\d|[Ool]$)\S*(?: \S{1,3})?|\S[.,]\d+)"
)
_SAME_SPACING = 0.01  # Printed times may be rounded by this part of a step.


def read_curve(
    path: Path,
    columns: Columns = None,
    decimal: str | None = None,
    step: float | None = None,
    start: float = 0,
    *,
    is_in_time: bool = True,
) -> tuple[Array, Array]:
    """Rising times, or places, and the values there.

    The times come from `step`, or else from a column, or else from the header. A time step in
    the header says nothing about places, so it is used only if the curve `is_in_time`.
    """
    start = real_number(start, "start")
    if step is not None and (step := real_number(step, "step")) <= 0:
        raise ValueError(f"step: expected a positive number, got {step:g}")
    if step is None:
        names = chosen(columns, 3, "the times, the values and perhaps their imaginary parts")
    else:
        names = chosen(columns, 2, "with step, the values and perhaps their imaginary parts")
    with naming(path):
        header = Header(read_layout(path, 2, decimal))
        timing = None if step is None else Timing(start, step)
        if timing is None and is_in_time and (timing := stated_timing(header.layout)) and start:
            timing = timing._replace(start=start)
        places = [header.place(name) for name in names] or header.usual_places()
        if _has_axis(header, places, names, step is not None, timing):
            if not names and step is None:
                header.refuse_an_index()
            table = read_columns(header, places if names else places[:2], decimal)
            if table.may_begin_with_labels and table.columns[0][1].real <= table.columns[0][0].real:
                table = table.without_first_row()  # As data, it would be out of order.
            points, doubt = _axis(table, header, places[0], timing, bool(step or start))
            values, doubts = table.values(1), [doubt] if is_in_time and not names else []
            if is_in_time and timing is None and not any(doubts):
                doubts = [_unused_step(points, header, places[0])]
        else:
            if timing is None:
                raise ValueError(_without_times(header.layout, bool(names)))
            table = read_columns(header, places if names else places[:1], decimal)
            table = _without_settings(table, header.layout)
            _require_every_row(table, header, decimal, bool(names))
            values, doubts = table.values(0), []
            points = timing.at(np.arange(len(values)))
        _require_rising(
            points, table, _STEP_HINT if step is None else "step is too small for start"
        )
    if table.may_begin_with_labels:
        doubts.append(
            f"line {table.lines[0]} is taken for a row of data, but may be the header that pandas "
            "gives to unnamed columns; if so, put # in front of it, and if not, add a decimal point"
        )
    for doubt in filter(None, [*doubts, table.doubt]):
        warn(f"{os.fspath(path)}: {doubt}", UserWarning)
    if not names and header.width > len(table.columns):
        used = "two are used; choose with columns, as in [0, 1], or [0, 1, 2]"
        if len(table.columns) == 1:
            used = "is used; choose with columns, as in [0], or [0, 1]"
        warn(
            f"{os.fspath(path)} has {header.width} columns of numbers, and the first {used} "
            "with an imaginary part",
            UserWarning,
        )
    return points, values


def _has_axis(
    header: Header, places: list[int], names: list[Column], has_step: bool, timing: Timing | None
) -> bool:
    """Whether the first of the columns holds times or sample numbers, rather than values."""
    role, is_chosen = header.role(places[0]), bool(names)
    if not is_chosen and timing and role == "time" and (has_step or len(places) == 1):
        raise ValueError(
            "its first column is named as times; choose the values with columns"
            + ", or leave out step" * has_step
        )
    if len(places) == 1 or (is_chosen and has_step):
        return False
    if has_step:
        return role == "count"
    if len(names) == 3 or (is_chosen and not isinstance(names[0], str)):
        return True
    return timing is None or role != "value"


def _without_times(layout: Layout, is_chosen: bool) -> str:
    if is_chosen:
        return f"columns: expected the times and the values, got one column; {_STEP_HINT}"
    return f"{layout.too_few(2)}; {_STEP_HINT}"


def _axis(
    table: Table, header: Header, place: int, timing: Timing | None, is_timing_given: bool
) -> tuple[Array, str | None]:
    """The times that the first column gives, and any reason to doubt that it holds times."""
    points, role = table.columns[0], header.role(place)
    if np.iscomplexobj(points):
        line = table.lines[np.iscomplex(points).argmax()]
        raise ValueError(f"line {line}: a time or place is complex; {_STEP_HINT}")
    is_whole = not (points % 1).any()
    if timing and role == "count" and is_whole:
        return timing.at(points - (points[0] == 1)), None
    if is_timing_given:
        raise ValueError(
            "its first column is taken for the times, so start and step do not apply; to replace "
            "it, give step and choose the values with columns"
        )
    reason = None
    if role == "value" or (role == "count" and is_whole):
        reason = f"is named like {'values' if role == 'value' else 'sample numbers'}"
    elif timing and role is None and len(points) > 1 and (is_whole or abs(points).max() <= 1):
        # Sample numbers and a converter's codes are whole, and a generator's amplitudes within ±1.
        spacing = (points[-1] - points[0]) / (len(points) - 1)
        if abs(spacing - timing.step) > _SAME_SPACING * timing.step:
            reason = f"does not rise by the header's step of {timing.step:g}"
    return points, reason and (
        f"the first column is taken for the times, but {reason}; "
        f"choose with columns, and {_STEP_HINT}"
    )


def _unused_step(points: Array, header: Header, place: int) -> str | None:
    """A warning if sample numbers stand for the times because the header's step is unclear."""
    counts_rows = points[0] in (0, 1) and (np.diff(points) == 1).all()
    if counts_rows and header.role(place) != "time" and mentions_a_step(header.layout):
        return (
            "the first column is taken for the times, but looks like sample numbers, and the "
            "header's start or step is unclear; give step, and choose the values with columns"
        )
    return None


def _require_rising(points: Array, table: Table, hint: str) -> None:
    if len(points) < 2:
        raise ValueError(f"line {table.lines[0]} is its only row of numbers; expected two or more")
    if (is_back := points[1:] <= points[:-1]).any():
        k = int(is_back.argmax())
        fault = "repeats" if points[k + 1] == points[k] else f"is below the {points[k]:.15g} of"
        raise ValueError(
            f"line {table.lines[k + 1]}: {points[k + 1]:.15g} {fault} line {table.lines[k]}; "
            f"the rows must be sorted, with the times or places strictly rising; {hint}"
        )


def _without_settings(table: Table, layout: Layout) -> Table:
    """A setting such as "Offset,5" has its number in the column of the samples, but is none."""
    while (number := table.lines[0]) < layout.numbers[layout.first]:
        text = layout.text_of(number)
        if not (text[:2].isalpha() and stated_timing(layout)):
            raise ValueError(f"line {number}: {text!r:.60} is unlike the rows below; {TITLE_HINT}")
        table = table.without_first_row()
    return table


def _require_every_row(table: Table, header: Header, decimal: str | None, is_chosen: bool) -> None:
    """Without a column of times, a row that is skipped would shift all the later samples."""
    if fault := _lost_row(table, header.layout) or _empty_row(table, header.layout):
        raise ValueError(fault)
    if not (decimal or is_chosen):
        header.refuse_split_numbers()


def _lost_row(table: Table, layout: Layout) -> str | None:
    """Names a line that was skipped as a title or a comment, but looks like a spoilt number."""
    first, last = table.lines[0], table.lines[-1]
    if first > 1 and _SPOILT_NUMBER.fullmatch(cell := layout.text_of(first - 1)):
        return f"line {first - 1}: {cell!r:.60} is not a finite number; {TITLE_HINT}"
    for number in sorted(set(range(first, len(layout.source) + 1)) - set(table.lines)):
        cell = layout.text_of(number)
        if _SPREADSHEET_ERROR.fullmatch(cell) or (cell.startswith("--") and number < last):
            return f"line {number}: a value is missing, with {cell!r:.60} in its place"
    return None


def _empty_row(table: Table, layout: Layout) -> str | None:
    """Names an empty line among the rows, unless they are all spaced out alike."""
    gaps = [range(upper + 1, lower) for upper, lower in pairwise(table.lines)]
    if len(gaps) > 1 and len(set(map(len, gaps))) == 1:
        return None
    number = next((n for gap in gaps for n in gap if not layout.text_of(n)), None)
    if number is None:
        return None
    return (
        f"line {number} is empty; fill in the missing sample, or delete the line if there is none"
    )


def read_column(path: Path, columns: Columns, decimal: str | None, size: int | None) -> Array:
    """A value from each row. The `size` that is expected, if known, settles what is a title."""
    names = chosen(columns, 2, "the values and perhaps their imaginary parts")
    with naming(path):
        header = Header(layout := read_layout(path, 1, decimal))
        table = read_columns(header, [header.place(name) for name in names or [0]], decimal)
        first, values = table.lines[0], table.values(0)
        if not names and header.width > 1:
            raise ValueError(
                f"line {first} has {header.width} numbers; choose the values, or their real and "
                "imaginary parts, as in columns = [0, 1]"
                + '; for decimal commas, say decimal = ","'
                * (layout.delimiter == ",")
            )
        if table.may_begin_with_labels and size == len(values) - 1:
            values, fault = values[1:], None
        else:
            fault = _lost_row(table, layout)
        if size is not None and len(values) < size:
            fault = fault or _empty_row(table, layout)
            if not fault and first > 1 and (title := layout.text_of(first - 1)):
                fault = f"line {first - 1}, {title!r:.60}, is no number and was taken for a title"
            raise ValueError(
                f"expected {size} rows, got {len(values)}" + f": {fault}" * bool(fault)
            )
    for doubt in filter(None, [fault and f"a line was skipped: {fault}", table.doubt]):
        warn(f"{os.fspath(path)}: {doubt}", UserWarning)
    return values
