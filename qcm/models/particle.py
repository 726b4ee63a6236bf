"""What the models of one particle on a grid share, whatever the number of axes."""

from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import PlainValidator
from scipy import sparse

from qcm.alerts import warn
from qcm.arrays import Array, real_number, require_memory
from qcm.coefficients.fields import Positive, scalar
from qcm.equations.operands import as_state
from qcm.equations.system import System
from qcm.equations.terms import ONE, Term, Varying
from qcm.frozen import Frozen
from qcm.linalg.eigen.levels import eigenpairs, spectral_eigenpairs
from qcm.models.base import QuantumModel
from qcm.models.grid import SPECTRAL, Axis, Grid
from qcm.models.poles import checked_once, strength_of, warn_of_poles_on_grid
from qcm.models.profiles import on_grid, potential_on_grid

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
    """iħψ' = (p²/2m + V + Σ g·f(t))ψ. Subclasses declare the fields, in their own order."""

    if TYPE_CHECKING:
        hbar: float
        potential: Any
        drives: tuple[tuple[Any, Any], ...]
        accuracy: Any
        absorber: Absorber | None

    def _axes(self) -> tuple[Axis, ...]:
        raise NotImplementedError

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self._axes(), self.hbar, self.accuracy)

    @property
    def _walls(self) -> Array | None:
        """Where the potential is infinite, as a mask of the grid's shape."""
        return self._lowered[1]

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
        remedy = "use fewer points" + ', as accuracy="spectral" allows' * (not grid.is_spectral)
        require_memory(_BYTES * grid.size * entries, what, remedy)

    @cached_property
    def _profiles(self) -> tuple[Array | Varying, Array | None, list[Array]]:
        """The potential, its walls and each drive's g. They are kept, as a function may be slow."""
        potential, walls = potential_on_grid(self.potential, self._grid)
        drives = [on_grid(g, self._grid, f"drive {k}") for k, (g, _) in enumerate(self.drives)]
        return potential, walls, drives

    def _terms_and_walls(self) -> tuple[list[Term | Varying], Array | None]:
        grid, (potential, walls, profiles) = self._grid, self._profiles
        if walls is not None:
            if grid.is_spectral:
                raise ValueError(
                    f"potential: it is inf at {grid.place(int(walls.argmax()))}, and the waves of "
                    "a spectral grid cannot vanish in a wall; use finite differences "
                    "(accuracy=2, 4, 6 or 8), or a smooth barrier of finite height"
                )
            if walls.all():
                raise ValueError("potential: it is inf everywhere; leave some points outside walls")
            walls = walls.reshape(grid.shape)
        places = None
        if grid.is_spectral:
            places = np.arange(grid.size + 1, dtype=sparse.get_index_dtype(maxval=grid.size))
        diagonal = partial(_diagonal, places)
        terms: list[Term | Varying] = [Term("the kinetic energy", grid.kinetic(walls), ONE)]
        terms.append(
            potential if isinstance(potential, Varying) else diagonal("potential", potential, ONE)
        )
        for k, (_, coefficient) in enumerate(self.drives):
            terms.append(diagonal(f"drive {k}", profiles[k], coefficient))
        if self.absorber:
            loss = reduce(np.add.outer, map(self.absorber._loss, grid.axes))
            terms.append(diagonal("the absorber", -1j * loss.ravel(), ONE))
        return terms, walls

    def _terms(self) -> list[Term | Varying]:
        return self._terms_and_walls()[0]

    @cached_property
    def _lowered(self) -> tuple[System, Array | None]:
        terms, walls = self._terms_and_walls()
        for k, term in enumerate(terms[1:], 1):
            strength = strength_of(term.coefficient) if isinstance(term, Term) else 1.0
            check = partial(
                warn_of_poles_on_grid, label=term.label, grid=self._grid, strength=strength
            )
            if isinstance(term, Term):
                check(term.matrix.diagonal().real)
            else:
                terms[k] = term._replace(function=checked_once(term.function, check))
        return System(terms, self.dim, factor=1 / self.hbar, conserved=not self.absorber), walls

    def _lower(self) -> System:
        return self._lowered[0]

    def _state(self, value: object) -> Array:
        grid = self._grid
        if len(grid.axes) > 1 and isinstance(value, np.ndarray | list | tuple):
            value = self._flattened(value)
        state = as_state(value, self.dim)
        if self._walls is not None:
            sizes = np.abs(state).reshape(self.dim, -1).max(axis=1)
            inside = sizes * self._walls.ravel()
            if inside.max() > _ROUNDING * sizes.max():
                raise ValueError(
                    f"state: it lies inside a wall, with |ψ| = {inside.max():.3g} at "
                    f"{grid.place(int(inside.argmax()))}; set it to 0 where the potential is inf, "
                    "as the model's gaussian and eigenstate do"
                )
        return state

    def _flattened(self, value: Any) -> Array:
        shape, given = self._grid.shape, np.shape(value)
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
        self, centers: Sequence[Any], widths: Sequence[Any], momenta: Sequence[Any]
    ) -> Array:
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
            if self._walls[tuple(middle)]:
                where = grid.place(int(np.ravel_multi_index(middle, grid.shape)))
                raise ValueError(f"center: {where} lies inside a wall; move the packet out of it")
            packet[self._walls] = 0
            packet /= np.linalg.norm(packet)
        return packet.ravel()

    def _eigenpairs(self, first: int, stop: int, t: float) -> tuple[Array, Array]:
        if self._grid.is_spectral:
            kinetic, *diagonals = self._terms()
            assert isinstance(kinetic, Term)
            potential = self._sum(t, diagonals).diagonal().real
            self._system.check(np.array([float(t)]))
            return spectral_eigenpairs(kinetic.matrix, potential, first, stop)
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


def _diagonal(places: Array | None, label: str, values: Array, coefficient: Any) -> Term:
    """With `places`, 0 … dim, the terms share their indices, which are as large as their values."""
    if places is None:
        return Term(label, sparse.diags_array(values, format="csr"), coefficient)
    return Term(label, sparse.csr_array((values, places[:-1], places)), coefficient)
