"""The start and the time step that an instrument writes above its samples."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.files.layout import GROUPED, REAL, Layout, begins_as_a_number, cells_of

# The names of each setting, without case, spaces, underscores or a unit.
_NAMES = {
    "step": r"(?:sampl(?:e|ing)|time)(?:interval|period|step)|(?:x|t|time)?increment|[xt]inc"
    r"|dt|delta[tx]|(?:h|signal)resolution",
    "rate": r"sampl(?:e|ing)(?:rate|freq|frequency|clock)|fs|clock",
    "start": r"[xt]?start|starttime|[xt]0|xorg|xorigin|hoffset",
}
_EXPONENTS = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0}
_EXPONENTS |= {"k": 3, "K": 3, "M": 6, "G": 9, "T": 12}
_SECONDS = re.compile(r"([fpnuµμm]?)(?i:s|secs?|seconds?)|()")
_HERTZ = re.compile(r"([kKMGT]?)(?i:hz|(?:s|sa|samples)/s|sps|)")

# A name, perhaps a unit in brackets, a separator, a number, and the rest of that cell.
_SETTING = re.compile(
    r"(?:^|(?<=[,;\t|])) *(?P<name>[^\W\d][\w ]{0,30}?) *(?:[(\[](?P<unit>[^)\]]{1,12})[)\]] *)?"
    r"(?:[:=]?[ \t]*(?P<comma>,)|[:=]?[ \t]*;|[:=\t| ])\s*"
    rf"(?P<number>[+-]?(?(comma)(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|{REAL}))"
    r"(?P<rest>[^,;\t|]*)(?=(?:[,;\t|](?P<next>[^,;\t|]*))?)"
)
_ANOTHER_SETTING = re.compile(r"(\d *[^\W\d]{0,4}) +(?=\w+ *[=:])")
_LAST_WORD = re.compile(r"[,;\t|] *[^\W\d]+(?:/[^\W\d]+)?[\s,;|]*")
_DATE_OR_CLOCK = re.compile(r"[-/:.]\d")
_LONGEST = 1000  # characters of a line that are searched: settings are short


class Timing(NamedTuple):
    start: float
    step: float

    def at(self, counts: Array) -> Array:
        """Return the times of the samples with these numbers, which count from 0."""
        with np.errstate(all="ignore"):
            times = self.start + self.step * counts
        if not np.isfinite(times).all():
            raise ValueError(
                f"a step of {self.step:g} from the start {self.start:g} gives times that are too "
                "large for double precision"
            )
        return times


def stated_timing(layout: Layout) -> Timing | None:
    """What the header states, in seconds if it gives units.

    It is None if there is no step, or if a setting is unclear or contradicts another.
    """
    starts, steps = list[float](), list[float]()
    for kind, value in _settings(layout):
        if value is None or (kind != "start" and value <= 0):
            return None
        (starts if kind == "start" else steps).append(1 / value if kind == "rate" else value)
    if steps and _agree(steps) and _agree(starts):
        return Timing(starts[0] if starts else 0.0, steps[0])
    return None


def mentions_a_step(layout: Layout) -> bool:
    """Whether the header has a time step or a sample rate, even one that cannot be used."""
    return any(kind != "start" for kind, _ in _settings(layout))


def _settings(layout: Layout) -> Iterator[tuple[str | None, float | None]]:
    """The kind of each setting, and its value unless that is unclear."""
    lines = [line[:_LONGEST] for line in layout.comments + layout.lines[: layout.first]]
    for name, cell in list(_settings_in_columns(lines)):
        if begins_as_a_number(cell):
            lines.append(f"{name}={cell}")
        else:
            yield _kind(name), None
    for line in (line.replace('"', "").strip() for line in lines):
        for setting in _SETTING.finditer(_ANOTHER_SETTING.sub(r"\1|", line)):
            kind = _kind(setting["name"])
            if kind and not (kind == "start" and _DATE_OR_CLOCK.match(setting["rest"])):
                yield kind, _value(setting, kind)


def _agree(values: list[float]) -> bool:
    """To the few digits with which a rate and an interval may both be printed."""
    return all(math.isclose(value, values[0], rel_tol=1e-4) for value in values)


def _kind(name: str) -> str | None:
    word = re.sub(r"[\s_]|[(\[].*[)\]]$", "", name).lower()
    return next((kind for kind, names in _NAMES.items() if re.fullmatch(names, word)), None)


def _settings_in_columns(lines: list[str]) -> Iterator[tuple[str, str]]:
    """The settings in a row of names that includes the step, each with the cell under it."""
    for upper, lower in pairwise(lines):
        for delimiter in ",;\t":
            names, cells = cells_of(upper, delimiter), cells_of(lower, delimiter)
            are_names = len(names) == len(cells) > 1 and not any(map(begins_as_a_number, names))
            if are_names and {"step", "rate"} & set(map(_kind, names)):
                yield from (pair for pair in zip(names, cells, strict=True) if _kind(pair[0]))


def _value(setting: re.Match[str], kind: str) -> float | None:
    """None if its unit is unknown, or its digits may be in groups of thousands."""
    number, following = setting["number"], (setting["next"] or "").strip()
    has_other_mark = "," in number or ";" in setting[0]
    if GROUPED.fullmatch(number if has_other_mark else f"{number},{following[:3]}"):
        return None
    units = _HERTZ if kind == "rate" else _SECONDS
    unit = setting["rest"].strip(" ()[]") or setting["unit"]
    # In "Sample Rate,2.5,GS" the last cell can only be a unit, whether or not it is a known one.
    ends_in_a_word = "=" not in setting[0] and _LAST_WORD.fullmatch(setting.string, setting.end())
    if not unit and (ends_in_a_word or units.fullmatch(following)):
        unit = following
    if not (known := units.fullmatch(unit or "")):
        return None
    mantissa, _, exponent = re.sub("[dD]", "e", number).lower().replace(",", ".").partition("e")
    value = float(f"{mantissa}e{int(exponent or 0) + _EXPONENTS[known[1] or '']}")
    return value if math.isfinite(value) else None
