"""Open systems."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import model_validator
from scipy import sparse

from qcm.arrays import Array, numbers, require_memory
from qcm.coefficients.parameter import Parameter, by_name, replaced
from qcm.equations.density import fault_of, hermitian_parts
from qcm.equations.equation import Equation
from qcm.equations.open_system import OpenSystem
from qcm.equations.operands import Dims, as_dims, common_dims, is_operator, is_qutip
from qcm.equations.spaces import DensityMatrices, Kets, OperatorKets
from qcm.equations.system import System
from qcm.equations.terms import Term, Varying, read_terms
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


def _read_jump(given: object, label: str) -> tuple[tuple[Any, Any], Dims | None]:
    if isinstance(given, list | tuple) and any(map(is_qutip, given[1:])):
        raise ValueError(f"{label}: expected an operator or (operator, coefficient)")
    try:
        terms, dims = read_terms([given], None)
    except ValueError as error:
        raise ValueError(str(error).replace("term 0", label)) from None
    if len(terms) > 1 or callable(terms[0]):
        raise ValueError(
            f"{label}: expected one fixed operator times a coefficient, as (L, g); "
            "qcm.qutip.mesolve takes sums of those, and functions that return operators"
        )
    return terms[0], dims


class Lindblad(Model):
    """ρ' = −i(Hρ − ρH†)/ħ + Σ (LρL† − ½{L†L, ρ}), forwards in time.

    A state is a density matrix, of shape (dim, dim), or a ket, which stands for its projector.

    Args:
        hamiltonian: any model with an H(t), a QobjEvo, or a list of terms for `Hamiltonian`.
        jumps: [L1, (L2, g), ...], where a pair means g(t)·L2. So a rate enters as its square
            root, and ħ does not divide it.
        dims: the sizes of the tensor factors; by default those of H, or of any Qobj in `jumps`.
    """

    hamiltonian: Any
    jumps: tuple[Any, ...] = ()
    dims: Dims | None = None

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
            jump, its_dims = _read_jump(item, label := f"jump {k}")
            if jump[0].shape != shape:
                raise ValueError(f"{label}: expected shape {shape} like H, got {jump[0].shape}")
            dims = common_dims(dims, its_dims, label)
            jumps.append(jump)
        return {**fields, "hamiltonian": hamiltonian, "jumps": tuple(jumps), "dims": dims}

    @property
    def dim(self) -> int:
        """The number of levels."""
        return self.hamiltonian.dim

    def generator(self, t: float) -> sparse.csr_array:
        """The Liouvillian at t, of shape (dim², dim²), on ρ with its columns stacked."""
        one, effective = sparse.eye_array(self.dim), self.hamiltonian.generator(t)
        total = sparse.csr_array((self.dim**2,) * 2)
        for term in self._jumps():
            jump = self._sum(t, [term])
            total = total + sparse.kron(jump.conj(), jump)
            effective = effective - jump.conj().T @ jump / 2
        total = total + sparse.kron(one, effective) + sparse.kron(effective.conj(), one)
        return sparse.csr_array(total)

    def _check(self) -> None:
        if self.dims and math.prod(self.dims) != self.dim:
            raise ValueError(f"dims {list(self.dims)} do not make H's dimension, {self.dim}")
        if (walls := getattr(self.hamiltonian, "_walls", None)) is not None:
            for label, matrix, _ in self._jumps():
                if (abs(matrix) @ ~walls.ravel())[walls.ravel()].any():
                    raise ValueError(f"{label}: it leads into a wall; set its rows there to 0")

    def _require_room(self) -> None:
        what = f"a density matrix of {self.dim} levels"
        require_memory(_BYTES * self.dim**2, what, "use fewer levels, or qcm.trajectories")

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Name → `Parameter`, for all that the coefficients hold."""
        # Trajectories need no equation for ρ, which may not fit, so it is not made for this.
        in_jumps = (p for _, g in self.jumps for p in g._traits().parameters)
        return by_name((*self.hamiltonian._system.traits.parameters, *in_jumps))

    def _with(self, parameters: Mapping[str, Parameter]) -> Self:
        try:
            self._require_room()
        except ValueError:
            return self.model_copy(update=replaced(fields_of(self), parameters))
        return super()._with(parameters)

    def _jumps(self) -> list[Term]:
        return [Term(f"jump {k}", *jump) for k, jump in enumerate(self.jumps)]

    def _terms(self) -> list[Term | Varying]:
        """All that a fingerprint must cover. Their sum means nothing."""
        return [*self.hamiltonian._terms(), *self._jumps()]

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
