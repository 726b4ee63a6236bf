"""States, operators and models, to QuTiP and from it."""

import math
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from qcm.arrays import numbers
from qcm.equations.momentum import SpectralMomentum
from qcm.equations.operands import as_dims, as_operator, dims_of
from qcm.equations.terms import ONE, Term, Varying
from qcm.frozen import cause_of
from qcm.models.base import QuantumModel
from qcm.models.general import Hamiltonian, as_model
from qcm.models.lindblad import Lindblad
from qcm.qutip.coefficients import Pointwise, from_coefficient, to_coefficient
from qcm.qutip.internals import has_feedback, operator_function

_DENSE_SUPEROPERATOR = 144  # rows: below this, a sample is read faster without SciPy


def to_qobj(value: Any, dims: Any = None) -> Any:
    """A vector (dim,) as a ket; a dense or sparse matrix as an operator.

    `dims` gives the sizes of the tensor factors, as `model.dims` and `result.dims` do.
    """
    value = value.tocsr() if isinstance(value, SpectralMomentum) else value
    data = sparse.csr_matrix(value) if sparse.issparse(value) else numbers(value, "value")
    if data.ndim not in (1, 2):
        raise ValueError(f"value: expected a vector or a matrix, got shape {data.shape}")
    rows, columns = (*data.shape, 1)[:2]
    factors = list(as_dims(dims) or [rows])
    if math.prod(factors) != rows:
        raise ValueError(f"dims {factors} make a dimension of {math.prod(factors)}, but got {rows}")
    right = factors if columns == rows else [1] * len(factors) if columns == 1 else [columns]
    return qutip.Qobj(data.reshape(rows, columns), dims=[factors, right])


def from_qobj(qobj: Any) -> Any:
    """A ket as a vector (dim,); an operator as a CSR array. Its factors are `qobj.dims[0]`."""
    if not isinstance(qobj, qutip.Qobj):
        raise ValueError(f"expected a Qobj, got {type(qobj).__name__}")
    return qobj.full().ravel() if qobj.isket else as_operator(qobj, "qobj").copy()


def to_qobjevo(model: Any) -> Any:
    """The QobjEvo of H(t)/ħ, with the model's dims; for a `LinearSystem`, of iA(t).

    For a `Lindblad` model it is the Liouvillian.

    QuTiP steps past the last time, so a `Sampled` coefficient holds its end values there.
    """
    return held_outside(model, (-math.inf, math.inf))


def held_outside(model: Any, span: tuple[float, float], dims: Any = None) -> Any:
    """As `to_qobjevo`, but the model is never evaluated outside `span`."""
    model = as_model(model)
    dims = dims or getattr(model, "dims", None)
    if isinstance(model, Lindblad):
        return qutip.liouvillian(*master_equation(model, span, dims))
    factor = 1 / model._hbar() if isinstance(model, QuantumModel) else 1j
    return _evolving(model._terms(), factor, model.dim, span, dims)


def master_equation(model: Lindblad, span: tuple[float, float], dims: Any) -> tuple[Any, list[Any]]:
    """H and c_ops, which are never evaluated outside `span`."""
    c_ops = [_evolving([jump], 1.0, model.dim, span, dims) for jump in model._jumps()]
    return held_outside(model.hamiltonian, span, dims), c_ops


def _evolving(
    terms: list[Term | Varying], factor: complex, dim: int, span: tuple[float, float], dims: Any
) -> Any:
    def part(term: Term | Varying) -> Any:
        if isinstance(term, Term):
            operator = to_qobj(factor * term.matrix.tocsr(), dims)
            return (
                operator
                if term.coefficient == ONE
                else [operator, to_coefficient(Pointwise(term.coefficient, span))]
            )
        return lambda t: to_qobj(factor * term.csr(float(np.clip(t, *span)), dim), dims)

    parts = map(part, terms)
    # In one list, an operator and a function would be taken for an operator and its coefficient.
    return reduce(add, (qutip.QobjEvo(p, function_style="pythonic") for p in parts))


def from_qobjevo(operator: Any, hermitian: bool = True) -> Hamiltonian:
    """The `Hamiltonian` of a QobjEvo or Qobj, with its dims and its present `args`."""
    if not isinstance(operator, qutip.QobjEvo | qutip.Qobj):
        raise ValueError(f"expected a QobjEvo, got {type(operator).__name__}")
    if not operator.isoper or operator.dims[0] != operator.dims[1]:
        raise ValueError(f"expected an operator on one space, got dims {operator.dims}")
    return from_terms([operator], hermitian, dims_of(operator))


def from_terms(terms: list[Any], hermitian: bool, dims: Any = None) -> Hamiltonian:
    try:
        return Hamiltonian(terms=terms, dims=dims, hermitian=hermitian)
    except ValueError as error:
        raise cause_of(error) from None


def single_jump(c_op: Any) -> Any | None:
    """A QobjEvo as a jump for `Lindblad`, if it is one fixed operator times a coefficient."""
    if c_op.issuper or len(terms := terms_of(c_op)) != 1:
        return None
    return terms[0] if isinstance(terms[0], qutip.Qobj | tuple) else None


def lindblad_of(H: Any, jumps: list[Any], hermitian: bool) -> Lindblad:
    hamiltonian = from_qobjevo(H, hermitian)
    try:
        return Lindblad(hamiltonian=hamiltonian, jumps=jumps)
    except ValueError as error:
        raise cause_of(error) from None


def from_liouvillian(liouvillian: Any) -> Hamiltonian:
    """Any superoperator ℒ as the non-Hermitian iℒ, whose states are stacked columns."""
    dim, parts = liouvillian.shape[0], terms_of(liouvillian)

    def matrix(qobj: Any) -> Any:
        data = qobj.data * 1j
        return (
            data.to_array()
            if dim <= _DENSE_SUPEROPERATOR
            else qutip.data.to("csr", data).as_scipy()
        )

    terms = [matrix(part) for part in parts if isinstance(part, qutip.Qobj)]
    terms += [(matrix(part[0]), part[1]) for part in parts if isinstance(part, tuple)]
    # As one function, since each is sampled thousands of times.
    if functions := [part for part in parts if not isinstance(part, qutip.Qobj | tuple)]:
        terms.append(lambda t: matrix(reduce(add, (function(t) for function in functions))))
    return from_terms(terms, False, (dim,))


def dissipator_of(c_op: Any) -> Any:
    """QuTiP's would call a function of t six times for each sample."""
    if c_op.issuper:
        return c_op
    if all(isinstance(part, qutip.Qobj | tuple) for part in terms_of(c_op)):
        return qutip.lindblad_dissipator(c_op)
    zero = qutip.qzero_like(c_op)
    return qutip.QobjEvo(lambda t: qutip.liouvillian(zero, [c_op(t)]), function_style="pythonic")


def terms_of(operator: Any) -> list[Any]:
    """A QobjEvo as terms for `Hamiltonian`."""
    if has_feedback(operator):
        raise ValueError(
            "an operator takes feedback from the state, which makes the equation non-linear; "
            "qcm solves linear equations only, so use one of QuTiP's own methods"
        )

    def term(index: int, part: Any) -> Any:
        if isinstance(part, qutip.Qobj):
            return part
        if isinstance(part[0], qutip.Qobj):
            return part[0], from_coefficient(part[1])
        return operator_function(operator, index)

    return [term(index, part) for index, part in enumerate(operator.to_list())]
