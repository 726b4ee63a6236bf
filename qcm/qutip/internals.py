"""All that depends on QuTiP's version, or on what it does not document."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import qutip
from qutip.core.coefficient import str_env
from qutip.core.data.dense import fast_from_numpy
from qutip.solver.integrator import Integrator

from qcm.arrays import Array

STRING_NAMES = frozenset(str_env)  # what a string may use besides t and its arguments
_LINEAR_MAPS = {"spre", "spost", "scommutator", "santicommutator", "trans", "to", "tensor"}
_LINEAR_MAPS |= {"_reverse_partial_tensor"}


def integrator_is_supported() -> bool:
    """Up to 5.3 an integrator is handed its QobjEvo as `system`. Later ones declare a format."""
    is_new = any(name.lower() == "rhs_format" for name in dir(Integrator))
    return (
        qutip.__version__.startswith("5.")
        and hasattr(Integrator, "supports_blackbox")
        and not is_new
    )


def is_matrix_form(system: Any) -> bool:
    """Whether `MESolver` hands over ρ as a matrix, and no superoperator."""
    return hasattr(system, "H_nh")


def as_superoperator(system: Any) -> Any:
    """Return the Liouvillian of a system in the matrix form."""
    jumps = (qutip.sprepost(c_op, c_op.dag()) for c_op in system.c_ops)
    # The factor −i comes as an operator. QuTiP 5.3 would conjugate a number that multiplies the
    # adjoint of a product with a function, such as c†c.
    drift = (-1j * qutip.qeye_like(system.H_nh)) @ system.H_nh
    return sum(jumps, qutip.spre(drift) + qutip.spost(drift.dag()))


def dense_copy(matrix: Array, order: Literal["C", "F"]) -> Any:
    """Return a copy as QuTiP's `Dense`, whose own constructor takes as long as a short step."""
    return fast_from_numpy(np.array(matrix, complex, order=order))


def elements_of(operator: Any) -> list[Any]:
    """Return the terms of a QobjEvo. QuTiP never changes one, but replaces it, as for new args."""
    if has_feedback(operator):
        raise ValueError(
            "an operator takes feedback from the state, which makes the equation non-linear; "
            "qcm solves linear equations only, so use one of QuTiP's own methods"
        )
    return operator._getstate()["elements"]


def parts_of(system: Any, is_matrix_form: bool) -> list[Any]:
    """Return a new list of the elements of an integrator's system, in either form."""
    if is_matrix_form:
        return [part for each in (system.H_nh, *system.c_ops) for part in elements_of(each)]
    return list(elements_of(system))


def has_feedback(operator: Any) -> bool:
    return bool(
        getattr(operator, "_feedback_functions", None)
        or getattr(operator, "_solver_only_feedback", None)
    )


def contents(coefficient: Any) -> tuple[str, tuple[Any, ...]]:
    """The name of a coefficient's class, and its fields, which only pickling gives away."""
    try:
        _, arguments, *state = coefficient.__reduce__()
    except Exception:  # It can still be called.
        return "", ()
    fields = [*arguments, *state]
    flat = (item for field in fields for item in (field if isinstance(field, tuple) else [field]))
    return type(coefficient).__name__, tuple(flat)


class _WithArgs:
    """A function in QuTiP's older style f(t, args), as a function of t."""

    def __init__(self, function: Callable[..., Any], args: dict[str, Any]) -> None:
        self.function, self.args = function, args

    def __call__(self, t: float) -> Any:
        return self.function(t, self.args)


def bound(function: Callable[..., Any], args: dict[str, Any], pythonic: bool) -> Callable[..., Any]:
    """Return a function of t alone that calls the user's as QuTiP does, and can be traced."""
    if not pythonic:
        return _WithArgs(function, args)
    return partial(function, **args) if args else function


class Element(NamedTuple):
    """A term of a QobjEvo. It has a `qobj`, a `function` or `factors`, unless it is unknown."""

    qobj: Any = None
    coefficient: Any = None  # of the Qobj, unless that is constant
    function: Callable[..., Any] | None = None
    factors: tuple["Element", ...] = ()  # Their product is transformed, and then scaled.
    transforms: tuple[Callable[..., Any], ...] = ()
    scale: complex = 1.0


def is_function(element: Any) -> bool:
    return type(element).__name__ not in ("_ConstantElement", "_EvoElement")


def read_element(element: Any) -> Element:
    if not is_function(element):
        return Element(element.qobj(0), getattr(element, "_coefficient", None))
    name, fields = contents(element)
    match name, fields[3:]:  # The first three say how to unpickle it.
        case "_FuncElement", (dict(args), _, _, bool(pythonic), function, *_) if callable(function):
            return Element(function=bound(function, args, pythonic))
        case "_MapElement", (base, complex() as scale, _, list(maps)):
            return Element(factors=(read_element(base),), transforms=tuple(maps), scale=scale)
        case "_ProdElement", (bool(), _, left, right, list(maps)):
            return Element(factors=tuple(map(read_element, (left, right))), transforms=tuple(maps))
    return Element()


def conjugates(transform: Callable[..., Any]) -> bool | None:
    """Whether a map of QuTiP's is antilinear or linear; None if it is not known to be either."""
    function = getattr(transform, "func", transform)
    if function in (qutip.Qobj.dag, qutip.Qobj.conj):
        return True
    name = getattr(function, "__name__", type(function).__name__)
    is_qutips = getattr(function, "__module__", "").startswith("qutip.core.")
    return False if is_qutips and name in _LINEAR_MAPS else None


def compiles_strings() -> bool:
    return bool(qutip.settings.compile["use_cython"])


def positional_extras(solver: str, count: int) -> list[str]:
    """What a solver takes by position after the first `count`: up to 5.2, e_ops, args, options."""
    parameters = list(inspect.signature(getattr(qutip, solver)).parameters.values())[count:]
    return [p.name.lstrip("_") for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]


def same_space(a: Any, b: Any) -> bool:
    """Of the rows. `dims` would not tell one restriction of the excitations from another."""
    return bool(a._dims[0] == b._dims[0])


def set_final_state(result: Any, state: Any) -> None:
    """`Result.add` would set it too, but would evaluate the e_ops again."""
    result._final_state = state


def set_state_sums(
    result: Any, deterministic: bool, states: list[Any] | None, final_state: Any
) -> None:
    """Give an `McResult` the weighted sums of projectors, which it would form one at a time."""
    if sums := result._sum_det if deterministic else result._sum_rel:
        sums.sum_states, sums.sum_final_state = states, final_state
