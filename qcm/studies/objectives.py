"""What `gradient` differentiates and `optimize` minimises."""

import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Real as AnyReal
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from qcm.arrays import Array, numbers, real_number
from qcm.coefficients.fields import Real, Whole
from qcm.coefficients.parameter import Parameter, require_known
from qcm.engine.stepper import Stepper
from qcm.equations.density import fault_of
from qcm.equations.momentum import SpectralMomentum
from qcm.equations.operands import as_operator, common_dims, dims_of, is_qutip
from qcm.equations.projector import Projector
from qcm.equations.terms import is_list_of_terms
from qcm.frozen import Frozen
from qcm.models.base import Model
from qcm.models.lindblad import Lindblad, Liouville
from qcm.models.tree import register
from qcm.studies.processes import basis_size, dyads, fidelity_form, mean_form

# A function from n states, as (n, columns, dim), to the n values of an objective J and their
# adjoints g, which are defined by dJ = Re⟨g, dx⟩.
OfFrames = Callable[[Array], tuple[Array, Array]]
Terms = list[tuple[float, OfFrames]]  # of a sum, each with its factor

_ORTHONORMAL = 1e-6  # A target in single precision passes; one typed to four digits does not.
_HERMITIAN = 1e-12  # of the largest entry


class Cost(Frozen):
    """A real function of a run. It combines with + and −, and with real factors."""

    _positional = True
    __array_ufunc__ = None  # A NumPy number on the left defers to the methods below.

    def _weighted(self) -> Iterator[tuple[float, "Cost"]]:
        """Yield the terms of the sum that this is, each with its factor."""
        yield 1.0, self

    def _of_frames(self, stepper: Stepper) -> OfFrames:
        """Check this against the run's model and state, and return it as a function of states."""
        raise NotImplementedError

    def __add__(self, other: object) -> "Cost":
        if type(other) is int and other == 0:  # The built-in `sum` starts from 0.
            return self
        if not isinstance(other, Cost):
            raise TypeError(
                f"an objective adds only to another, not to {other!r:.40}; negate it to maximise"
            )
        return Combination((*self._weighted(), *other._weighted()))

    def __mul__(self, factor: object) -> "Cost":
        if not isinstance(factor, AnyReal):
            return NotImplemented
        factor = real_number(factor, "the factor of an objective")
        return Combination(tuple((factor * weight, part) for weight, part in self._weighted()))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: Any) -> "Cost":
        return self * (1 / divisor)

    def __neg__(self) -> "Cost":
        return self * -1

    def __sub__(self, other: Any) -> "Cost":
        return self + -other

    def __rsub__(self, other: object) -> "Cost":
        return -self + other


class Combination(Cost):
    """A sum of objectives with real factors."""

    parts: tuple[tuple[Real, Any], ...]

    def _weighted(self) -> Iterator[tuple[float, Cost]]:
        return iter(self.parts)


