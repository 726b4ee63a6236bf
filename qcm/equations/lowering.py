"""The matrices of a system: one real coefficient to each, checked, and in the solvers' form.

All of this is the same for models that differ only in their coefficients, so the latest few are
kept, and with them what the solvers have learnt of their structure.
"""

import threading
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Array, Matrix, SparseArray
from qcm.coefficients.base import Constant
from qcm.equations.conservation import Conservation
from qcm.equations.mixed_lowering import is_mixed, lower_mixed
from qcm.equations.operands import DENSE_UP_TO
from qcm.equations.terms import Term
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.matrix_free import SpectralOperators
from qcm.linalg.transforms.spectral import Spectral

_FULL = 0.25  # of the entries: above this, NumPy's arrays are faster than SciPy's
_KEPT, _KEPT_ENTRIES = 8, 2**18  # models, and the size of each: larger ones run long anyway

_latest: dict[tuple[object, ...], "Lowered"] = {}
_lock = threading.Lock()


class Lowered(NamedTuple):
    """The channels are the sum of the constant terms, if any; each other term; and i times each
    term whose coefficient can be complex.
    """

    operators: Operators  # the channels that are not zero
    kept: Array  # which those are
    labels: list[str]
    conservation: Conservation | None  # of all the channels; None if there is nothing to check


def lower(
    terms: Sequence[Term],
    complex_: Sequence[int],
    dim: int,
    factor: complex,
    form: SparseArray | None,
    conserved: bool,
    hermitian: bool,
) -> Lowered:
    """`complex_` counts among the terms that are not constant."""
    if is_mixed(terms):
        return Lowered(*lower_mixed(terms, complex_, dim, factor.real, conserved))
    if any(isinstance(term.matrix, Spectral) for term in terms):
        return _lower_spectral(terms, complex_, dim, factor.real, conserved)
    arguments = terms, complex_, dim, factor, form, conserved, hermitian
    if form is not None or sum(len(term.matrix.data) for term in terms) > _KEPT_ENTRIES:
        return _lower(*arguments)
    key = (*map(_contents, terms), tuple(complex_), dim, factor, conserved)
    with _lock:
        lowered = _latest.pop(key, None)
    lowered = lowered or _lower(*arguments)
    with _lock:
        _latest[key] = lowered
        if len(_latest) > _KEPT:
            del _latest[next(iter(_latest))]
    return lowered


def _lower_spectral(
    terms: Sequence[Term], complex_: Sequence[int], dim: int, factor: float, conserved: bool
) -> Lowered:
    """The kinetic energy is constant, and the other terms are diagonal: real, or an absorber."""
    fixed = [term for term in terms if isinstance(term.coefficient, Constant)]
    moving = [term for term in terms if not isinstance(term.coefficient, Constant)]
    kinetic = next(term.matrix for term in fixed if isinstance(term.matrix, Spectral))
    still = sum(
        (
            term.coefficient(0) * term.matrix.diagonal()
            for term in fixed
            if term.matrix is not kinetic
        ),
        np.zeros(dim),
    )
    rows = [still, *(term.matrix.diagonal() for term in moving)]
    rows += [1j * rows[1 + k] for k in complex_]
    labels = [", ".join(term.label for term in fixed), *(term.label for term in moving)]
    labels += [labels[1 + k] for k in complex_]
    conservation = None
    if conserved and any(map(np.iscomplexobj, rows)):
        conservation = Conservation(
            [sparse.diags_array(row, format="csr") for row in rows], labels, None
        )
        rows = [row.real for row in rows]
    kept = [j for j, row in enumerate(rows) if j == 0 or row.any()]
    diagonals = np.array([rows[j] for j in kept])
    diagonals *= factor
    operators = SpectralOperators(kinetic if factor == 1 else kinetic * factor, diagonals)
    return Lowered(operators, np.array(kept, np.intp), [labels[j] for j in kept], conservation)


def _contents(term: Term) -> tuple[object, ...]:
    matrix, value = (
        term.matrix,
        term.coefficient.value if isinstance(term.coefficient, Constant) else None,
    )
    return (
        term.label,
        value,
        matrix.data.tobytes(),
        matrix.indices.tobytes(),
        matrix.indptr.tobytes(),
    )


def hermitian_part(matrix: Matrix) -> Matrix:
    return (matrix + matrix.conj().T) / 2


def _times(factor: complex, matrix: Matrix) -> Any:
    return matrix if factor == 1 else factor * matrix


def _lower(
    terms: Sequence[Term],
    complex_: Sequence[int],
    dim: int,
    factor: complex,
    form: SparseArray | None,
    conserved: bool,
    hermitian: bool,
) -> Lowered:
    entries = sum(len(term.matrix.data) for term in terms)
    is_dense = dim <= DENSE_UP_TO or entries > _FULL * len(terms) * dim**2
    fixed, moving = [], []
    for label, matrix, coefficient in terms:
        matrix = matrix.toarray() if is_dense else sparse.csr_array(matrix)
        if isinstance(coefficient, Constant):
            fixed.append((label, _times(factor * coefficient.value, matrix)))
        else:
            moving.append((label, _times(factor, matrix)))
    if fixed:
        fixed = [(", ".join(label for label, _ in fixed), reduce(add, (m for _, m in fixed)))]
    channels = [*fixed, *moving, *((moving[k][0], 1j * moving[k][1]) for k in complex_)]
    labels, matrices = [label for label, _ in channels], [matrix for _, matrix in channels]
    conservation = None
    if is_dense and hermitian:
        stack = np.array(matrices, complex).reshape(-1, dim, dim)
        is_exact = not np.count_nonzero(stack != stack.mT.conj())
        if is_exact and all(map(np.count_nonzero, stack)):
            return Lowered(Operators.of_dense(stack, True), np.arange(len(stack)), labels, None)
    if conserved:
        conservation = Conservation(matrices, labels, form)
    if hermitian:  # What this removes is checked to be rounding, at every time.
        matrices = [hermitian_part(matrix) for matrix in matrices]
    kept = [j for j, m in enumerate(matrices) if (m if is_dense else m.data).any()]
    matrices = [matrices[j] for j in kept]
    if is_dense:
        operators = Operators.of_dense(np.array(matrices, complex).reshape(-1, dim, dim), hermitian)
    else:
        operators = Operators.of(matrices, dim, hermitian)
    return Lowered(operators, np.array(kept, np.intp), [labels[j] for j in kept], conservation)
