"""Descriptions as plain data: nested lists and dicts with numbers, text and arrays at the leaves.

A dict names its `kind`. A Python function is only named, so a tree that holds one can be read
and compared, but not turned back into an object.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from qcm.arrays import Array
from qcm.coefficients.base import Conjugate, Constant, Function, Product, Sum
from qcm.coefficients.bspline import BSpline
from qcm.coefficients.expression import Expression
from qcm.coefficients.kicks import Kicks
from qcm.coefficients.parameter import Parameter
from qcm.coefficients.pulses import Cosine, Gaussian, Sech
from qcm.coefficients.tables import Piecewise, Sampled, Spline
from qcm.equations.momentum import SpectralMomentum
from qcm.equations.projector import Projector
from qcm.frozen import Frozen, same
from qcm.models.general import Hamiltonian, LinearSystem
from qcm.models.lindblad import Lindblad, Liouville
from qcm.models.particle import Absorber
from qcm.models.rosen_zener import RosenZener
from qcm.models.schrodinger import Schrodinger1D
from qcm.models.schrodinger_nd import SchrodingerND
from qcm.models.tridiagonal import Tridiagonal
from qcm.schemes.quadrature import Quadrature
from qcm.schemes.scheme import Scheme

Tree: TypeAlias = "Sequence[Tree] | Mapping[str, Tree] | Array | float | str | None"

MODELS = (
    *(Hamiltonian, LinearSystem, RosenZener, Schrodinger1D, SchrodingerND, Tridiagonal),
    *(Lindblad, Liouville),
)
COEFFICIENTS = (
    *(BSpline, Cosine, Expression, Gaussian, Kicks),
    *(Piecewise, Product, Sampled, Sech, Sum),
)
_PARTS = (
    *(Absorber, Conjugate, Constant, Parameter, Projector),
    *(Quadrature, Scheme, SpectralMomentum, Spline),
)
# These names are part of the archive format.
_KINDS: dict[str, type[Frozen]] = {k.__name__: k for k in (*MODELS, *COEFFICIENTS, *_PARTS)}
# Fields that the first releases did not have. A tree leaves them out while they have their
# defaults, so that a model which does not use them is described as it always was.
_LATER_FIELDS = {"surfaces", "vector_potential", "rates"}


def register(*kinds: type[Frozen]) -> None:
    """For descriptions that are defined above the models."""
    _KINDS.update({kind.__name__: kind for kind in kinds})


class HoldsFunctionError(ValueError):
    """The tree names a Python function."""


def _is_unused(value: Frozen, key: str) -> bool:
    return key in _LATER_FIELDS and same(getattr(value, key), type(value).model_fields[key].default)


def to_tree(value: Any) -> Tree:
    if value is None or type(value) in (int, float, str):
        return value
    if isinstance(value, Function):
        value = value.function
    for kind in type(value).__mro__:
        if _KINDS.get(kind.__name__) is kind:
            keys = (key for key in kind.model_fields if not _is_unused(value, key))
            fields = {key: to_tree(getattr(value, key)) for key in keys}
            return {"kind": kind.__name__, **fields}
    if sparse.issparse(value):
        parts = {name: getattr(value, name) for name in ("data", "indices", "indptr")}
        return {"kind": "csr", "shape": list(value.shape), **parts}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, complex):
        return {"kind": "complex", "real": value.real, "imag": value.imag}
    if isinstance(value, dict):
        return {"kind": "dict", "items": {key: to_tree(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [to_tree(item) for item in value]
    if callable(value):
        return {"kind": "function", "name": getattr(value, "__qualname__", type(value).__name__)}
    return value


def from_tree(tree: Any) -> Any:
    match tree:
        case list():
            return [from_tree(item) for item in tree]
        case {"kind": "function"}:
            raise HoldsFunctionError(tree["name"])
        case {"kind": "csr"}:
            parts = (tree[name] for name in ("data", "indices", "indptr"))
            matrix = sparse.csr_array(tuple(parts), shape=tuple(tree["shape"]))
            matrix.check_format(full_check=True)  # The kernels do not check indices.
            return matrix
        case {"kind": "complex"}:
            return complex(tree["real"], tree["imag"])
        case {"kind": "dict"}:
            return {key: from_tree(item) for key, item in tree["items"].items()}
        case {"kind": kind, **fields}:
            return _KINDS[kind](**{str(key): from_tree(item) for key, item in fields.items()})
    return tree
