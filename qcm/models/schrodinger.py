"""One particle on a line."""

from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator
from scipy import sparse

from qcm.arrays import Array
from qcm.coefficients.base import AnyCoefficient
from qcm.coefficients.fields import Positive, Real, Whole
from qcm.models.grid import Axis
from qcm.models.particle import Absorber, Accuracy, Particle
from qcm.models.profiles import Potential, Profile
from qcm.models.vector_potential import read_component


def _read_vector_potential(value: object) -> Any:
    return None if value is None else read_component(value)


class Schrodinger1D(Particle):
    """iħψ' = ((p − A)²/2m + V + Σ g(x)·f(t))ψ on a uniform grid.

    States are flat unit vectors in the 2-norm; an array of `shape` is accepted too.

    Args:
        x_min, x_max, points: the grid, with both ends; a periodic one omits the right end.
        mass, hbar: in any consistent units.
        potential: V, real: a number, an array on the grid, an expression in x (and t), or a
            function V(x) or V(x, t). With finite differences, `inf` is a wall: ψ = 0 there.
        drives: pairs (g, f), with g(x) in those forms and f a real coefficient. They run much
            faster than the same sum written as V(x, t).
        accuracy: the order of the finite differences: 2, 4, 6 or 8. Or "spectral": Fourier waves
            on a periodic grid, and sines on a Dirichlet one. The default, 2, needs many points.
        boundary: "dirichlet" (ψ = 0 outside the grid) or "periodic".
        absorber: an `Absorber`, which makes the model lossy.
        surfaces: the number k of coupled surfaces, or spin components. V and each g may then be
            Hermitian k × k nested lists of profiles; a single profile acts on every surface.
        vector_potential: A, times the charge: a real profile in x and t, or a coefficient A(t).
    """

    x_min: Real
    x_max: Real
    points: Whole = Field(ge=2)
    mass: Positive = 1.0
    hbar: Positive = 1.0
    potential: Potential = 0.0
    drives: tuple[tuple[Profile, AnyCoefficient], ...] = ()
    accuracy: Accuracy = 2
    boundary: Literal["dirichlet", "periodic"] = "dirichlet"
    absorber: Absorber | None = None
    surfaces: Whole = Field(default=1, ge=1)
    vector_potential: Annotated[Any, PlainValidator(_read_vector_potential)] = None

    @property
    def spacing(self) -> float:
        """The distance dx between two points. The probability density is |ψ|²/dx."""
        return float(self._grid.axes[0].spacing)

    @cached_property
    def x(self) -> Array:
        """The grid, of shape (points,)."""
        return self._grid.axes[0].coordinates

    @property
    def position(self) -> sparse.csr_array:
        """The operator x."""
        return self._grid.position(0)

    @property
    def momentum(self) -> Any:
        """The operator −iħ d/dx, by central differences of order `accuracy`, as a CSR array.

        On a spectral grid it is applied by FFT: an observable, with `@` and `tocsr()`.
        """
        return self._grid.momentum(0, self._walls)

    def gaussian(self, center: float, width: float, momentum: float = 0, surface: int = 0) -> Array:
        """The unit vector ∝ exp(−(x − center)²/4σ² + i·momentum·x/ħ); σ = `width` is Δx.

        It lies on one `surface`, and is 0 in any walls.
        """
        return self._packet([center], [width], [momentum], surface)

    def _vector_potential(self) -> list[Any] | None:
        return None if self.vector_potential is None else [self.vector_potential]

    def _axes(self) -> tuple[Axis, ...]:
        periodic = self.boundary == "periodic"
        return (Axis("x", self.x_min, self.x_max, self.points, periodic, self.mass),)
