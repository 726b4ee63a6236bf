"""The tables of a model file that name another file: operators, curves and states."""

from pathlib import Path
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.fields import Real
from qcm.coefficients.tables import Sampled
from qcm.files.matrices import read_array, read_values
from qcm.files.samples import read_column, read_curve
from qcm.frozen import Frozen
from qcm.modelfile.tables import build, plain, spelled, under

INTERPOLATIONS = ("hold", "linear", "cubic")

_COVERED = 1e-9  # of a grid's length: printed places may fall this short of its ends


class _Source(Frozen):
    file: str
    key: str | None = None
    columns: Any = None
    decimal: str | None = None
    interpolation: str | None = None
    step: Real | None = None
    start: Real | None = None


def names_a_file(value: object) -> bool:
    return isinstance(value, dict) and any(plain(key) == "file" for key in value)


def _source(table: object, folder: Path, key: str, *allowed: str) -> tuple[Path, _Source]:
    source = build(_Source, {"file": table} if isinstance(table, str) else table, key)
    path = folder / Path(source.file.replace("\\", "/")).expanduser()
    if not path.is_file():
        raise ValueError(
            f"there is no file {str(path)!r:.200}; a path is relative to the model file"
        )
    if allowed:
        _refuse_others(source, *allowed)
    return path, source


def _refuse_others(source: _Source, *allowed: str) -> None:
    for name in _Source.model_fields:
        if getattr(source, name) is not None and name not in ("file", *allowed):
            raise ValueError(f"{name} does not apply to this file here")


def _sampled(path: Path, source: _Source, is_in_time: bool) -> tuple[Array, Array, str]:
    _refuse_others(source, "columns", "decimal", "interpolation", "step", "start")
    if source.interpolation is None:
        raise ValueError(f"interpolation is missing; expected one of {', '.join(INTERPOLATIONS)}")
    how = spelled(source.interpolation, INTERPOLATIONS, "interpolation")
    spacing = source.step, source.start or 0
    return *read_curve(path, source.columns, source.decimal, *spacing, is_in_time=is_in_time), how


def read_operator(table: object, folder: Path, key: str) -> Any:
    with under(key):
        path, source = _source(table, folder, key, "key")
        return read_array(path, source.key)


def read_sampled(table: object, folder: Path, key: str) -> Sampled:
    with under(key):
        return Sampled(*_sampled(*_source(table, folder, key), is_in_time=True))


def read_vector(
    table: object, folder: Path, key: str, x: Array | None = None, size: int | None = None
) -> Array:
    """An array as it is; a column of a table; or a curve, at the places x of a grid on a line.

    A column must have `size` rows, if that is given.
    """
    with under(key):
        path, source = _source(table, folder, key)
        if (values := read_values(path, source.key)) is not None:
            _refuse_others(source, "key")
            return values
        if x is not None:
            return _on_grid(*_sampled(path, source, is_in_time=False), x, path)
        if source.interpolation is not None:
            raise ValueError("interpolation: it needs a grid of one axis; else give every value")
        _refuse_others(source, "columns", "decimal")
        return read_column(path, source.columns, source.decimal, size)


def _on_grid(places: Array, values: Array, how: str, x: Array, path: Path) -> Array:
    slack = _COVERED * (x[-1] - x[0])
    if x[0] < places[0] - slack or x[-1] > places[-1] + slack:
        raise ValueError(
            f"{path} covers {places[0]:.12g} to {places[-1]:.12g}, but the grid goes from "
            f"{x[0]:.12g} to {x[-1]:.12g}"
        )
    return Sampled(places, values, how)(np.clip(x, places[0], places[-1]))
