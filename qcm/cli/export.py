"""Results as tables, for spreadsheets and plotting programs."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from qcm.archive.files import Claim, write_all
from qcm.arrays import Array
from qcm.engine.result import Result
from qcm.equations.density import populations
from qcm.frozen import Frozen
from qcm.jumps.result import TrajectoryResult
from qcm.studies.optimum import OptimizeResult
from qcm.studies.sweep import SweepResult

Columns = Iterator[tuple[str, Array]]

_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # A spreadsheet would evaluate a cell that starts so.
_MOST_LEVELS = 1000
_ROWS = 2**14  # at a time


def _flattened(name: str, values: Array) -> Columns:
    """One real column for each entry and part."""
    for index in np.ndindex(values.shape[1:]):
        label, column = name + (str(list(index)) if index else ""), values[:, *index]
        if np.iscomplexobj(column):
            yield f"Re {label}", column.real
            yield f"Im {label}", np.where(np.isnan(column.real), np.nan, column.imag)
        else:
            yield label, column


def _refuse_many(levels: int) -> None:
    if levels > _MOST_LEVELS:
        raise ValueError("it has no observables, and too many levels for a column each; name some")


def _of_run(result: Result) -> Columns:
    yield "time", result.times
    for name, values in result.expect.items():
        yield from _flattened(name, values)
    if not result.expect:
        if result.states is None:
            raise ValueError("it has neither observables nor states at its times; name some")
        _refuse_many(len(result.final_state))
        yield from _flattened(
            "population", populations(np.asarray(result.states), 1, result._is_mixed)
        )


def _of_sweep(result: SweepResult) -> Columns:
    rank, points = len(result.over), list(product(*map(range, map(len, result.over.values()))))
    for (name, values), places in zip(result.over.items(), np.transpose(points), strict=True):
        is_plain = all(isinstance(v, int | float | complex | np.ndarray | list) for v in values)
        try:
            axis = np.array(values, None if is_plain else object) + 0
        except (TypeError, ValueError):
            texts = (repr(v) if isinstance(v, Frozen) else str(v) for v in values)
            axis = np.array(list(map(_text, texts)), object)
        yield from _flattened(name, axis[places])
    finals = {name: values.take(-1, axis=rank) for name, values in result.expect.items()}
    if not finals:
        _refuse_many(result.final_states.shape[rank])
        finals = {"population": populations(result.final_states, rank)}
    for name, values in finals.items():
        yield from _flattened(name, values.reshape(len(points), *values.shape[rank:]))


def _of_search(result: OptimizeResult) -> Columns:
    t, pulses = result._pulses(levels=True)
    yield "time", t
    for name, values in pulses.items():
        yield from _flattened(name, values if values.imag.any() else values.real)


def _of_trajectories(result: TrajectoryResult) -> Columns:
    """The means with their standard errors; without observables, a row for each jump."""
    if not result.expect:
        sample = result._sample
        yield "trajectory", np.arange(result.count).repeat(sample.jump_counts)
        yield "time", sample.jump_times
        yield "channel", sample.jump_channels
        return
    yield "time", result.times
    for name, values in result.expect.items():
        yield from _flattened(name, values)
        yield from _flattened(f"standard error of {name}", result.standard_error[name])


def _text(name: str) -> str:
    return "'" + name if name.lstrip(" ").startswith(_FORMULA) else name


def _numbered(names: Iterable[str]) -> Iterator[str]:
    seen = Counter[str]()
    for name in names:
        seen[name] += 1
        yield name if seen[name] == 1 else f"{name} ({seen[name]})"


def _cells(values: Array) -> list[Any]:
    """Every digit. A point that is missing is an empty cell."""
    return [
        "" if value != value else value
        for value in (values + 0 if values.dtype == bool else values).tolist()
    ]


def write_table(result: Any, path: Path, overwrite: bool) -> None:
    """With tabs if the name ends in .tsv, and otherwise with commas."""
    kinds: dict[type, Any] = {Result: _of_run, SweepResult: _of_sweep, OptimizeResult: _of_search}
    kinds[TrajectoryResult] = _of_trajectories
    names, columns = zip(*kinds[type(result)](result), strict=True)
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","

    def encoded(rows: Any) -> bytes:
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows(rows)
        return text.getvalue().encode(errors="replace")

    header = encoded([map(_text, _numbered(names))])
    with Claim(path) as claim:
        if not overwrite:
            claim.refuse_existing()
        with claim.replacement() as file:
            # Excel takes a file for UTF-8 only by its mark, which other programs stumble over.
            write_all(file, header if header.isascii() else "\ufeff".encode() + header)
            for start in range(0, len(columns[0]), _ROWS):
                cells = (_cells(column[start : start + _ROWS]) for column in columns)
                write_all(file, encoded(zip(*cells, strict=True)))
