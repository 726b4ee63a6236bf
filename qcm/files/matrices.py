"""Arrays from NumPy's files and from Matrix Market, known by their content. Never by pickle."""

import io
import math
import re
import zipfile
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from qcm.arrays import Array, require_memory
from qcm.files.table import naming
from qcm.files.text import Path, decode, read_data

_NPY, _NPZ, _MARKET = b"\x93NUMPY", b"PK\x03\x04", "%%matrixmarket"


def is_binary(path: Path) -> bool:
    with naming(path):
        return read_data(path).startswith((_NPY, _NPZ))


def read_array(path: Path, key: str | None = None) -> Any:
    """A NumPy or a CSR array. `key` chooses among those of an .npz file."""
    with naming(path):
        data = read_data(path)
        if key is not None and not data.startswith(_NPZ):
            raise ValueError("key: only an .npz file has several arrays")
        try:
            if data.startswith(_NPY):
                return _npy(data)
            return _npz(data, key) if data.startswith(_NPZ) else _market(decode(data, "cp1252"))
        except ValueError:
            raise
        except Exception as error:  # Each library has its own ways to fail.
            raise ValueError(f"damaged ({type(error).__name__}: {error})") from None


def _npy(data: bytes) -> Array:
    file, formats = io.BytesIO(data), np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (
        formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which are never loaded; save an array of numbers, "
            "or a sparse matrix with scipy.sparse.save_npz"
        )
    if math.prod(shape) * dtype.itemsize > len(data):
        raise ValueError(f"damaged: it is too short for an array of shape {shape}")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _npz(data: bytes, key: str | None) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_memory(3.0 * sum(m.file_size for m in archive.infolist()), "it", "use less data")
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        if key is None and {"format", "shape", "data"} <= members.keys():
            arrays = {name: _npy(archive.read(member)) for name, member in members.items()}
            _require_rows(int(arrays["shape"].max()))
            matrix = sparse.load_npz(io.BytesIO(data))
            if hasattr(matrix, "check_format"):  # Conversions do not check the indices.
                matrix.check_format(full_check=True)
            return sparse.csr_array(matrix)
        if key not in members and (key is not None or len(members) != 1):
            raise ValueError(f"key: expected one of {', '.join(members)!s:.200}; got {key!r:.60}")
        return _npy(archive.read(members[key or next(iter(members))]))


def _require_rows(rows: int) -> None:
    require_memory(200.0 * rows, f"a matrix of {rows} rows", "check the file")


def _market(text: str) -> Any:
    from scipy.io import mminfo, mmread

    if not text.lstrip().lower().startswith(_MARKET):
        raise ValueError("expected an .npy, an .npz or a Matrix Market file")
    header, _, body = text.strip().partition("\n")
    _check_entries(body)
    data = f"%%MatrixMarket{header[len(_MARKET) :]}\n{body}\n".encode()
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(data))
    _check_lines(body, layout, field)
    if entries > len(data):
        raise ValueError(f"damaged: it is too short for {entries} entries")
    _require_rows(max(rows, columns))
    matrix = mmread(io.BytesIO(data))
    if not sparse.issparse(matrix):
        return matrix
    if (summed := sparse.csr_array(matrix)).nnz < matrix.nnz and symmetry != "general":
        raise ValueError(f"an entry is there twice; a {symmetry} matrix lists one triangle only")
    return summed


def _check_lines(body: str, layout: str, field: str) -> None:
    """SciPy drops what follows the numbers that it expects, and the fraction of an integer."""
    count = 2 * (layout == "coordinate") + {"pattern": 0, "complex": 2}.get(field, 1)
    lines = ((n, line) for n, line in enumerate(body.split("\n"), 2) if line.strip()[:1] not in "%")
    for number, line in islice(lines, 1, None):
        if len(line.split()) != count or (field == "integer" and re.search("[.eE]", line)):
            raise ValueError(
                f"line {number}: expected {count} numbers for an entry that is {field}, "
                f"got {line!r:.60}"
            )


def _check_entries(body: str) -> None:
    """SciPy stops reading a number at what it does not know, so "0,5" would be 0."""
    if found := re.search(
        r"^(?!\s*%).*?(?<!\S)(?![+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(?!\S))(\S+)",
        body,
        re.M | re.A,
    ):
        line = body.count("\n", 0, found.start()) + 2
        raise ValueError(f"line {line}: {found[3]!r:.60} is not a number with a decimal point")
