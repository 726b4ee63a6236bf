"""Columns of units beside the numbers of a table, which are never converted."""

import re

from qcm.files.layout import Row

_UNIT = re.compile(
    r"[(\[]?(?:[fpnuµμmckKMGT]?(?:[sSVAWTGKJm]|sec|Hz|eV|Vpp|Vrms|rad|V/c?m)|dB[mV]?|deg|min)[)\]]?"
)


def changing_unit(rows: list[Row], numbers: list[int], wanted: list[int]) -> str | None:
    """Names the first line at which the unit of a wanted column changes, as from mV to V.

    A unit follows its number. So do several units in a row, in the order of their numbers.
    """
    places = {k for k, cell in enumerate(rows[0]) if _UNIT.fullmatch(cell.strip())}
    for place in sorted(places):
        first, stop = place, place + 1
        while first - 1 in places:
            first -= 1
        while stop in places:
            stop += 1
        if place - (stop - first) not in wanted:
            continue
        usual = rows[0][place].strip()
        for row, number in zip(rows, numbers, strict=True):
            unit = row[place].strip() if place < len(row) else usual
            if unit != usual and _UNIT.fullmatch(unit):
                return (
                    f"line {number} has the unit {unit!r}, but line {numbers[0]} has {usual!r}; "
                    "the numbers are read as they stand, so write them all in one unit"
                )
    return None
