import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io as scipy_io
from scipy import sparse

from qcm.files.matrices import read_array

MARKET = "%%MatrixMarket matrix coordinate "
ARRAY = "%%MatrixMarket matrix array "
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
        (ARRAY + "real symmetric\n2 2\n1\n2\n", "too short: expected 3 entries, got 2"),
        (ARRAY + "real skew-symmetric\n2 2\n1\n2\n", "too long: expected 1 entries"),
        (ARRAY + "real general\n0 0\n", "line 2: expected a size of at least one row"),
        (ARRAY + "real general\n", "the size is missing"),
        (ARRAY + "real symmetric\n2 1\n1\n2\n", "is square"),
        (ARRAY + "pattern general\n1 1\n", "a pattern needs"),
        (ARRAY + "real\n1 1\n1\n", "first line: expected general or"),
        (ARRAY + "real general\n1 1\n1e999\n", "line 3: expected finite"),
        (MARKET + "real general\n2 2 1\n0 1 1\n", "line 3: expected a row and a column"),
        (MARKET + "real general\n2 2 1\n1 1.5 1\n", "line 3: expected a row and a column"),
        (MARKET + "real skew-symmetric\n2 2 1\n1 1 1\n", "line 3: .* has no diagonal"),
        ("0,1\n", "expected an .npy, an .npz or a Matrix Market file"),
    ],
    ids=range(20),
)
def test_bad_matrices(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_array(write(content))


@pytest.mark.parametrize(
    "entry", ["2 1.0 1.5", "+2 1 +1.5e+00", "2.0e0\t1 .15D1", "% note\n2 1 1.5"]
)
def test_spellings_of_an_entry(write, entry):
    matrix = read_array(write(f"{MARKET}Real Symmetric\n2 2 1\n{entry}\n"))
    assert matrix.toarray().tolist() == [[0, 1.5], [1.5, 0]]


@pytest.mark.parametrize("kind", [np.array, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("unit", [1, 0.5, 1 + 2j])
def test_what_scipy_writes(write, kind, symmetry, unit):
    a = unit * np.arange(16).reshape(4, 4) ** 2
    matrix = {"symmetric": a + a.T, "skew-symmetric": a - a.T, "hermitian": a + a.T.conj()}
    matrix = matrix.get(symmetry, a[:3])
    found = read_array(write(saved(scipy_io.mmwrite, kind(matrix), symmetry=symmetry)))
    assert (sparse.csr_array(found).toarray() == matrix).all()


def test_a_pattern_and_a_matrix_of_zeros(write):
    assert read_array(write(MARKET + "pattern general\n1 2 1\n1 2\n")).toarray().tolist() == [
        [0, 1]
    ]
    assert read_array(write(MARKET + "real general\n1 2 0\n")).toarray().tolist() == [[0, 0]]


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