class Infidelity(Cost):
    """1 − |tr(target†ψ)|²/n² for n columns ψ: of a state, or of a gate on a subspace.

    Under a `Lindblad` model it is 1 − ⟨target|ρ|target⟩ for one column. For n > 1 columns, the
    state is read as n orthonormal columns too, and this is 1 − the process fidelity on them.

    Args:
        target: orthonormal columns, shaped like the state. For a `Lindblad` model it may also be
            a pure density matrix.
    """

    target: Any

    @field_validator("target")
    @classmethod
    def _read(cls, target: Any) -> Array:
        return _as_array(target, "target")

    def _kets(self, model: Model, count: int, wanted: tuple[int, ...]) -> Array:
        """Check the target, and return it as (count, dim). `wanted` is a shape for the message."""
        if self.target.shape not in _shapes(model, count):
            hint = "; for a gate G on the state's columns, pass state @ G" * (count > 1)
            raise ValueError(
                f"Infidelity: expected a target of shape {wanted}, got {self.target.shape}{hint}"
            )
        rows = self.target.reshape(model.dim, count).T
        if fault := _fault_of_basis(rows):
            raise ValueError(f"Infidelity: expected a target with orthonormal columns, but {fault}")
        return rows

    def _open_kets(self, model: Lindblad) -> Array:
        """Return the target as (columns, dim). For an open model, it alone tells their number."""
        target, dim = self.target, model.dim
        if _is_density_matrix(target, dim):
            populations, kets = np.linalg.eigh(target)
            if abs(populations[-1] - 1) > _ORTHONORMAL:
                raise ValueError(
                    "Infidelity: expected a pure density matrix as the target, but its largest "
                    f"eigenvalue is {populations[-1]:.9g}; for a mixed one, write an Objective"
                )
            return kets.T[-1:]
        count = max(target.size // dim, 1)
        if target.shape not in _shapes(model.hamiltonian, count):
            raise ValueError(
                f"Infidelity: expected a target of shape ({dim},) for a ket, ({dim}, n) for a gate "
                f"or {(dim, dim)} for a pure density matrix, got {target.shape}"
            )
        return self._kets(model.hamiltonian, count, target.shape)

    def _of_frames(self, stepper: Stepper) -> OfFrames:
        model, count = stepper.model, len(stepper.position.x)
        if isinstance(model, Lindblad):
            (ket,) = self._open_kets(model)
            return _linear(-np.outer(ket, ket.conj()).reshape(1, -1), 1.0)
        if isinstance(model, Liouville):
            return _linear(-fidelity_form(self._open_kets(model.lindblad)), 1.0)
        if model.dim > 1 and _is_density_matrix(self.target, model.dim):
            raise ValueError(
                "Infidelity: the target is a density matrix, which needs a Lindblad model; "
                "for this model, pass the ket"
            )
        rows = self._kets(model, count, stepper.initial.shape)

        def measure(frames: Array) -> tuple[Array, Array]:
            overlaps = np.vecdot(rows, frames).sum(axis=1) / len(rows)
            return 1 - np.abs(overlaps) ** 2, -2 / len(rows) * overlaps[:, None, None] * rows

        return measure


def _as_array(value: Any, name: str) -> Array:
    if is_qutip(value):
        value = value.full().ravel() if value.isket else value.full()
    return numbers(value.toarray() if hasattr(value, "toarray") else value, name)


def _is_density_matrix(target: Array, dim: int) -> bool:
    is_normalised = target.shape == (dim, dim) and abs(target.trace() - 1) <= _ORTHONORMAL
    return bool(is_normalised and not fault_of(target))


def _shapes(model: Model, count: int) -> list[tuple[int, ...]]:
    """Return the shapes that so many columns may have."""
    grid = getattr(model, "shape", (model.dim,))
    return [(*grid, count), (model.dim, count)] + [grid, (model.dim,)] * (count == 1)


def _fault_of_basis(rows: Array) -> str | None:
    """Return why these vectors are not orthonormal, or None if they are."""
    defects = np.abs(rows.conj() @ rows.T - np.eye(len(rows)))
    if defects.max() <= _ORTHONORMAL:
        return None
    i, j = np.unravel_index(defects.argmax(), defects.shape)
    if i == j:
        return f"column {i} has norm {np.linalg.norm(rows[i]):.9g}"
    return f"columns {i} and {j} overlap by {defects[i, j]:.3g}"


def _linear(form: Array, constant: float = 0.0) -> OfFrames:
    """Return the objective constant + Re⟨form, x⟩, where `form` is (columns, dim) like x."""
    form = form + 0j

    def measure(frames: Array) -> tuple[Array, Array]:
        values = np.vecdot(form, frames).real.sum(axis=1)
        return constant + values, np.broadcast_to(form, frames.shape)

    return measure


def gate_basis(model: Model, state: object, objective: object) -> Array | None:
    """Return the state as (dim, n) if the objective is a gate under loss, and otherwise None."""
    if not (isinstance(model, Lindblad) and isinstance(objective, Cost)):
        return None
    parts = (part for _, part in objective._weighted() if isinstance(part, Infidelity))
    counts = sorted({len(part._open_kets(model)) for part in parts})
    if len(counts) > 1:
        raise ValueError(
            f"Infidelity: the targets of one objective must have as many columns, got {counts}"
        )
    if not counts or (count := counts[0]) == 1:
        return None
    columns, reason = _as_array(state, "state"), f"since the target is a gate of {count} columns"
    if columns.shape not in _shapes(model.hamiltonian, count):
        raise ValueError(
            f"state: expected the shape {(model.dim, count)}, {reason}; got {columns.shape}"
        )
    common_dims(model.dims, dims_of(state), "state")
    if fault := _fault_of_basis(columns.reshape(model.dim, count).T):
        raise ValueError(f"state: expected orthonormal columns, {reason}; but {fault}")
    return model.hamiltonian._state(columns).reshape(model.dim, count)


def posed(model: Model, state: object, objective: object) -> tuple[Model, object]:
    """Return the model and the first state of the run that the objective is a function of."""
    if (basis := gate_basis(model, state, objective)) is None:
        return model, state
    return Liouville(lindblad=model), dyads(basis.T).T


class _OfOperator(Cost):
    operator: Any

    @field_validator("operator")
    @classmethod
    def _read(cls, given: object) -> Any:
        if isinstance(given, Projector | SpectralMomentum):
            return given
        if isinstance(given, Model) or is_list_of_terms(given) or is_qutip(given, "QobjEvo"):
            raise ValueError("expected a fixed operator; for an energy, pass model.matrix(t)")
        matrix = as_operator(given, "operator")
        skew, size = (np.abs(m.data).max(initial=0) for m in (matrix - matrix.conj().T, matrix))
        if skew > _HERMITIAN * size:
            raise ValueError("expected a Hermitian operator; for Re⟨O⟩, pass (O + O†)/2")
        return matrix

    def _of_frames(self, stepper: Stepper) -> OfFrames:
        operator, model = self.operator, stepper.model
        dim = model.lindblad.dim if isinstance(model, Liouville) else model.dim
        if (size := getattr(operator, "dim", None) or operator.shape[0]) != dim:
            raise ValueError(
                f"{type(self).__name__}: expected an operator of shape {(dim, dim)}, "
                f"got {(size, size)}"
            )
        if isinstance(model, Lindblad):
            return _linear((operator @ np.eye(dim)).reshape(1, -1))
        if isinstance(model, Liouville):
            return _linear(mean_form(operator @ np.eye(dim), basis_size(len(stepper.position.x))))

        def measure(frames: Array) -> tuple[Array, Array]:
            moved = (operator @ frames.reshape(-1, dim).T).T.reshape(frames.shape) / frames.shape[1]
            return np.vecdot(frames, moved).real.sum(axis=1), 2 * moved

        return measure


class Expectation(_OfOperator):
    """⟨ψ|operator|ψ⟩ at the end, or tr(operator·ρ); for several columns, their mean."""


class Average(_OfOperator):
    """As `Expectation`, but averaged over the whole span: the leakage, for a projector."""


class Penalty(Cost):
    """The mean square of a parameter's values, or of their differences of some order.

    Args:
        name: the parameter's.
        order: 0 for the values, 1 for the differences between neighbours, and so on.
    """

    name: str
    order: Whole = Field(default=0, ge=0)

    @field_validator("name", mode="before")
    @classmethod
    def _read(cls, name: object) -> Any:
        return name.name if isinstance(name, Parameter) else name

    def _of_value(self, value: Any) -> tuple[float, Array]:
        """Return the penalty for this value of the parameter, and its derivative."""
        slope = differences = np.diff(np.atleast_1d(value), self.order)
        for _ in range(self.order):
            slope = -np.diff(slope, prepend=0, append=0)
        mean = float(np.mean(differences**2))
        return mean, (2 * slope / len(differences)).reshape(np.shape(value))


class Objective(Cost):
    """Your own function of the final state.

    Args:
        function: state → (J, g), where J is real, g is shaped like the state, and
            dJ = Re⟨g, dψ⟩. For J = ⟨ψ|O|ψ⟩, g is 2·Oψ.
    """

    function: Callable[..., Any]

    def _of_frames(self, stepper: Stepper) -> OfFrames:
        if isinstance(stepper.model, Liouville):
            raise ValueError(
                "Objective: it cannot be added to the Infidelity of a gate under a Lindblad model, "
                "since that run has no single final state; use Expectation or Average"
            )

        def measure(frames: Array) -> tuple[Array, Array]:
            state = stepper.shaped(frames)[0].copy()
            returned = self.function(state)
            if not isinstance(returned, tuple | list) or len(returned) != 2:
                raise ValueError(f"Objective: expected it to return (J, g), got {returned!r:.80}")
            value, g = real_number(returned[0], "Objective: J"), returned[1]
            g = numbers(g.full() if is_qutip(g) else g, "Objective: g")
            if np.squeeze(g).shape != np.squeeze(state).shape:
                raise ValueError(f"Objective: expected g of shape {state.shape}, got {g.shape}")
            return np.array([value]), stepper.frames(g[None])

        return measure


register(Average, Combination, Expectation, Infidelity, Objective, Penalty)


class Functional(NamedTuple):
    """An objective for one problem: J = final(x(T)) + the mean of running(x(t)) + penalties."""

    final: OfFrames  # Both take states as the driver has them, and not in the user's basis.
    running: OfFrames | None
    penalties: list[tuple[float, Penalty]]

    def penalty(self, parameters: Mapping[str, Parameter], slopes: dict[str, Any]) -> float:
        """Return the sum of the penalties, and add its derivatives to `slopes`."""
        values = []
        for weight, part in self.penalties:
            value, slope = part._of_value(parameters[part.name].value)
            slopes[part.name] = slopes[part.name] + weight * slope
            values.append(weight * value)
        return math.fsum(values)


def functional_of(objective: object, stepper: Stepper) -> Functional:
    """Check an objective against a run, and sort its terms by what they depend on."""
    if not isinstance(objective, Cost):
        raise ValueError(
            "objective: expected Infidelity, Expectation, Average, Penalty, Objective or a sum of "
            f"them, got {objective!r:.80}"
        )
    final, running, penalties = Terms(), Terms(), list[tuple[float, Penalty]]()
    known = stepper.model.parameters
    for weight, part in objective._weighted():
        if isinstance(part, Penalty):
            require_known([part.name], known, "Penalty")
            if (size := np.size(known[part.name].value)) <= part.order:
                raise ValueError(
                    f"Penalty: differences of order {part.order} need {part.order + 1} values, "
                    f"and {part.name!r} has {size}"
                )
            penalties.append((weight, part))
        else:
            terms = running if isinstance(part, Average) else final
            terms.append((weight, part._of_frames(stepper)))
    return Functional(
        _summed(final, stepper), _summed(running, stepper) if running else None, penalties
    )


def _summed(parts: Terms, stepper: Stepper) -> OfFrames:
    """Return the weighted sum of the parts, as a function of the driver's states."""

    def measure(frames: Array) -> tuple[Array, Array]:
        frames = stepper.to_user(frames)
        total, adjoint = np.zeros(len(frames)), np.zeros(frames.shape, complex)
        for weight, part in parts:
            value, g = part(frames)
            total += weight * value
            adjoint += weight * g
        return total, stepper.from_user(adjoint)

    return measure
