"""What the models of one particle on a grid share, whatever the number of axes."""

from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import PlainValidator
from scipy import sparse

from qcm.alerts import warn
from qcm.arrays import Array, SparseArray, real_number, require_memory
from qcm.coefficients.base import Coefficient, Constant
from qcm.coefficients.fields import Positive, scalar
from qcm.equations.lowering import hermitian_part
from qcm.equations.mixed_lowering import is_mixed, lower_mixed
from qcm.equations.operands import as_state
from qcm.equations.system import System
from qcm.equations.terms import ONE, Term, Varying
from qcm.frozen import Frozen
from qcm.linalg.eigen.levels import eigenpairs, mixed_eigenpairs, spectral_eigenpairs
from qcm.models.base import QuantumModel
from qcm.models.grid import SPECTRAL, Axis, Grid
from qcm.models.kinetic import kinetic_terms
from qcm.models.poles import checked_once, strength_of, warn_of_poles_on_grid
from qcm.models.profiles import read_profile
from qcm.models.surfaces import drive_on, operator_on, potential_on
from qcm.models.vector_potential import Component, component_on, uniform_component

_BYTES = 200.0  # for each point of a spectral grid, and each entry of a stencil
_ROUNDING = 1e-12  # of a state's largest entry: another solver may leave this much in a wall


def _read_accuracy(value: object) -> int | str:
    if isinstance(value, str) and value.strip().lower() == SPECTRAL:
        return SPECTRAL
    refusal = ValueError(f'expected "spectral", or 2, 4, 6 or 8, got {value!r:.80}')
    try:
        order = scalar(value)
    except ValueError:
        raise refusal from None
    if order not in (2, 4, 6, 8):
        raise refusal
    return int(order.real)


Accuracy = Annotated[Any, PlainValidator(_read_accuracy)]


class Absorber(Frozen):
    """Adds −i·strength·(depth/width)² to H within `width` of each end of each axis of the grid.

    Args:
        width: a length, at most half of the grid's.
        strength: an energy.
    """

    width: Positive
    strength: Positive
    _positional = True

    def _loss(self, axis: Axis) -> Array:
        to_end = np.minimum(axis.coordinates - axis.low, axis.high - axis.coordinates)
        return self.strength * np.maximum(1 - to_end / self.width, 0) ** 2


