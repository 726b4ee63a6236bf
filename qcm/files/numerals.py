"""Numbers as Julia, Mathematica, MATLAB, Fortran and C++ write them, respelled as Python does."""

import re

_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
_BEGIN = r"(?<![\w.])"
_END = r"""(?=\s*(?:$|[,;|")])|\s+[-+.(\d]|\t)"""

# Names in a header are left alone, so only a line that begins with a number is respelled.
_ROW = re.compile(r'[\s"({,;|]*[+-]?\.?\d')
# Every foreign spelling has one of these. Most tables have none, and skip the slower patterns.
_HINT = re.compile(r"[{(`*fqQiIj]|\d[+-]\d")
_PAIR = re.compile(rf"{_BEGIN}\( *([+-]?{_REAL}) *, *(?:\+|(-))?({_REAL}) *\)")
_SPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^\s*\{+([^{}]*)\}+,?\s*$", r"\1"),  # Mathematica's row {0., 1.}
        (r"(?<=[\d.])`+[\d.]*", ""),  # its mark of precision, 0.5`16.
        (r"(?<=[\d.])\*\^(?=[+-]?\d)", "e"),  # its exponent, 1.*^-6
        (rf"{_BEGIN}(\d+\.\d+)[fqQ]([+-]?\d+)(?=im|\b)", r"\1e\2"),  # 1.0f-3 and 1.0Q-3
        # Fortran drops the E from an exponent of three digits, as in 0.1250-100.
        (rf"{_BEGIN}(\d?\.\d+)([+-][1-3]\d\d)(?![\w.*])", r"\1e\2"),
        (rf"(?<=[\d.]) ([+-]) I{_END}", r"\g<1>1j"),  # 0.5 + I
        (rf"(?<=[\d.]) +([+-]) +({_REAL})(?:im|[ij]|[ *]I){_END}", r"\1\2j"),  # 0.5 + 0.25im
        (rf"(?<=[\d.])(?:im|\*I){_END}", "j"),  # 0.25im
    )
]


def respelled(line: str, decimal: str | None = None) -> str:
    """A row of a table, in which each number is one word that Python can read."""
    if not (_HINT.search(line) and _ROW.match(line)):
        return line
    for pattern, replacement in _SPELLINGS:
        line = pattern.sub(replacement, line)
    if decimal == ",":
        return line
    # Fortran and C++ write a complex number as (0.5,0.25).
    return _PAIR.sub(lambda pair: f"{pair[1]}{pair[2] or '+'}{pair[3]}j", line)
