"""Matrices in the Matrix Market format.

SciPy's reader is not used. It fills a short array with zeros, stops reading a number at any
character that it does not expect, and crashes the interpreter on an empty array.
"""

import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from qcm.arrays import Array, require_memory
from qcm.files.numerals import respelled
from qcm.files.text import DASHES

BANNER = "%%matrixmarket"

# How many numbers the value of an entry has.
_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
# What turns an entry into the one across the diagonal.
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?", re.A)

_Line = tuple[int, str]  # its number in the file, and its text


def require_rows(rows: int) -> None:
    require_memory(200.0 * rows, f"a matrix of {rows} rows", "check the file")


def read_market(text: str) -> Array | sparse.csr_array:
    """A NumPy array for the layout `array`, and a sparse one for `coordinate`."""
    lines = [(n, line.strip()) for n, line in enumerate(text.translate(DASHES).split("\n"), 1)]
    layout, field, symmetry = _banner(next(line for _, line in lines if line))
    lines = [(n, line) for n, line in lines if line and not line.startswith("%")]
    if not lines:
        raise ValueError("it is too short: the line with the size is missing")
    is_sparse, entries = layout == "coordinate", lines[1:]
    shape, count = _size(lines[0], is_sparse, symmetry)
    if len(entries) != count:
        fault = "too short" if len(entries) < count else "too long"
        raise ValueError(f"it is {fault}: expected {count} entries, got {len(entries)}")
    table = _numbers(entries, 2 * is_sparse + _FIELDS[field], f"an entry that is {field}")
    values = table[:, -1] if field != "pattern" else np.ones(count)
    if field == "complex":
        values = table[:, -2] + 1j * values
    elif field.endswith("integer"):
        _refuse(values % 1 != 0, entries, f"expected no fraction in an entry that is {field}")
    if not is_sparse:
        return _dense(values, shape, symmetry)
    places = table[:, :2]
    is_outside = ((places < 1) | (places > shape) | (places % 1 != 0)).any(axis=1)
    _refuse(is_outside, entries, f"expected a row and a column from (1, 1) to {shape}")
    rows, columns = places.T.astype(np.int64) - 1
    if symmetry == "skew-symmetric":
        _refuse((rows == columns) & (values != 0), entries, f"a {symmetry} matrix has no diagonal")
    return _sparse(values, rows, columns, shape, symmetry)


def _banner(line: str) -> tuple[str, str, str]:
    """The layout, the field and the symmetry."""
    words = line.lower().split()[1:5]
    choices = ["matrix"], ["coordinate", "array"], [*_FIELDS], ["general", *_MIRRORS]
    for word, known in zip(words + [""] * 4, choices, strict=False):
        if word not in known:
            raise ValueError(f"its first line: expected {' or '.join(known)}, got {word!r:.40}")
    _, layout, field, symmetry = words
    if (layout, field) == ("array", "pattern"):
        raise ValueError("its first line: a pattern needs the layout coordinate")
    return layout, field, symmetry


def _size(line: _Line, is_sparse: bool, symmetry: str) -> tuple[tuple[int, int], int]:
    """The shape, and how many entries must follow."""
    size = _numbers([line], 2 + is_sparse, "the size")
    is_wrong = (size % 1 != 0) | (size < [1, 1, 0][: 2 + is_sparse])
    _refuse(is_wrong.any(axis=1), [line], "expected a size of at least one row and one column")
    rows, columns, *count = map(int, size[0])
    require_rows(max(rows, columns))
    if symmetry != "general" and rows != columns:
        raise ValueError(f"line {line[0]}: a {symmetry} matrix is square, got {rows} × {columns}")
    if is_sparse or symmetry == "general":
        return (rows, columns), count[0] if is_sparse else rows * columns
    return (rows, columns), rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2


def _numbers(lines: Sequence[_Line], width: int, what: str) -> Array:
    """A row of `width` numbers for each line."""
    numbers = list[float]()
    for number, line in lines:
        words = respelled(line).split()
        for word in words:
            if not _NUMBER.fullmatch(word):
                raise ValueError(
                    f"line {number}: {word!r:.60} is not a number with a decimal point"
                )
            numbers.append(float(word.lower().replace("d", "e")))
        if len(words) != width:
            raise ValueError(
                f"line {number}: expected {width} numbers for {what}, got {line!r:.60}"
            )
    table = np.reshape(numbers, (len(lines), width))
    _refuse(~np.isfinite(table).all(axis=1), lines, "expected finite numbers")
    return table


def _refuse(is_wrong: Array, lines: Sequence[_Line], fault: str) -> None:
    if is_wrong.any():
        number, line = lines[int(is_wrong.argmax())]
        raise ValueError(f"line {number}: {fault}, got {line!r:.60}")


def _dense(values: Array, shape: tuple[int, int], symmetry: str) -> Array:
    """The values go down each column, or down its part in the lower triangle."""
    if symmetry == "general":
        return np.ascontiguousarray(values.reshape(shape, order="F"))
    columns, rows = np.triu_indices(shape[0], int(symmetry == "skew-symmetric"))
    matrix = np.zeros(shape, values.dtype)
    matrix[columns, rows] = _MIRRORS[symmetry](values)
    matrix[rows, columns] = values
    return matrix


def _sparse(
    values: Array, rows: Array, columns: Array, shape: tuple[int, int], symmetry: str
) -> sparse.csr_array:
    """Entries at the same place of a general matrix add up."""
    if symmetry != "general":
        off = rows != columns
        values = np.append(values, _MIRRORS[symmetry](values[off]))
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
    index = sparse.get_index_dtype(maxval=max(*shape, len(values)))
    matrix = sparse.csr_array((values, (rows.astype(index), columns.astype(index))), shape)
    if symmetry != "general" and matrix.nnz < len(values):
        raise ValueError(f"an entry is there twice; a {symmetry} matrix lists one triangle only")
    return matrix
