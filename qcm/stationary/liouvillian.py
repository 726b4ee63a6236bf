"""Constant Liouvillians, from a model or from a matrix, with the parts of ρ that they connect.

An operator is flattened in C order, as everywhere in the engine. So the entry (i, j) of an n × n
matrix has the *place* i·n + j. To follow an operator X under a model, on as few entries as it can
reach:

    liouvillian = of_model(model)            # or of_matrix(superoperator)
    places = liouvillian.reachable(X)        # rising
    matrix = liouvillian.matrix(places)      # acts on X.ravel()[places]

`qcm.stationary.constant.solve(liouvillian, state, tol)` gives the steady state of either kind.
"""

import math
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray
from qcm.coefficients.base import Coefficient, Conjugate, Constant, Product, Sum
from qcm.coefficients.expression import Expression
from qcm.coefficients.parameter import Parameter
from qcm.equations.dissipators import Jump
from qcm.equations.terms import Term
from qcm.linalg.products.liouvillian import Liouvillians
from qcm.models.lindblad import Lindblad
from qcm.stationary import stability
from qcm.stationary.families import Action, Family, LindbladFamily, MatrixFamily
from qcm.stationary.patterns import all_pairs

_NOW = np.zeros(1)


class Liouvillian(NamedTuple):
    """ℒ = Σ wⱼℒⱼ. The points of a sweep differ in the weights, and share the family's analysis."""

    family: Family
    weights: Array

    @property
    def levels(self) -> int:
        return self.family.levels

    def reachable(self, operator: Array) -> Array:
        """Return the rising places outside which exp(ℒt)·operator is zero at all times."""
        return self.family.reach(np.flatnonzero(operator))

    def matrix(self, places: Array) -> sparse.csr_array:
        """Return ℒ on these places, which must be closed under it, as those of `reachable` are."""
        rows, columns, members, values = self.family.entries(places)
        entries = values * self.weights[members], (places.searchsorted(rows), columns)
        return sparse.csr_array(entries, shape=(len(places),) * 2)

    def action(self, dtype: type = complex) -> Action:
        """Return ℒ as a function of n × n matrices, in the arithmetic of `dtype`."""
        return self.family.action(self.weights, dtype)


def _is_constant(coefficient: Coefficient) -> bool:
    match coefficient:
        case Constant() | Parameter():
            return True
        case Sum() | Product():
            return all(map(_is_constant, coefficient.parts))
        case Conjugate():
            return _is_constant(coefficient.of)
        case Expression():
            return "t" not in coefficient._formula.used
    return False


def time_dependent_term(model: Lindblad) -> str | None:
    """Return the label of a term that may depend on time, or None if there is none.

    This is read from the form of the terms. No samples could show that a function is constant.
    """
    for term in model._terms():
        if not (isinstance(term, Term) and _is_constant(term.coefficient)):
            return term.label
    return None


def allowed_levels(model: Lindblad) -> Array:
    """Return the levels that a state may occupy: all but the points in the walls of a grid."""
    walls = getattr(model.hamiltonian, "_walls", None)
    return np.arange(model.dim) if walls is None else np.flatnonzero(~walls.ravel())


def of_model(model: Lindblad) -> Liouvillian:
    """Return the Liouvillian of a model that has no `time_dependent_term`."""
    if has_tunable_sums(model):
        model = model.model_copy(update={"jumps": [_summed(jump) for jump in model._jumps()]})
    return at_weights(model, model._system.weights(_NOW)[:, 0])


def has_tunable_sums(model: Lindblad) -> bool:
    """Whether some jump is a sum whose coefficients are not all plain numbers.

    The equation holds such a jump as differences of dissipators. Their rounding would spoil a dark
    state or a very slow mode, so a steady state is found from the summed jump instead.
    """
    return any(len(jump.simplified().terms) > 1 for jump in model._jumps())


def _summed(jump: Jump) -> SparseArray:
    return reduce(add, (term.values(_NOW)[0] * term.matrix for term in jump.terms))


def require_stable(liouvillian: Liouvillian) -> Liouvillian:
    """Return the Liouvillian of a model, unless a negative rate keeps it from relaxing."""
    family = liouvillian.family
    if isinstance(family, LindbladFamily) and family.has_negative_rate:
        finding, levels = "one of them is negative", family.allowed
        stability.require_few_levels(finding, len(levels), stability.MOST_LEVELS)
        matrix = liouvillian.matrix(all_pairs(levels, levels, family.levels))
        stability.require_decay(finding, matrix.toarray())
    return liouvillian


def at_weights(model: Lindblad, weights: Array) -> Liouvillian:
    """Return the Liouvillian with these weights for the operators of the model's equation."""
    operators = model._system.operators
    assert isinstance(operators, Liouvillians)
    # A weight of zero removes entries, and a negative rate voids what is known of Lindblad's form.
    has_negative_rate = any(weights[member] < 0 for member, _ in operators.jumps)
    key = LindbladFamily, (weights != 0).tobytes(), has_negative_rate
    if (family := operators.analysis.get(key)) is None:
        family = LindbladFamily(operators, weights != 0, allowed_levels(model), has_negative_rate)
        operators.analysis[key] = family
    return Liouvillian(family, weights)


def of_matrix(superoperator: SparseArray | Array, stacked_columns: bool = False) -> Liouvillian:
    """Return the Liouvillian that has this matrix, of shape (n², n²).

    It acts on ρ in C order or, with `stacked_columns`, on ρ as QuTiP flattens it.
    """
    entries = sparse.coo_array(superoperator, dtype=complex)
    levels = math.isqrt(entries.shape[0])
    rows, columns = entries.row.astype(np.intp), entries.col.astype(np.intp)
    if stacked_columns:
        rows, columns = (index % levels * levels + index // levels for index in (rows, columns))
    matrix = sparse.csc_array((entries.data, (rows, columns)), shape=entries.shape)
    matrix.eliminate_zeros()
    return Liouvillian(MatrixFamily(matrix), np.ones(1))
