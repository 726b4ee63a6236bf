"""The exponentials that go with each kind of operators."""

from qcm.linalg.exponentials import Exponentials
from qcm.linalg.liouvillian import LiouvilleExponentials, Liouvillians
from qcm.linalg.matrix_free import SpectralExponentials, SpectralOperators
from qcm.linalg.operators import Operators


def family_of(operators: Operators, columns: int, like: Exponentials | None = None) -> Exponentials:
    if isinstance(operators, SpectralOperators):
        return SpectralExponentials(operators, columns)
    if isinstance(operators, Liouvillians):
        return LiouvilleExponentials(operators, columns)
    return Exponentials(operators, columns, like)
