import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io as scipy_io
from scipy import sparse

from qcm.files.matrices import read_array

MARKET = "%%MatrixMarket matrix coordinate "
MATRIX = np.array([[1, 2 - 1j], [2 + 1j, 0]])


def saved(save, *values, **named):
    file = io.BytesIO()
    save(file, *values, **named)
    return file.getvalue()


FILES = [
    saved(np.save, MATRIX),
    saved(np.savez_compressed, h=MATRIX),
    *(saved(sparse.save_npz, kind(MATRIX), False) for kind in (sparse.csc_array, sparse.coo_array)),
    saved(scipy_io.mmwrite, MATRIX),
    saved(scipy_io.mmwrite, sparse.coo_array(MATRIX), symmetry="hermitian").replace(b"\n", b"\r\n"),
]


@pytest.mark.parametrize("content", FILES, ids=range(len(FILES)))
def test_matrices(write, content):
    assert (sparse.csr_array(read_array(write(content))).toarray() == MATRIX).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(np.save, np.array([{}])), "pickled objects, which are never loaded"),
        (saved(np.savez, h=np.array([{}])), "pickled objects"),
        (saved(np.savez, a=MATRIX, b=MATRIX), "key: expected one of a, b"),
        (FILES[0].replace(b"(2, 2), }   ", b"(99999,99),}"), "too short for an array"),
        ("%%MatrixMarket matrix array real general\n1 1\n0,5\n", "line 3: '0,5' is not a number"),
        (MARKET + "real general\n2 2 1\n1 2 1 0.5\n", "line 3: expected 3 numbers"),
        (MARKET + "integer general\n2 2 1\n1 2 1.5\n", "line 3: .* that is integer"),
        (MARKET + "real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "an entry is there twice"),
        ("0,1\n", "expected an .npy, an .npz or a Matrix Market file"),
    ],
    ids=range(9),
)
def test_bad_matrices(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_array(write(content))


@settings(max_examples=300)
@given(st.sampled_from(FILES), st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3))
def test_any_damage_to_a_matrix(write, data, where, cut, junk):
    at = int(where * len(data))
    try:
        matrix = read_array(write(data[:at] + junk + data[at + cut :]))
    except ValueError as error:
        assert "pulse.csv: " in str(error)
    else:
        assert np.prod(matrix.shape) < 10**8
