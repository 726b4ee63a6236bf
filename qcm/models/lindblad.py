"""Open systems."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Self

import numpy as np
from pydantic import model_validator
from scipy import sparse

from qcm.arrays import Array, numbers, require_memory
from qcm.coefficients.base import Coefficient, Constant
from qcm.coefficients.parameter import Parameter, by_name, replaced
from qcm.equations.density import fault_of, hermitian_parts
from qcm.equations.dissipators import Jump
from qcm.equations.equation import Equation
from qcm.equations.open_system import OpenSystem
from qcm.equations.operands import Dims, as_dims, common_dims, is_operator, is_qutip
from qcm.equations.spaces import DensityMatrices, Kets, OperatorKets
from qcm.equations.system import System
from qcm.equations.terms import Term, Varying, is_list_of_terms, read_coefficient, read_terms
from qcm.frozen import cause_of, fields_of
from qcm.models.base import Model, QuantumModel
from qcm.models.general import as_model

_BYTES = 400.0  # for each entry of ρ: the stages of a step, and the states that it is judged by


def _read_hamiltonian(given: object) -> QuantumModel:
    try:
        model = as_model(given)
    except ValueError as error:
        raise ValueError(f"hamiltonian: {cause_of(error)}") from None
    if not isinstance(model, QuantumModel):
        raise ValueError(f"hamiltonian: a {type(model).__name__} is no Hamiltonian")
    return model


def _is_sum(jump: object) -> bool:
    """Whether it is a list of terms, and not a matrix or a pair (L, g)."""
    if is_operator(jump) or not is_list_of_terms(jump):
        return False
    assert isinstance(jump, list | tuple)
    if len(jump) != 2 or not is_operator(jump[0]):
        return True
    if is_operator(jump[1]):
        return isinstance(jump, list)  # A tuple (L, M) is taken for a pair with a wrong g.
    return is_list_of_terms(jump[1]) or is_qutip(jump[1], "QobjEvo")


def _read_jump(given: object, label: str) -> tuple[tuple[Any, ...], Dims | None]:
    """Return the terms of a jump, each as (matrix, coefficient), and their dims."""
    is_sum = _is_sum(given)
    if is_sum and isinstance(given, tuple) and np.isscalar(given[0]):
        raise ValueError(f"{label}: expected (operator, coefficient), got {given[0]!r:.80} first")
    if not is_sum and isinstance(given, tuple) and any(map(is_operator, given[1:])):
        raise ValueError(
            f"{label}: expected an operator or (operator, coefficient); a sum is a list of those"
        )
    try:
        terms, dims = read_terms(given if is_sum else [given], None)
    except ValueError as error:
        place = rf"\g<0> of {label}" if is_sum else label
        raise ValueError(re.sub(r"\bterm \d+", place, str(error), count=1)) from None
    if any(map(callable, terms)):
        raise ValueError(
            f"{label}: expected one fixed operator times a coefficient, as (L, g), or a list of "
            "such terms; qcm.qutip.mesolve takes functions that return operators"
        )
    return terms, dims


def _read_rates(given: Any, count: int) -> tuple[Coefficient, ...] | None:
    if given is None:
        return None
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)
    if len(listed := list(given) if is_list else [given]) != count:
        raise ValueError(f"rates: expected one for each of the {count} jumps, got {len(listed)}")
    rates = tuple(read_coefficient(rate, f"rate {k}") for k, rate in enumerate(listed))
    for k, rate in enumerate(rates):
        if isinstance(rate, Constant) and rate.value.imag:
            raise ValueError(f"rate {k}: expected a real rate, got {rate.value}")
        if rate._traits().kicks:
            raise ValueError(
                f"rate {k}: Kicks cannot be a rate. For sudden loss use a short, strong pulse of "
                "the same area, such as qcm.Piecewise"
            )
    return rates


@lru_cache(4)
def _identity(dim: int) -> sparse.csr_array:
    return sparse.eye_array(dim, format="csr")


class Lindblad(Model):
    """ρ' = −i(Hρ − ρH†)/ħ + Σ γ·(LρL† − ½{L†L, ρ}), forwards in time.

    A state is a density matrix, of shape (dim, dim), or a ket, which stands for its projector.

    Args:
        hamiltonian: any model with an H(t), a QobjEvo, or a list of terms for `Hamiltonian`.
        jumps: the operators L, as in [L1, (L2, g), [L3, (L4, h)]]. A pair means g(t)·L2, and a
            list of terms means their sum.
        dims: the sizes of the tensor factors; by default those of H, or of any Qobj in `jumps`.
        rates: the γ of each jump, as a real coefficient, which may be zero or negative. By default
            all are 1, and decay at the rate γ is the jump `np.sqrt(gamma) * L`. ħ does not divide
            it.
    """

    hamiltonian: Any
    jumps: tuple[Any, ...] = ()  # Each is (matrix, coefficient), or a tuple of several such pairs.
    dims: Dims | None = None
    rates: tuple[Any, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _read(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if "hamiltonian" not in fields:
            return fields
        hamiltonian, given = _read_hamiltonian(fields["hamiltonian"]), fields.get("jumps")
        if given is None:
            given = ()
        elif is_operator(given) or callable(given):
            given = [given]
        elif not isinstance(given, list | tuple) and np.ndim(given) != 3:
            raise ValueError(f"jumps: expected a list such as [L1, (L2, g)], got {given!r:.80}")
        dims = common_dims(getattr(hamiltonian, "dims", None), as_dims(fields.get("dims")), "dims")
        jumps, shape = [], (hamiltonian.dim,) * 2
        for k, item in enumerate(given):
            terms, its_dims = _read_jump(item, label := f"jump {k}")
            if (its_shape := terms[0][0].shape) != shape:
                raise ValueError(f"{label}: expected shape {shape} like H, got {its_shape}")
            dims = common_dims(dims, its_dims, label)
            jumps.append(terms if len(terms) > 1 else terms[0])
        read = {"hamiltonian": hamiltonian, "jumps": tuple(jumps), "dims": dims}
        return {**fields, **read, "rates": _read_rates(fields.get("rates"), len(jumps))}

    @property
    def dim(self) -> int:
        """The number of levels."""
        return self.hamiltonian.dim

    def generator(self, t: float) -> sparse.csr_array:
        """The Liouvillian at t, of shape (dim², dim²), on ρ with its columns stacked."""
        one, effective = sparse.eye_array(self.dim), self.hamiltonian.generator(t)
        total = sparse.csr_array((self.dim**2,) * 2)
        for jump in self._jumps():
            matrix, rate = self._sum(t, [*jump.terms]), jump.rates(np.array([t], float))[0]
            total = total + rate * sparse.kron(matrix.conj(), matrix)
            effective = effective - rate / 2 * matrix.conj().T @ matrix
        total = total + sparse.kron(one, effective) + sparse.kron(effective.conj(), one)
        return sparse.csr_array(total)

    def _check(self) -> None:
        if self.dims and math.prod(self.dims) != self.dim:
            raise ValueError(f"dims {list(self.dims)} do not make H's dimension, {self.dim}")
        if (walls := getattr(self.hamiltonian, "_walls", None)) is not None:
            for label, matrix, _ in (term for jump in self._jumps() for term in jump.terms):
                if (abs(matrix) @ ~walls.ravel())[walls.ravel()].any():
                    raise ValueError(f"{label}: it leads into a wall; set its rows there to 0")

    def _require_room(self) -> None:
        what = f"a density matrix of {self.dim} levels"
        require_memory(_BYTES * self.dim**2, what, "use fewer levels, or qcm.trajectories")

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Name → `Parameter`, for all that the coefficients hold."""
        # Trajectories need no equation for ρ, which may not fit, so it is not made for this.
        parts = (part for jump in self._jumps() for part in jump.parts)
        in_jumps = (p for part in parts for p in part.coefficient._traits().parameters)
        return by_name((*self.hamiltonian._system.traits.parameters, *in_jumps))

    def _with(self, parameters: Mapping[str, Parameter]) -> Self:
        try:
            self._require_room()
        except ValueError:
            return self.model_copy(update=replaced(fields_of(self), parameters))
        return super()._with(parameters)

    def _jumps(self) -> list[Jump]:
        jumps = []
        for k, given in enumerate(self.jumps):
            label = f"jump {k}"
            if isinstance(given[0], tuple):
                terms = [Term(f"term {j} of {label}", *term) for j, term in enumerate(given)]
            else:
                terms = [Term(label, *given)]
            rate = Term(f"rate {k}", _identity(self.dim), self.rates[k]) if self.rates else None
            jumps.append(Jump(label, terms, rate))
        return jumps

    def _terms(self) -> list[Term | Varying]:
        """All that a fingerprint must cover. Their sum means nothing."""
        return [*self.hamiltonian._terms(), *(part for j in self._jumps() for part in j.parts)]

    def _space(self, state: object) -> Kets:
        return DensityMatrices(self.dim)

    def _lower(self) -> Equation:
        self._require_room()
        closed = self.hamiltonian._system
        if closed.basis:  # The jumps are in the user's basis.
            terms = self.hamiltonian._terms()
            closed = System(terms, self.dim, factor=closed.factor, conserved=closed.conserved)
        return OpenSystem(closed, self._jumps())

    @property
    def _conserves(self) -> bool:
        return self.hamiltonian._conserves

    def _state(self, value: Any) -> Array:
        self._require_room()
        if is_qutip(value) and not (value.isket or value.isoper):
            raise ValueError(f"state: expected a ket or a density matrix, got type {value.type!r}")
        value = value.full() if is_qutip(value) else value
        state = numbers(value.toarray() if sparse.issparse(value) else value, "state")
        square = self.dim, self.dim
        if state.shape == square:
            if fault := fault_of(state):
                raise ValueError(f"state: expected a density matrix, but {fault}")
            self.hamiltonian._state(state.diagonal())  # It must not lie in a wall.
        elif state.size == self.dim and state.shape != (1, self.dim):
            ket = self.hamiltonian._state(state).ravel()
            state = np.outer(ket, ket.conj())
        else:
            raise ValueError(
                f"state: expected a density matrix of shape {square} or a ket of shape "
                f"({self.dim},), got {state.shape}"
            )
        return hermitian_parts(state + 0j)


class Liouville(Model):
    """The equation of `lindblad` for any operators, each one column: its own columns, stacked."""

    lindblad: Lindblad

    @property
    def dim(self) -> int:
        return self.lindblad.dim**2

    def _space(self, state: object) -> Kets:
        return OperatorKets(self.lindblad.dim, _transposed)

    def _lower(self) -> Equation:
        return self.lindblad._system

    @property
    def _conserves(self) -> bool:
        return self.lindblad._conserves

    def _identity(self) -> Array:
        allowed = self.lindblad.hamiltonian._identity().diagonal()
        return np.diag(np.kron(allowed, allowed))


def _transposed(flat: Array) -> Array:
    """From stacked rows to stacked columns, or back, along the last axis."""
    levels = math.isqrt(flat.shape[-1])
    return np.ascontiguousarray(flat.reshape(-1, levels, levels).mT).reshape(flat.shape)


def hamiltonian_of(model: object) -> Any:
    """That of an open model; anything else as it is."""
    return model.hamiltonian if isinstance(model, Lindblad) else model
