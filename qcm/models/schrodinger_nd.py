"""One particle on a grid of one to three named axes."""

import keyword
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator

from qcm.arrays import Array
from qcm.coefficients.base import AnyCoefficient
from qcm.coefficients.fields import Positive, Whole, scalar
from qcm.coefficients.formula import FUNCTIONS
from qcm.models.grid import SPECTRAL, Axis
from qcm.models.particle import Absorber, Accuracy, Particle
from qcm.models.profiles import WALL, Potential, Profile
from qcm.models.vector_potential import read_component
from qcm.printing import brief

_MOST_AXES = 3
_TAKEN = {"t", "pi", "π", "e", WALL, *FUNCTIONS}


def _read_axis(name: Any, span: object) -> tuple[float, float, int]:
    # Python's parser normalises the names in an expression.
    is_name = isinstance(name, str) and name == unicodedata.normalize("NFKC", name)
    if not is_name or not name.isidentifier() or keyword.iskeyword(name) or name in _TAKEN:
        raise ValueError(
            f"{name!r:.40} cannot name an axis; use a word that expressions do not know, such as x"
        )
    if not isinstance(span, list | tuple | np.ndarray) or np.shape(span)[:1] != (3,):
        raise ValueError(f"{name}: expected (min, max, points), got {brief(span)}")
    low, high, points = map(scalar, span)
    if low.imag or high.imag or points.imag or points.real % 1 or not 2 <= points.real <= 2**53:
        raise ValueError(
            f"{name}: expected real ends and a whole number of at least 2 points, got {span!r:.80}"
        )
    return low.real, high.real, int(points.real)


def _read_axes(value: object) -> dict[str, tuple[float, float, int]]:
    if not isinstance(value, Mapping) or not 1 <= len(value) <= _MOST_AXES:
        raise ValueError(
            f'expected one to three axes, as in {{"x": (min, max, points)}}, got {value!r:.80}'
        )
    return {name: _read_axis(name, span) for name, span in value.items()}


def _read_mass(value: object) -> float:
    if (mass := scalar(value)).imag or mass.real <= 0:
        raise ValueError(f"expected a positive number, got {value!r:.80}")
    return mass.real


def _read_boundary(value: object) -> str:
    if not isinstance(value, str) or value not in ("dirichlet", "periodic"):
        raise ValueError(f"expected 'dirichlet' or 'periodic', got {value!r:.80}")
    return value


def read_each(read: Callable[[Any], Any], value: Any) -> Any:
    """One value for all axes, or one for each, in order or by name."""
    if isinstance(value, Mapping):
        return {name: read(item) for name, item in value.items()}
    return tuple(map(read, value)) if _is_sequence(value) else read(value)


def _read_vector_potential(value: object) -> Any:
    return None if value is None else read_each(read_component, value)


def _is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _per_axis(value: Any, names: Sequence[str], label: str) -> Sequence[Any]:
    if isinstance(value, Mapping):
        if set(value) == set(names):
            return [value[name] for name in names]
    elif not _is_sequence(value):
        return [value] * len(names)
    elif len(value) == len(names):
        return value
    raise ValueError(
        f"{label}: expected one value, or one for each of {', '.join(names)}; got {value!r:.80}"
    )


