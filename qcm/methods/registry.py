"""All the methods: by name, and as the candidates that `auto` chooses among."""

from collections.abc import Iterator
from importlib import import_module

from qcm.equations.equation import Equation
from qcm.equations.open_system import OpenSystem
from qcm.methods.base import Candidate, ExactMethod, Family, Method, Situation
from qcm.methods.explicit import DormandPrince
from qcm.methods.rational import of_scheme
from qcm.schemes.quadrature import Quadrature
from qcm.schemes.scheme import Scheme

# Each of these files has a `FAMILY`. Exact methods are tried in this order, until one works.
_FILES = (
    "rational",
    "magnus",
    "exponential",
    "runge_kutta",
    "explicit",
    "splitting",
    "diagonalisation",
    "squaring",
)
FAMILIES: list[Family] = [import_module(f"qcm.methods.{name}").FAMILY for name in _FILES]

_NAMED = {name: build for family in FAMILIES for name, build in family.named.items()}
NAMES = tuple(_NAMED)
FIXED_STEP_METHOD = "cay13_6"


def method_for(choice: str | Scheme) -> Method:
    return _NAMED[choice]() if isinstance(choice, str) else of_scheme(choice)


def adapted(equation: Equation, choice: str | Scheme, quadrature: Quadrature | None) -> Equation:
    """Return the equation in the form that the user's choice needs, or refuse that choice."""
    if choice != "auto":
        return method_for(choice).adapt(equation)
    if quadrature is not None and isinstance(equation, OpenSystem):
        raise ValueError("quadrature: with a Lindblad model, it needs a named method")
    return equation


def for_fixed_steps(equation: Equation, choice: str | Scheme) -> Method:
    if choice != "auto":
        return method_for(choice)
    if isinstance(equation, OpenSystem):
        return DormandPrince()
    return method_for("split6" if equation.is_spectral else FIXED_STEP_METHOD)


def candidates(choice: str | Scheme, situation: Situation) -> list[Candidate]:
    """Return those for a run. The first is the one whose step the others' ratios refer to."""
    if choice != "auto":
        return [Candidate(method_for(choice))]
    proposed = (each for f in FAMILIES if f.propose for each in f.propose(situation))
    return sorted(proposed, key=lambda candidate: candidate.ratio != 1)


def exact_methods(accuracy: float) -> Iterator[ExactMethod]:
    return (family.exact(accuracy) for family in FAMILIES if family.exact)
