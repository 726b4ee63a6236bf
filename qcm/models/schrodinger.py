"""One particle on a line."""

from functools import cached_property
from typing import Any, Literal

from pydantic import Field
from scipy import sparse

from qcm.arrays import Array
from qcm.coefficients.base import AnyCoefficient
from qcm.coefficients.fields import Positive, Real, Whole
from qcm.models.grid import Axis
from qcm.models.particle import Absorber, Accuracy, Particle
from qcm.models.profiles import Potential, Profile


class Schrodinger1D(Particle):
    """iħψ' = (p²/2m + V + Σ g(x)·f(t))ψ on a uniform grid. States are unit vectors in the 2-norm.

    Args:
        x_min, x_max, points: the grid, with both ends; a periodic one omits the right end.
        mass, hbar: in any consistent units.
        potential: V, real: a number, an array on the grid, an expression in x (and t), or a
            function V(x) or V(x, t). With finite differences, `inf` is a wall: ψ = 0 there.
        drives: pairs (g, f), with g(x) in those forms and f a real coefficient. They run much
            faster than the same sum written as V(x, t).
        accuracy: the order of the finite differences: 2, 4, 6 or 8. Or "spectral": Fourier waves
            on a periodic grid, and sines on a Dirichlet one.
        boundary: "dirichlet" (ψ = 0 outside the grid) or "periodic".
        absorber: an `Absorber`, which makes the model lossy.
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

    @property
    def dim(self) -> int:
        """The number of components of a state, `points`."""
        return self.points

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

    def gaussian(self, center: float, width: float, momentum: float = 0) -> Array:
        """The unit vector ∝ exp(−(x − center)²/4σ² + i·momentum·x/ħ); σ = `width` is Δx.

        It is 0 in any walls.
        """
        return self._packet([center], [width], [momentum])

    def _axes(self) -> tuple[Axis, ...]:
        periodic = self.boundary == "periodic"
        return (Axis("x", self.x_min, self.x_max, self.points, periodic, self.mass),)