class Particle(QuantumModel):
    """iħψ' = ((p − A)²/2m + V + Σ g·f(t))ψ. Subclasses declare the fields, in their own order."""

    if TYPE_CHECKING:
        hbar: float
        potential: Any
        drives: tuple[tuple[Any, Any], ...]
        accuracy: Any
        absorber: Absorber | None
        surfaces: int
        vector_potential: Any

    def _axes(self) -> tuple[Axis, ...]:
        raise NotImplementedError

    def _vector_potential(self) -> Sequence[Any] | None:
        """One component for each axis, as it was given."""
        raise NotImplementedError

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self._axes(), self.hbar, self.accuracy, self.surfaces)

    @property
    def _walls(self) -> Array | None:
        """Where the potential is infinite, as a mask of `shape`."""
        return self._profiles[1]

    def _hbar(self) -> float:
        return self.hbar

    def _check(self) -> None:
        grid = self._grid
        for name, low, high, *_ in grid.axes:
            if not 0 < high - low < np.inf:
                raise ValueError(f"expected {name}_min < {name}_max, got {low} and {high}")
            if self.absorber and self.absorber.width > (high - low) / 2:
                raise ValueError(
                    f"absorber: expected a width of at most half the grid, {(high - low) / 2:g}, "
                    f"got {self.absorber.width:g}"
                )
        entries = 1 if grid.is_spectral else self.accuracy * len(grid.axes) + 1 + len(self.drives)
        what = f"a grid of {' × '.join(map(str, grid.shape))} points"
        if self.surfaces > 1:
            entries, what = entries + self.surfaces - 1, f"{what} and {self.surfaces} surfaces"
        remedy = "use fewer points" + ', as accuracy="spectral" allows' * (not grid.is_spectral)
        require_memory(_BYTES * grid.dim * entries, what, remedy)

    @property
    def dim(self) -> int:
        """The number of components of a state: the product of `shape`."""
        return self._grid.dim

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis, after the number of `surfaces` if there are several.

        `state.reshape(model.shape)` is ψ on the grid.
        """
        return self._grid.layout

    def operator(self, profile: object) -> sparse.csr_array:
        """The operator that multiplies ψ by a function of position, as a CSR array.

        Args:
            profile: a number, an array on the grid, an expression in the axes or a function of
                them, which acts on every surface; or k × k nested lists of those, for k surfaces.
                It may be complex, and need not be Hermitian.
        """
        return self._operator(profile, "profile")

    def _operator(self, profile: object, label: str) -> sparse.csr_array:
        try:
            profile = read_profile(profile)
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from None
        matrix = operator_on(profile, self._grid, label)
        self._warn_of_poles(matrix, label)
        return matrix

    def _warn_of_poles(self, values: Array | SparseArray, label: str, strength: float = 0) -> None:
        """Look at each surface of a diagonal, or of the diagonal of a matrix."""
        diagonal = values if values.ndim == 1 else values.diagonal()
        rows = diagonal.real.reshape(self.surfaces, -1)
        for row in rows[:1] if (rows == rows[0]).all() else rows:
            warn_of_poles_on_grid(row, label, self._grid, strength)

    @cached_property
    def _profiles(self) -> tuple[Any, Array | None, list[Array | SparseArray]]:
        """The potential, its walls and each drive's g. They are kept, as a function may be slow."""
        grid = self._grid
        potential, walls = potential_on(self.potential, grid)
        drives = [drive_on(g, grid, walls, f"drive {k}") for k, (g, _) in enumerate(self.drives)]
        return potential, walls, drives

    @cached_property
    def _components_in_space(self) -> dict[int, Component]:
        given = enumerate(self._vector_potential() or ())
        return {
            a: component_on(A, self._grid, a) for a, A in given if not isinstance(A, Coefficient)
        }

    def _components(self) -> list[Component] | None:
        """A along each axis. Coefficients are read anew, since `with_parameters` changes them."""
        if (given := self._vector_potential()) is None:
            return None
        kept = self._components_in_space
        return [kept.get(a) or uniform_component(A, self._grid) for a, A in enumerate(given)]

    def _kinetic_terms(self) -> list[Term | Varying]:
        grid, walls = self._grid, self._walls
        if walls is not None:
            if grid.is_spectral:
                raise ValueError(
                    f"potential: it is inf at {grid.site(int(walls.argmax()))}, and the waves of "
                    "a spectral grid cannot vanish in a wall; use finite differences "
                    "(accuracy=2, 4, 6 or 8), or a smooth barrier of finite height"
                )
            if walls.all():
                raise ValueError("potential: it is inf everywhere; leave some points outside walls")
        return kinetic_terms(grid, walls, self._components())

    def _local_terms(self) -> list[Term | Varying]:
        """The terms that act at each point alone: the potential, the drives and the absorber."""
        grid, (potential, _, profiles) = self._grid, self._profiles
        places = None
        if grid.is_spectral:
            places = np.arange(grid.dim + 1, dtype=sparse.get_index_dtype(maxval=grid.dim))
        local = partial(_local_term, places)
        terms: list[Term | Varying] = [
            potential if isinstance(potential, Varying) else local("potential", potential, ONE)
        ]
        for k, (_, coefficient) in enumerate(self.drives):
            terms.append(local(f"drive {k}", profiles[k], coefficient))
        if self.absorber:
            loss = reduce(np.add.outer, map(self.absorber._loss, grid.axes))
            terms.append(local("the absorber", -1j * np.tile(loss.ravel(), grid.surfaces), ONE))
        return terms

    def _terms(self) -> list[Term | Varying]:
        return _joined(self._kinetic_terms(), self._local_terms())

    def _lower(self) -> System:
        kinetic, terms = self._kinetic_terms(), list[Term | Varying]()
        for term in self._local_terms():
            if isinstance(term, Term):
                self._warn_of_poles(term.matrix, term.label, strength_of(term.coefficient))
                terms.append(term)
            else:
                check = partial(self._warn_of_poles, label=term.label, strength=1.0)
                terms.append(term._replace(function=checked_once(term.function, check)))
        terms = _joined(kinetic, terms)
        return System(terms, self.dim, factor=1 / self.hbar, conserved=not self.absorber)

    def _state(self, value: object) -> Array:
        grid = self._grid
        if len(grid.layout) > 1 and isinstance(value, np.ndarray | list | tuple):
            value = self._flattened(value)
        state = as_state(value, self.dim)
        if self._walls is not None:
            sizes = np.abs(state).reshape(self.dim, -1).max(axis=1)
            inside = sizes * self._walls.ravel()
            if inside.max() > _ROUNDING * sizes.max():
                raise ValueError(
                    f"state: it lies inside a wall, with |ψ| = {inside.max():.3g} at "
                    f"{grid.site(int(inside.argmax()))}; set it to 0 where the potential is inf, "
                    "as the model's gaussian and eigenstate do"
                )
        return state

    def _flattened(self, value: Any) -> Array:
        shape, given = self.shape, np.shape(value)
        if given[: len(shape)] == shape and len(given) <= len(shape) + 1:
            return np.reshape(value, (self.dim, *given[len(shape) :]))
        if given[:1] != (self.dim,):
            raise ValueError(
                f"state: expected shape {shape} or ({self.dim},), or either with a last axis of "
                f"columns, got {given}"
            )
        return value

    def _identity(self) -> Array:
        return super()._identity() if self._walls is None else np.diag(1.0 - self._walls.ravel())

    def _packet(
        self, centers: Sequence[Any], widths: Sequence[Any], momenta: Sequence[Any], surface: int
    ) -> Array:
        if not isinstance(surface, int | np.integer) or not 0 <= surface < self.surfaces:
            raise ValueError(
                f"surface: expected a whole number from 0 to {self.surfaces - 1}, as the model has "
                f"surfaces={self.surfaces}; got {surface!r:.40}"
            )
        grid, envelopes, phases, middle = self._grid, [], [], []
        for axis, center, width, momentum in zip(grid.axes, centers, widths, momenta, strict=True):
            if not real_number(width, "width") > 0:
                raise ValueError(f"width: expected a positive number, got {width}")
            offsets = axis.coordinates - real_number(center, "center")
            envelope = np.exp(-((offsets / (2 * width)) ** 2))
            if not (norm := np.linalg.norm(envelope)):
                raise ValueError(f"a packet at {center} of width {width} vanishes on the grid")
            if abs(real_number(momentum, "momentum")) > (most := np.pi * self.hbar / axis.spacing):
                warn(
                    f"momentum: {momentum:g} is beyond the {most:.3g} that the spacing of "
                    f"{axis.name} can hold, so the packet gets another; use more points",
                    UserWarning,
                )
            envelopes.append(envelope / norm)
            phases.append(np.exp(1j * float(momentum) / self.hbar * axis.coordinates))
            middle.append(np.abs(offsets).argmin())
        packet = reduce(np.multiply.outer, map(np.multiply, envelopes, phases))
        if self._walls is not None:
            walls = self._walls.reshape(-1, *grid.shape)[int(surface)]
            if walls[tuple(middle)]:
                where = grid.place(int(np.ravel_multi_index(middle, grid.shape)))
                raise ValueError(f"center: {where} lies inside a wall; move the packet out of it")
            packet[walls] = 0
            packet /= np.linalg.norm(packet)
        state = np.zeros((self.surfaces, grid.size), complex)
        state[int(surface)] = packet.ravel()
        return state.ravel()

    def _spectral_eigenpairs(self, first: int, stop: int, t: float) -> tuple[Array, Array]:
        t, kinetic = real_number(t, "t"), self._kinetic_terms()
        potential = self._sum(t, self._local_terms())
        self._system.check(np.array([t]))
        if not is_mixed([term for term in kinetic if isinstance(term, Term)]):
            return spectral_eigenpairs(
                self._grid.kinetic(None), potential.diagonal().real, first, stop
            )
        now = [
            Term(term.label, term.matrix, Constant(term.coefficient(t)))
            for term in kinetic
            if isinstance(term, Term)
        ]
        now.append(Term("potential", sparse.csr_array(hermitian_part(potential)), ONE))
        operators = lower_mixed(now, (), self.dim, 1.0, True)[0]
        is_gauged = self.vector_potential is not None
        return mixed_eigenpairs(operators, self._grid.kinetic(None), is_gauged, first, stop)

    def _eigenpairs(self, first: int, stop: int, t: float) -> tuple[Array, Array]:
        if self._system.is_spectral:
            return self._spectral_eigenpairs(first, stop, t)
        if self._walls is None:
            return super()._eigenpairs(first, stop, t)
        free = np.flatnonzero(~self._walls)
        if stop > len(free):
            raise ValueError(
                f"only {len(free)} points lie outside the walls, so there is no level {stop - 1}; "
                "ask for fewer, or use more points"
            )
        energies, inside = eigenpairs(self._hermitian_part(t)[free][:, free], first, stop)
        vectors = np.zeros((self.dim, stop - first), complex)
        vectors[free] = inside
        return energies, vectors


def _local_term(
    places: Array | None, label: str, values: Array | SparseArray, coefficient: Coefficient
) -> Term:
    """Return the term of a matrix, or of a diagonal.

    With `places`, 0 … dim, diagonals share their indices, which are as large as their values.
    """
    if values.ndim == 2:
        return Term(label, values, coefficient)
    if places is None:
        return Term(label, sparse.diags_array(values, format="csr"), coefficient)
    return Term(label, sparse.csr_array((values, places[:-1], places)), coefficient)


def _joined(kinetic: list[Term | Varying], local: list[Term | Varying]) -> list[Term | Varying]:
    """Return all the terms. Those that are functions must all give diagonals, or all matrices."""

    def as_matrix(term: Varying) -> Varying:
        def matrix(t: float) -> SparseArray:
            return sparse.diags_array(term.function(t), format="csr")

        return term._replace(function=matrix, diagonal=False, many=None)

    if any(isinstance(term, Varying) for term in kinetic):
        local = [as_matrix(t) if isinstance(t, Varying) and t.diagonal else t for t in local]
    return [*kinetic, *local]
