"""States, operators and models, to QuTiP and from it."""

import math
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from qcm.arrays import numbers
from qcm.equations.dissipators import Jump
from qcm.equations.momentum import SpectralMomentum
from qcm.equations.operands import as_dims, as_operator, dims_of
from qcm.equations.terms import ONE, Term, Varying
from qcm.frozen import cause_of
from qcm.models.base import QuantumModel
from qcm.models.general import Hamiltonian, as_model
from qcm.models.lindblad import Lindblad
from qcm.qutip.coefficients import Pointwise, from_coefficient, to_coefficient
from qcm.qutip.functions import OperatorFunction
from qcm.qutip.internals import elements_of, is_function, read_element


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
        H, c_ops = master_equation(model, span, dims)
        parts = (c_op if c_op.issuper else qutip.lindblad_dissipator(c_op) for c_op in c_ops)
        return sum(parts, qutip.liouvillian(H))
    factor = 1 / model._hbar() if isinstance(model, QuantumModel) else 1j
    return _evolving(model._terms(), factor, model.dim, span, dims)


def master_equation(model: Lindblad, span: tuple[float, float], dims: Any) -> tuple[Any, list[Any]]:
    """H and c_ops, which are never evaluated outside `span`."""

    def c_op(jump: Jump) -> Any:
        operator = _evolving([*jump.terms], 1.0, model.dim, span, dims)
        if jump.rate is None:
            return operator
        # A negative rate has no square root, so it multiplies the superoperator.
        rate = to_coefficient(Pointwise(jump.rate.coefficient, span))
        return qutip.lindblad_dissipator(operator) * rate

    return held_outside(model.hamiltonian, span, dims), list(map(c_op, model._jumps()))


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


def terms_of(operator: Any) -> list[Any]:
    """A QobjEvo or Qobj as terms for `Hamiltonian`."""
    if isinstance(operator, qutip.Qobj):
        return [operator]

    def term(element: Any) -> Any:
        if is_function(element):
            return read_element(element).function or OperatorFunction([element])
        qobj, coefficient, *_ = read_element(element)
        return qobj if coefficient is None else (qobj, from_coefficient(coefficient))

    return list(map(term, elements_of(operator)))
