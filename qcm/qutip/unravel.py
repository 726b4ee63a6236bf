"""The H and the c_ops of `mcsolve`, as a `Lindblad` model."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import qutip
from scipy import sparse

from qcm.arrays import Array, SparseArray, require_memory
from qcm.coefficients.base import Coefficient
from qcm.equations.terms import ONE
from qcm.equations.traced_operators import traced_terms
from qcm.frozen import cause_of
from qcm.models.lindblad import Lindblad
from qcm.qutip.convert import from_terms, single_jump, terms_of
from qcm.stepping.times import spread_over

_ROUNDING = 1e-12  # of the largest entry
_LOOKS = 64  # at a collapse operator that is a function, to find the matrix that it multiplies


def model_of(H: Any, c_ops: list[Any], times: Array, hermitian: bool) -> Lindblad:
    """The jumps are the `c_ops`, and after them any that a Liouvillian H holds."""
    jumps = [_jump(c_op, f"c_ops[{k}]", times) for k, c_op in enumerate(c_ops)]
    terms, more = _split_terms(H) if H.issuper else ([H], [])
    hamiltonian = from_terms(terms, hermitian)
    try:
        return Lindblad(hamiltonian=hamiltonian, jumps=jumps + more)
    except ValueError as error:
        raise cause_of(error) from None


def _jump(c_op: Any, name: str, times: Array) -> Any:
    if c_op.issuper:
        raise ValueError(f"{name}: expected an operator, since a ket cannot take a superoperator")
    if (jump := single_jump(c_op)) is not None:
        return jump
    parts = terms_of(c_op)
    if all(isinstance(part, qutip.Qobj | tuple) for part in parts):
        return parts
    if len(parts) == 1 and times[0] < times[-1]:
        traced = traced_terms(parts[0], times.item(0), times.item(-1))
        if traced:
            return list(traced)
    looks = spread_over(times.item(0), times.item(-1), _LOOKS).tolist()
    largest = max(map(c_op, looks), key=_size)
    return largest, partial(_multiple, c_op, largest / (_size(largest) ** 2 or 1), largest, name)


def _size(operator: Any) -> float:
    return float(qutip.data.norm.frobenius(operator.data))


def _multiple(c_op: Any, dual: Any, fixed: Any, name: str, t: float) -> complex:
    """Return g, where c_op(t) = g·fixed. The overlap of `dual` with `fixed` is 1."""
    value = c_op(float(t))
    g = complex(qutip.data.expect(dual.data.adjoint(), value.data))
    if _size(value - g * fixed) > _ROUNDING * _size(value):
        raise ValueError(
            f"{name} is not one fixed operator times a coefficient at t = {t:.9g}, as qcm's "
            "trajectories need of a function; write it as a list of terms, or use qcm.qutip.mesolve"
        )
    return g


def _split_terms(liouvillian: Any) -> tuple[list[Any], list[Any]]:
    """Return the terms of H and the jumps, which each term of the Liouvillian must give alone."""
    terms, jumps = [], []
    for part in terms_of(liouvillian):
        qobj, f = part if isinstance(part, tuple) else (part, ONE)
        if not isinstance(qobj, qutip.Qobj):
            raise ValueError("H: a Liouvillian must be given as terms, and not as a function")
        hamiltonian, operators = split_liouvillian(
            sparse.csr_array(qobj.to("csr").data_as("csr_matrix"))
        )
        terms.append((hamiltonian, f))
        amplitude: Coefficient | Callable[[Any], Any] = ONE if f is ONE else partial(_root, f)
        jumps += [(operator, amplitude) for operator in operators]
    return terms, jumps


def _root(rate: Coefficient, t: Any) -> Any:
    value = np.asarray(rate(np.asarray(t, float)))
    if (is_bad := np.abs(value - np.abs(value)) > _ROUNDING * (1 + np.abs(value))).any():
        raise ValueError(
            f"the Liouvillian has the rate {value[is_bad].flat[0]:.3g}, and a chance of a jump "
            "cannot be negative or complex; use mesolve"
        )
    return np.sqrt(np.abs(value))


def split_liouvillian(superoperator: SparseArray) -> tuple[SparseArray, list[SparseArray]]:
    """Return H and the L's of −i[H, ρ] + Σ (LρL† − ½{L†L, ρ}), which acts on stacked columns.

    Write it as Aρ + ρB + Σ LρL† with traceless L's. Reordered, its entries form Choi's matrix
    |A⟩⟨I| + |I⟩⟨B†| + Σ |L⟩⟨L|. With the identity projected out, the eigenvectors are the L's.
    """
    entries, n = superoperator.tocoo(), math.isqrt(superoperator.shape[0])
    (j, i), (m, k) = np.divmod(entries.row, n), np.divmod(entries.col, n)
    places = np.unique(np.concatenate([i * n + k, j * n + m, np.arange(n) * (n + 1)]))
    require_memory(80.0 * len(places) ** 2, "H: splitting this Liouvillian", "give H and c_ops")
    choi = np.zeros((len(places),) * 2, complex)
    choi[places.searchsorted(i * n + k), places.searchsorted(j * n + m)] = entries.data
    one, rounding = (places % (n + 1) == 0) * 1.0, n * _ROUNDING * np.abs(choi).max()
    shared = one * (one @ choi @ one) / (2 * n**2)
    a, b = choi @ one / n - shared, one @ choi / n - shared
    rest = choi - np.outer(a, one) - np.outer(one, b)
    rest[np.abs(rest) < rounding / len(places)] = 0

    def matrix(values: Array, some: Array | slice = np.s_[:]) -> SparseArray:
        square = sparse.csr_array((values, np.divmod(places[some], n)), shape=(n, n))
        square.eliminate_zeros()
        return square

    used = np.flatnonzero(rest.any(axis=0) | rest.any(axis=1))
    rates, vectors = np.linalg.eigh(rest[np.ix_(used, used)])
    if rates.min(initial=0) < -rounding:
        raise ValueError(
            f"H: the Liouvillian has a negative rate, {rates.min():.3g}, and a chance of a jump "
            "cannot be negative; use mesolve"
        )
    jumps = [
        matrix(r**0.5 * v, used) for r, v in zip(rates, vectors.T, strict=True) if r > rounding
    ]
    left, right = matrix(a), matrix(b).T
    lost = sum((jump.conj().T @ jump for jump in jumps), left + right)
    if max(abs(lost).max(), np.abs(rest - rest.conj().T).max()) > rounding * len(places):
        raise ValueError("H: a term of the Liouvillian is not in Lindblad's form; use mesolve")
    hamiltonian = sparse.csr_array(0.5j * (left - right))
    if abs(skew := (hamiltonian - hamiltonian.conj().T) / 2).max() <= rounding:
        hamiltonian = hamiltonian - skew  # This is only what the splitting itself has left.
    return hamiltonian, jumps
