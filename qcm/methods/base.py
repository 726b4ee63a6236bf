"""What a method is, and all that step control may ask of one.

A method takes a step of size h under x' = −iH(t)x. It sees H through the Taylor coefficients of an
interpolating polynomial about the middle of the step, which Blanes, Casas and Iserles call α₁, α₂,
…. Since H = Σ gⱼ(t)·Hⱼ, each α is a combination of the same operators, and is given by its weights.

A method is immutable, so one instance serves every run and every thread. What it works out during
a run, such as an eigenbasis, it keeps in `family.workspace`, which ends with the run.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from qcm.arrays import Array
from qcm.equations.equation import Equation
from qcm.equations.open_system import OpenSystem
from qcm.equations.system import System
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.series.expansion import ROUNDING
from qcm.methods.evidence import Estimate, Evidence, Setting, Snapshot, richardson

# How the error of some steps is judged: by taking them again in pairs, by a formula of lower order
# within the method, or not at all, because the steps are exact or their size was given.
Check = Literal["paired", "embedded", "exact", "none"]

_FORMED_UP_TO = 4096  # points of a spectral grid: each solve with its matrix then takes a second
_SUPEROPERATOR_UP_TO = 300  # levels of an open system, likewise
# Nanoseconds to sample H in a step: for each weight; or for a function H, and each of its entries.
_WEIGHT_COST, _FUNCTION_COST, _ENTRY_COST = 30, 4e5, 100


class Mode(NamedTuple):
    """How far a run may depart from the method as it is defined."""

    centred: bool = False  # whether to subtract the state's energy, and restore its phase exactly
    cut: float = ROUNDING  # the size of the terms at which a series for an exponential ends


class Stepped(NamedTuple):
    """What some steps have given."""

    frames: Array  # (stops, columns, dim)
    solver: str  # what did the work, for `stats`
    error: float = 0.0  # the norm of the error, if the method estimates that as it goes


class Local(NamedTuple):
    """The conditions where the next window of steps is to start."""

    snapshot: Snapshot
    x: Array
    spacing: float  # the longest step that the outputs and jumps leave room for
    tol: float


class Method(ABC):
    """Subclasses are frozen dataclasses. They need only `cost` and `run`; the rest has defaults."""

    name: str
    order: int
    alphas: int  # how many of the α's it uses
    maps: int  # the solves, exponentials or products with H in one step

    check: Check = "paired"
    damps = False  # whether a step tends to 0, and not to ±1, for a level that decays very fast
    follows_norm = False  # whether the work in a unit of time goes with ‖H‖, however long the step
    is_explicit = False  # whether a step beyond `stable_step` makes the state blow up

    @abstractmethod
    def cost(self, snapshot: Snapshot, step: float) -> float:
        """Return about how many nanoseconds one step takes. Only the ratios to others matter."""

    @abstractmethod
    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Stepped:
        """Take steps of these `sizes` from x, and return the states after `stops` of them.

        `rates` is (α's, operators, steps): H(t + sh) ≈ Σₖ sᵏ·Σⱼ rates[k, j, n]·Hⱼ in step n, whose
        middle is t. If a step fails, this raises a `SingularMapError` with its number.
        """

    def adapt(self, equation: Equation) -> Equation:
        """Return the equation in the form that this method needs when a user names it, or refuse.

        Most methods need H as a matrix, which spectral grids and open systems do not otherwise
        form.
        """
        if isinstance(equation, OpenSystem) and equation.levels > _SUPEROPERATOR_UP_TO:
            raise ValueError(
                f"method: {self.name} needs the superoperator of a Lindblad model, which is formed "
                f'up to {_SUPEROPERATOR_UP_TO} levels, and this has {equation.levels}; use "auto"'
            )
        if not (isinstance(equation, System) and equation.is_spectral):
            return equation
        if equation.dim > _FORMED_UP_TO:
            raise ValueError(
                f"method: {self.name} needs the matrix of a spectral grid, "
                f"which is formed up to {_FORMED_UP_TO} points, and this has {equation.dim}; "
                'use "auto", "split4" or "split6", or finite differences'
            )
        return equation.formed

    # The limits on the step, and its price.

    def stable_step(self, snapshot: Snapshot) -> float:
        """Return the longest step at which the method is stable, in its coarse run too."""
        return math.inf

    def offer(self, local: Local, step: float) -> tuple[float, float]:
        """Return the step that it would take where accuracy allows `step`, and the cost of one."""
        return step, self.full_cost(local.snapshot, min(step, local.spacing))

    def full_cost(self, snapshot: Snapshot, step: float) -> float:
        """Return `cost`, with that of sampling H."""
        operators, cost = snapshot.family.operators, self.cost(snapshot, step)
        if snapshot.has_function:
            return cost + _FUNCTION_COST + _ENTRY_COST * len(operators.row)
        return cost + _WEIGHT_COST * self.alphas * (1 + operators.count)

    # The error of a window of steps.

    @property
    def richardson(self) -> float:
        """The error of the fine run over its difference to the coarse one, if it goes as hᵖ."""
        return richardson(1.0, self.order)

    def resolved_phase(self, steps: int) -> float:
        """Return the h·E above which so many steps lose the phase of a level of energy E."""
        return math.inf

    def energies(self, family: Exponentials, x: Array) -> Array:
        """Return the energy of x in each operator, about which its levels are counted."""
        return family.energies(x, None)

    def needs_probe(self, setting: Setting) -> bool:
        """Return whether `estimate` needs the state at the time of the setting's snapshot."""
        return False

    def estimate(self, setting: Setting, evidence: Evidence) -> Estimate:
        """Return the error of the fine run. The default is Richardson's estimate."""
        truncation = self.richardson * evidence.size
        return Estimate(truncation, 0.0, setting.series_roundings(evidence.end, self.maps))

    # Gradients.

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        """Apply the adjoint of `run`, and return it with the derivatives by the `rates`."""
        raise ValueError(f"method: {self.name} has no gradient")

    def can_undo(self, family: Exponentials, mode: Mode) -> bool:
        """Return whether `pull_back` undoes unitary steps in place, and so stores no states."""
        return False

    def promoted(self) -> "Method | None":
        """Return the method of the next order, for a gradient that needs more accuracy."""
        return None


class ExactMethod(Method):
    """A method for a constant H, which after some preparation takes any step at the same cost."""

    order, alphas, maps = 16, 1, 1
    check: Check = "exact"

    @abstractmethod
    def setup_cost(self, snapshot: Snapshot, values: int, visits: int) -> float:
        """Return the nanoseconds to prepare for an H that takes so many values, so many times."""


class Candidate(NamedTuple):
    """A method that `auto` may choose."""

    method: Method
    ratio: float = 1.0  # a first guess of its step, over that of the usual method of order 6
    most_loss: float = math.inf  # the largest h·Γ that it may take, for the rate of decay Γ
    is_typical: bool = True  # whether a step that it lets grow is a guide to those of the others


class Situation(NamedTuple):
    """What is known of a run when its candidates are chosen."""

    equation: Equation
    tol: float
    is_constant: bool  # whether the candidates are for stretches in which H is constant
    snapshot: Snapshot
    sizes: Array  # the largest norm of each term of H
    duration: float

    @property
    def is_open(self) -> bool:
        """Whether the methods for a Lindblad equation apply. A formed one is like any lossy H."""
        return self.equation.is_matrix_free

    def ratio(self, order: int, constant: float, reference: int = 6) -> float:
        """Guess a ratio of steps, which go as tol^(1/order). `constant` is seen on benchmarks."""
        return constant * self.tol ** (1 / order - 1 / reference)


class Family(NamedTuple):
    """The methods of one file, which `registry` collects. It is no `family` of operators."""

    named: Mapping[str, Callable[[], Method]] = {}  # the methods that users can ask for
    # The candidates for `auto`.
    propose: Callable[[Situation], list[Candidate]] | None = None
    # More candidates, which are costly to look for. This also gets the nanoseconds that the run is
    # expected to take and its present step, and returns None if it is to be asked again later.
    discover: Callable[[Situation, float, float], list[Candidate] | None] | None = None
    # From the accuracy to which values of H must be told apart, to a method for a constant H.
    exact: Callable[[float], ExactMethod] | None = None
