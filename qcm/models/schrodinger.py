"""One particle on a line, by finite differences."""

import inspect
from collections.abc import Callable
from functools import cached_property, partial
from math import factorial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainValidator, field_validator
from scipy import sparse

from qcm.arrays import Array, numbers, real_number, require_memory
from qcm.coefficients.base import AnyCoefficient, Traits
from qcm.coefficients.fields import Positive, Real, Whole
from qcm.coefficients.formula import Formula
from qcm.coefficients.vectorise import Vectorised, on_mesh
from qcm.frozen import Frozen
from qcm.models.base import QuantumModel
from qcm.models.poles import checked_once, warn_of_poles
from qcm.models.system import System
from qcm.models.terms import ONE, Term, Varying


def _read_profile(value: Any) -> Any:
    if isinstance(value, str) or callable(value):
        return value
    values = numbers(value, "values on the grid", real=True)
    return values if values.ndim else float(values)


Profile = Annotated[Any, PlainValidator(_read_profile)]


class Absorber(Frozen):
    """Adds −i·strength·(depth/width)² to H within `width` of each end of the grid.

    Args:
        width: a length, at most half of the grid's.
        strength: an energy.
    """

    width: Positive
    strength: Positive
    _positional = True


class Schrodinger1D(QuantumModel):
    """iħψ' = (p²/2m + V + Σ g(x)·f(t))ψ on a uniform grid. States are unit vectors in the 2-norm.

    Args:
        x_min, x_max, points: the grid, with both ends; a periodic one omits the right end.
        mass, hbar: in any consistent units.
        potential: V, real: a number, an array on the grid, an expression in x (and t), or a
            function V(x) or V(x, t).
        drives: pairs (g, f), with g(x) in those forms and f a real coefficient. They run much
            faster than the same sum written as V(x, t).
        accuracy: the order of the finite differences: 2, 4, 6 or 8.
        boundary: "dirichlet" (ψ = 0 outside the grid) or "periodic".
        absorber: an `Absorber`, which makes the model lossy.
    """

    x_min: Real
    x_max: Real
    points: Whole = Field(ge=2)
    mass: Positive = 1.0
    hbar: Positive = 1.0
    potential: Profile = 0.0
    drives: tuple[tuple[Profile, AnyCoefficient], ...] = ()
    accuracy: Whole = 2
    boundary: Literal["dirichlet", "periodic"] = "dirichlet"
    absorber: Absorber | None = None

    @field_validator("accuracy")
    @classmethod
    def _check_accuracy(cls, accuracy: int) -> int:
        if accuracy not in (2, 4, 6, 8):
            raise ValueError(f"expected 2, 4, 6 or 8, got {accuracy}")
        return accuracy

    @property
    def dim(self) -> int:
        """The number of components of a state, `points`."""
        return self.points

    @cached_property
    def x(self) -> Array:
        """The grid, of shape (points,)."""
        x = np.linspace(self.x_min, self.x_max, self.points, endpoint=self.boundary != "periodic")
        x.flags.writeable = False
        return x

    @property
    def position(self) -> sparse.csr_array:
        """The operator x."""
        return sparse.diags_array(self.x.copy(), format="csr")

    @property
    def momentum(self) -> sparse.csr_array:
        """The operator −iħ d/dx, by central differences of order `accuracy`."""
        ahead = self._shifts(self._first_derivative())
        return sparse.csr_array(-1j * self.hbar / self._spacing * (ahead - ahead.T))

    def gaussian(self, center: float, width: float, momentum: float = 0) -> Array:
        """The unit vector ∝ exp(−(x − center)²/4σ² + i·momentum·x/ħ); σ = `width` is Δx."""
        if not real_number(width, "width") > 0:
            raise ValueError(f"width: expected a positive number, got {width}")
        envelope = np.exp(-(((self.x - real_number(center, "center")) / (2 * width)) ** 2))
        if not (norm := np.linalg.norm(envelope)):
            raise ValueError(f"a packet at {center} of width {width} vanishes on the grid")
        return envelope / norm * np.exp(1j * real_number(momentum, "momentum") / self.hbar * self.x)

    def _hbar(self) -> float:
        return self.hbar

    def _check(self) -> None:
        length = self.x_max - self.x_min
        if not 0 < length < np.inf:
            raise ValueError(f"expected x_min < x_max, got {self.x_min} and {self.x_max}")
        if self.absorber and self.absorber.width > length / 2:
            raise ValueError(
                f"absorber: expected a width of at most half the grid, {length / 2:g}, "
                f"got {self.absorber.width:g}"
            )
        size = 200.0 * self.points * (self.accuracy + 1 + len(self.drives))
        require_memory(size, f"a grid of {self.points} points", "use fewer points")

    @property
    def _spacing(self) -> np.float64:
        return np.float64(self.x_max - self.x_min) / (self.points - (self.boundary != "periodic"))

    def _first_derivative(self) -> Array:
        """The weights of the neighbours 1, 2, … to the right."""
        m = self.accuracy // 2
        ways = [factorial(m) ** 2 / (factorial(m - k) * factorial(m + k)) for k in range(1, m + 1)]
        return -((-1.0) ** np.arange(1, m + 1)) * ways / np.arange(1, m + 1)

    def _shifts(self, weights: Array) -> sparse.csr_array:
        """Σ weights[k − 1]·ψ(x + k·dx)."""
        distance, row = np.divmod(np.arange(len(weights) * self.points), self.points)
        col = row + distance + 1
        kept = (col < self.points) | (self.boundary == "periodic")
        entries = weights[distance[kept]], (row[kept], col[kept] % self.points)
        return sparse.csr_array(entries, shape=(self.points, self.points))

    def _kinetic(self) -> sparse.csr_array:
        with np.errstate(all="ignore"):
            unit = numbers((self.hbar / self._spacing) ** 2 / (2 * self.mass), "ħ²/2m·dx²")
        weights = 2 * self._first_derivative() / np.arange(1, self.accuracy // 2 + 1)
        ahead = self._shifts(weights)
        stencil = 2 * weights.sum() * sparse.eye_array(self.points) - ahead - ahead.T
        return sparse.csr_array(float(unit) * stencil)

    def _profile(self, profile: Any, label: str, timed: bool) -> Array | Varying:
        """Its values on the grid; if it depends on time, a term that gives them."""

        def on_grid(values: Any) -> Array:
            values = numbers(values, label, real=True)
            if values.shape not in ((), self.x.shape):
                raise ValueError(f"{label}: expected shape {self.x.shape}, got {values.shape}")
            return values + np.zeros(self.points)

        try:
            if isinstance(profile, str):
                formula = Formula(profile, ("x", "t") if timed else ("x",))
                if "t" in formula.used:
                    return Varying(
                        label,
                        lambda t: on_grid(formula(x=self.x, t=np.float64(t))),
                        diagonal=True,
                        many=partial(on_mesh, lambda x, t: formula(x=x, t=t), self.x, False),
                        traits=Traits(real=True, opaque=True, switches=(formula.switches,)),
                    )
                profile = formula(x=self.x)
            elif callable(profile):
                function = Vectorised(profile, "x")
                if timed and _takes_time(profile):
                    many = partial(on_mesh, profile, self.x, True)
                    return Varying(label, lambda t: on_grid(function(self.x, t)), True, many)
                profile = function(self.x)
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
        return on_grid(profile)

    def _terms(self) -> list[Term | Varying]:
        terms: list[Term | Varying] = [Term("the kinetic energy", self._kinetic(), ONE)]
        profiles = [("potential", self.potential, ONE)]
        profiles += [(f"drive {k}", *drive) for k, drive in enumerate(self.drives)]
        for label, profile, coefficient in profiles:
            values = self._profile(profile, label, timed=label == "potential")
            if isinstance(values, Varying):
                terms.append(values)
            else:
                terms.append(Term(label, sparse.diags_array(values, format="csr"), coefficient))
        if self.absorber:
            to_end = np.minimum(self.x - self.x_min, self.x_max - self.x)
            loss = self.absorber.strength * np.maximum(1 - to_end / self.absorber.width, 0) ** 2
            terms.append(Term("the absorber", sparse.diags_array(-1j * loss, format="csr"), ONE))
        return terms

    def _lower(self) -> System:
        terms = self._terms()
        for k, term in enumerate(terms):
            if isinstance(term, Term):
                warn_of_poles(term.matrix.diagonal().real, term.label, self.x)
            else:
                terms[k] = term._replace(function=checked_once(term.function, term.label, self.x))
        return System(terms, self.dim, factor=1 / self.hbar, conserved=not self.absorber)


def _takes_time(function: Callable[..., Any]) -> bool:
    """Whether it has a second parameter that is required, or that is named t."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:2]
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return False
    return any(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or p.name == "t")
        for p in parameters
    )
