"""The choice of the `Exponentials` class that goes with each kind of family."""

from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.products.liouvillian import LiouvilleExponentials, Liouvillians
from qcm.linalg.products.matrix_free import MatrixFreeOperators, SpectralExponentials


def family_of(operators: Operators, columns: int, like: Exponentials | None = None) -> Exponentials:
    """Return the exponentials of a family. `like` is an earlier one whose structure may serve."""
    if isinstance(operators, MatrixFreeOperators):
        return SpectralExponentials(operators, columns)
    if isinstance(operators, Liouvillians):
        return LiouvilleExponentials(operators, columns)
    return Exponentials(operators, columns, like)