class _ByAxis(Mapping[str, Any]):
    """Makes each operator when it is asked for: on a large grid, one is as large as a state."""

    def __init__(self, names: Sequence[str], make: Callable[[int], Any]) -> None:
        self._names, self._make = names, make

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(f"no axis {name!r}; the grid's axes are {', '.join(self._names)}")
        return self._make(self._names.index(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<operators for {', '.join(self._names)}>"


class SchrodingerND(Particle):
    """iħψ' = (Σ (p − A)²/2m + V + Σ g·f(t))ψ on a uniform grid of one to three axes.

    States are flat unit vectors, in C order; an array of `shape` is accepted too.

    Args:
        axes: name → (min, max, points), with both ends; a periodic axis omits its right end.
        mass: one number, or one for each axis, in order or by name.
        hbar: in units consistent with the rest.
        potential: V, real: a number, an array of `shape`, an expression in the axes (and t), or a
            function V(x, y) or V(x, y, t). With finite differences, `inf` is a wall: ψ = 0 there.
        drives: pairs (g, f), with g(x, y) in those forms and f a real coefficient.
        accuracy: "spectral", for Fourier waves on a periodic axis and sines on a Dirichlet one;
            or the order of finite differences: 2, 4, 6 or 8.
        boundary: "dirichlet" (ψ = 0 outside the grid) or "periodic"; or one for each axis.
        absorber: an `Absorber`, which makes the model lossy.
        surfaces: the number k of coupled surfaces, or spin components. V and each g may then be
            Hermitian k × k nested lists of profiles; a single profile acts on every surface.
        vector_potential: A, times the charge: for each axis, in order or by name, a real profile
            in the axes and t, or a coefficient A(t). It is 0 along an axis that is not named.
    """

    axes: Annotated[Any, PlainValidator(_read_axes)]
    mass: Annotated[Any, PlainValidator(lambda value: read_each(_read_mass, value))] = 1.0
    hbar: Positive = 1.0
    potential: Potential = 0.0
    drives: tuple[tuple[Profile, AnyCoefficient], ...] = ()
    accuracy: Accuracy = SPECTRAL
    boundary: Annotated[Any, PlainValidator(lambda v: read_each(_read_boundary, v))] = "dirichlet"
    absorber: Absorber | None = None
    surfaces: Whole = Field(default=1, ge=1)
    vector_potential: Annotated[Any, PlainValidator(_read_vector_potential)] = None

    def __eq__(self, other: Any) -> bool:
        return super().__eq__(other) and list(self.axes) == list(other.axes)  # Order matters.

    __hash__ = Particle.__hash__

    @property
    def spacing(self) -> dict[str, float]:
        """Name → the distance between two points of that axis."""
        return {axis.name: float(axis.spacing) for axis in self._grid.axes}

    @property
    def coordinates(self) -> dict[str, Array]:
        """Name → the points of that axis, in one dimension."""
        return {axis.name: axis.coordinates for axis in self._grid.axes}

    @property
    def position(self) -> Mapping[str, Any]:
        """Name → the operator of that coordinate, as a CSR array."""
        return _ByAxis(self._grid.names, self._grid.position)

    @property
    def momentum(self) -> Mapping[str, Any]:
        """Name → the operator −iħ∂ along that axis, as a CSR array.

        On a spectral grid it is applied by FFT: an observable, with `@` and `tocsr()`.
        """
        return _ByAxis(self._grid.names, partial(self._grid.momentum, walls=self._walls))

    def gaussian(
        self, center: ArrayLike, width: ArrayLike, momentum: ArrayLike = 0, surface: int = 0
    ) -> Array:
        """The flat unit vector ∝ Π exp(−(x − center)²/4σ² + i·momentum·x/ħ); σ = `width` is Δx.

        Each of these three is one number, or one for each axis. The packet lies on one `surface`,
        and is 0 in any walls.
        """
        given = {"center": center, "width": width, "momentum": momentum}
        centers, widths, momenta = (_per_axis(v, self._grid.names, k) for k, v in given.items())
        return self._packet(centers, widths, momenta, surface)

    def _vector_potential(self) -> Sequence[Any] | None:
        given, names = self.vector_potential, self._grid.names
        if given is None or (isinstance(given, tuple) and len(given) == len(names)):
            return given
        if isinstance(given, Mapping) and given.keys() <= set(names):
            return [given.get(name, 0.0) for name in names]
        if len(names) == 1 and not isinstance(given, Mapping | tuple):
            return [given]
        raise ValueError(
            f"vector_potential: expected one component for each of {', '.join(names)}, in order "
            f"or by name; got {given!r:.80}"
        )

    def _axes(self) -> tuple[Axis, ...]:
        names = list(self.axes)
        boundaries = _per_axis(self.boundary, names, "boundary")
        masses = _per_axis(self.mass, names, "mass")
        return tuple(
            Axis(name, low, high, points, boundaries[a] == "periodic", masses[a])
            for a, (name, (low, high, points)) in enumerate(self.axes.items())
        )
