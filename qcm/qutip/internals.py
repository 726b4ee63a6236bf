"""All that depends on QuTiP's version, or on what it does not document."""

import inspect
from typing import Any

import qutip
from qutip.core.coefficient import str_env
from qutip.solver.integrator import Integrator

STRING_NAMES = frozenset(str_env)  # what a string may use besides t and its arguments


def integrator_is_supported() -> bool:
    """Up to 5.3 an integrator is handed its QobjEvo as `system`. Later ones declare a format."""
    is_new = any(name.lower() == "rhs_format" for name in dir(Integrator))
    return (
        qutip.__version__.startswith("5.")
        and hasattr(Integrator, "supports_blackbox")
        and not is_new
    )


def hamiltonian_of(integrator: Any) -> Any:
    """The integrator's system is −iH. New `args` replace its parts, so it is read each time."""
    return 1j * integrator.system


def is_matrix_form(system: Any) -> bool:
    """Whether `MESolver` hands over ρ as a matrix, and no superoperator."""
    return hasattr(system, "H_nh")


def liouvillian_of(integrator: Any) -> Any | None:
    """The superoperator of `MESolver`; None for `SESolver`."""
    system = integrator.system
    if not is_matrix_form(system):
        return system if system.issuper else None
    jumps = (qutip.sprepost(c_op, c_op.dag()) for c_op in system.c_ops)
    return sum(jumps, 1j * (qutip.spost(system.H_nh.dag()) - qutip.spre(system.H_nh)))


def has_feedback(operator: Any) -> bool:
    names = ("_feedback_functions", "_solver_only_feedback")
    return any(getattr(operator, name, None) for name in names)


def contents(coefficient: Any) -> tuple[str, tuple[Any, ...]]:
    """The name of a coefficient's class, and its fields, which only pickling gives away."""
    try:
        _, arguments, *state = coefficient.__reduce__()
    except Exception:  # It can still be called.
        return "", ()
    fields = [*arguments, *state]
    flat = (item for field in fields for item in (field if isinstance(field, tuple) else [field]))
    return type(coefficient).__name__, tuple(flat)


def operator_function(operator: Any, index: int) -> Any:
    """t → Qobj, for a term that is a function. `to_list` would lose the style of its signature."""
    return qutip.QobjEvo(operator._getstate()["elements"][index]).__call__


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
