"""Arrays from NumPy's files and from Matrix Market, known by their content. Never by pickle."""

import io
import math
import zipfile
from typing import Any

import numpy as np
from scipy import sparse

from qcm.arrays import Array, require_memory
from qcm.files.market import BANNER, read_market, require_rows
from qcm.files.table import naming
from qcm.files.text import Path, decode, read_data

_NPY, _NPZ = b"\x93NUMPY", b"PK\x03\x04"
_HEAD = 4096  # bytes, in which a Matrix Market file has its banner


def _is_market(data: bytes) -> bool:
    return decode(data[:_HEAD], "cp1252").lstrip().lower().startswith(BANNER)


def read_values(path: Path, key: str | None = None) -> Any:
    """An array that is no operator, such as a state; or None if the file is a table.

    Matrix Market has no vectors, so its single column or row stands for one.
    """
    with naming(path):
        data = read_data(path)
    if data.startswith((_NPY, _NPZ)):
        return read_array(path, key)
    if not _is_market(data):
        return None
    matrix = read_array(path, key)
    if sparse.issparse(matrix):
        require_memory(16.0 * math.prod(matrix.shape), f"{path} as a full array", "check the file")
        matrix = matrix.toarray()
    return matrix.ravel() if 1 in matrix.shape else matrix


def read_array(path: Path, key: str | None = None) -> Any:
    """A NumPy or a CSR array. `key` chooses among those of an .npz file."""
    with naming(path):
        data = read_data(path)
        if key is not None and not data.startswith(_NPZ):
            raise ValueError("key: only an .npz file has several arrays")
        try:
            if data.startswith(_NPY):
                return _npy(data)
            if data.startswith(_NPZ):
                return _npz(data, key)
            if _is_market(data):
                return read_market(decode(data, "cp1252"))
            raise ValueError("expected an .npy, an .npz or a Matrix Market file")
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
            require_rows(int(arrays["shape"].max()))
            matrix = sparse.load_npz(io.BytesIO(data))
            if hasattr(matrix, "check_format"):  # Conversions do not check the indices.
                matrix.check_format(full_check=True)
            return sparse.csr_array(matrix)
        if key not in members and (key is not None or len(members) != 1):
            raise ValueError(f"key: expected one of {', '.join(members)!s:.200}; got {key!r:.60}")
        return _npy(archive.read(members[key or next(iter(members))]))
