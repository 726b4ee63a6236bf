"""Models for x' = A(t)x with A as QuTiP's solvers hold it: −iH, or a Liouvillian."""

import math
from collections.abc import Sequence
from typing import Any

import qutip

from qcm.coefficients.base import Coefficient, Constant
from qcm.equations.lindblad_form import Superoperator
from qcm.equations.operands import as_operator
from qcm.equations.spaces import Kets, OperatorKets
from qcm.equations.system import System
from qcm.equations.terms import ONE, Term, Varying
from qcm.models.base import Model
from qcm.qutip.coefficients import from_coefficient
from qcm.qutip.functions import Commutator, Dissipator, OperatorFunction, matrix_of
from qcm.qutip.internals import elements_of, is_function, read_element


class Generator(Model):
    """A model that is its equation. It serves runs in the bridge, and is never archived."""

    equation: System

    @property
    def dim(self) -> int:
        return self.equation.dim

    def _lower(self) -> System:
        return self.equation

    def _space(self, state: Any) -> Kets:
        is_open = isinstance(self.equation, Superoperator)
        return OperatorKets(math.isqrt(self.dim)) if is_open else Kets()


def terms_from(elements: Sequence[Any]) -> list[Term | Varying]:
    """Functions make one term, since each may be sampled thousands of times."""
    terms: list[Term | Varying] = []
    for k, element in enumerate(elements):
        if not is_function(element):
            label, tree = f"term {k}", read_element(element)
            factor = ONE if tree.coefficient is None else from_coefficient(tree.coefficient)
            terms.append(Term(label, as_operator(matrix_of(tree.qobj), label), factor))
    if functions := list(filter(is_function, elements)):
        terms.append(Varying(f"term {len(terms)}", OperatorFunction(functions)))
    return terms


def generator_of(terms: list[Term | Varying], dim: int, is_super: bool, checked: bool) -> Generator:
    """If `checked`, H is taken to be Hermitian, or ℒ to have Lindblad's form.

    A run then raises `NotHermitianError` at the first time at which that is not so.
    """
    equation: System | None = None
    if is_super and checked and math.isqrt(dim) ** 2 == dim:
        trusted = all(isinstance(t, Term) or isinstance(t.function, Dissipator) for t in terms)
        equation = Superoperator(terms, dim, trusted)
    if equation is None or not (equation.contractive or equation.varying):  # Tracing may tell.
        equation = System(terms, dim, factor=1j, conserved=checked and not is_super)
    equation.is_restarted = True
    return Generator(equation=equation)


def master_generator(H: Any, c_ops: list[Any], checked: bool) -> Generator:
    """Return the Liouvillian of H, which may be one itself, and of collapse operators."""
    total = qutip.QobjEvo(qutip.qzero_like(H) if H.issuper else qutip.spre(qutip.qzero_like(H)))
    functions = []
    for label, operator in {"H": H, **{f"c_ops[{k}]": c for k, c in enumerate(c_ops)}}.items():
        elements = elements_of(operator) if isinstance(operator, qutip.QobjEvo) else []
        if operator.issuper:
            total += operator
        elif any(map(is_function, elements)):
            functions.append(Varying(label, (Commutator if label == "H" else Dissipator)(elements)))
        else:
            total += (qutip.liouvillian if label == "H" else qutip.lindblad_dissipator)(operator)
    return generator_of(terms_from(elements_of(total)) + functions, total.shape[0], True, checked)


def with_new_args(model: Generator, old: Sequence[Any], new: Sequence[Any]) -> Generator | None:
    """Return the model of the `new` elements, if only coefficients differ from the `old`."""
    terms = {term.label: term for term in model.equation.moving}
    changes: dict[int, Coefficient] = {}
    if len(old) != len(new):
        return None
    for k, (before, after) in enumerate(zip(old, new, strict=True)):
        if before is after:
            continue
        term = terms.get(f"term {k}")
        if term is None or is_function(before) or is_function(after):
            return None
        tree = read_element(after)
        if tree.qobj is not before.qobj(0) or tree.coefficient is None:
            return None
        factor = from_coefficient(tree.coefficient)
        # Constants are summed into one operator, and a complex coefficient makes two.
        if isinstance(factor, Constant) or factor._traits().real != term.coefficient._traits().real:
            return None
        if changes.setdefault(id(term.coefficient), factor) is not factor:
            return None
    return Generator(equation=model.equation.with_coefficients(lambda f: changes.get(id(f), f)))
