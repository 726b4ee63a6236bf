"""The correlation functions and `spectrum`, with QuTiP's signatures.

QuTiP writes ⟨A(t)B(t + τ)C(t)⟩, so its A, B and C are qcm's c, a and b.
"""

import math
from typing import Any

import qutip

from qcm.arrays import Array
from qcm.correlations.correlation import operator_flow
from qcm.correlations.flows import OperatorFlow
from qcm.correlations.operands import Operand
from qcm.correlations.spectra import checked_spectrum
from qcm.correlations.table import Request, Settler, correlations, read_delays
from qcm.engine.run import read_times
from qcm.equations.conservation import NotHermitianError
from qcm.equations.operands import as_operator
from qcm.qutip.convert import lindblad_of, single_jump
from qcm.qutip.generators import master_generator
from qcm.qutip.settings import options_from
from qcm.qutip.solve import read_options, with_expressions
from qcm.qutip.steady import common_space, liouvillian_of, superoperator_of
from qcm.stationary import constant
from qcm.stationary.liouvillian import Liouvillian, of_matrix
from qcm.stationary.solver import NotUniqueError, Solution, Watcher
from qcm.stepping.options import DEFAULT_TOL

_CORRELATION_SOLVERS = ("me", "es")
_SPECTRUM_SOLVERS = ("es", "pi", "solve")
_MAPS = ("serial", "parallel", "loky", "mpi")


def spectrum(H: Any, wlist: Any, c_ops: Any, a_op: Any, b_op: Any, solver: str = "es") -> Array:
    """`qutip.spectrum` by `qcm.spectrum`, with an error below 1e-8 of the largest value.

    H is a constant Hamiltonian or Liouvillian. QuTiP's names for `solver` choose nothing.
    """
    _check_name("solver", solver, _SPECTRUM_SOLVERS)
    c_ops = _listed(c_ops)
    common_space({"H": H, **_named(c_ops), "a_op": a_op, "b_op": b_op})
    a, b = as_operator(a_op, "a_op"), as_operator(b_op, "b_op")
    return checked_spectrum(liouvillian_of(H, c_ops, "H"), wlist, a, b, DEFAULT_TOL, None)


def correlation_2op_1t(
    H: Any,
    state0: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    solver: str = "me",
    reverse: bool = False,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
) -> Array:
    """⟨A(τ)B(0)⟩ over the delays, or with `reverse` ⟨A(0)B(τ)⟩. See `correlation_3op_2t`."""
    given = c_ops, a_op, b_op, solver, reverse, args, options
    return correlation_2op_2t(H, state0, None, taulist, *given)[0]


def correlation_2op_2t(
    H: Any,
    state0: Any,
    tlist: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    solver: str = "me",
    reverse: bool = False,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
    *,
    max_t_plus_tau: float | None = None,
    map: str = "serial",
    map_kw: dict[str, Any] | None = None,
) -> Array:
    """⟨A(t + τ)B(t)⟩, or with `reverse` ⟨A(t)B(t + τ)⟩. See `correlation_3op_2t`."""
    _check_name("map", map, _MAPS)
    pair = {"a_op": a_op, "b_op": b_op}
    operators = {**pair, "": None} if reverse else {"": None, **pair}
    return _table(
        H, state0, tlist, taulist, c_ops, operators, solver, args, options, max_t_plus_tau
    )


def correlation_3op_1t(
    H: Any,
    state0: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    c_op: Any,
    solver: str = "me",
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
) -> Array:
    """⟨A(0)B(τ)C(0)⟩ over the delays. See `correlation_3op_2t`."""
    given = c_ops, a_op, b_op, c_op, solver, args, options
    return correlation_3op_2t(H, state0, None, taulist, *given)[0]


def correlation_3op_2t(
    H: Any,
    state0: Any,
    tlist: Any,
    taulist: Any,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    c_op: Any,
    solver: str = "me",
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
    *,
    max_t_plus_tau: float | None = None,
    map: str = "serial",
    map_kw: dict[str, Any] | None = None,
) -> Array:
    """⟨A(t)B(t + τ)C(t)⟩ as QuTiP gives it, in an array of shape (tlist, taulist).

    Args:
        H, c_ops, args, options: as for `mesolve`. The tolerance is that of `qcm.correlation`.
        state0: a ket or a density matrix at the first of the times. None is the steady state.
        tlist: the times t, rising. None stands for [0].
        taulist: the delays τ ≥ 0.
        a_op, b_op, c_op: operators, which may be QobjEvos.
        max_t_plus_tau: entries with a later t + τ are zero.
        solver, map, map_kw: QuTiP's names are accepted, and choose nothing.
    """
    _check_name("map", map, _MAPS)
    operators = {"a_op": a_op, "b_op": b_op, "c_op": c_op}
    return _table(
        H, state0, tlist, taulist, c_ops, operators, solver, args, options, max_t_plus_tau
    )


def _table(
    H: Any,
    state0: Any,
    tlist: Any,
    taulist: Any,
    c_ops: Any,
    operators: dict[str, Any],  # in QuTiP's order, by the names that the user knows
    solver: str,
    args: dict[str, Any] | None,
    options: dict[str, Any] | None,
    latest: float | None,
) -> Array:
    _check_name("solver", solver, _CORRELATION_SOLVERS)
    chosen = read_options({k: v for k, v in (options or {}).items() if k != "matrix_form"})
    times, delays = read_times([0.0] if tlist is None else tlist), read_delays(taulist, "taulist")
    t0, args = times.item(0), args or {}
    H, *c_ops = (qutip.QobjEvo(with_expressions(x, args), args) for x in (H, *_listed(c_ops)))
    now = H(t0), [c_op(t0) for c_op in c_ops]
    dims = common_space({"H": now[0], **_named(now[1])})
    c, a, b = (_operand(value, name, dims, args, t0) for name, value in operators.items())
    request = Request(times, delays, a, b, c, math.inf if latest is None else latest)

    start: Array | Settler
    if state0 is None:
        if not all(each.isconstant for each in (H, *c_ops)):
            raise ValueError(
                "state0: None stands for the steady state, which needs a constant H and c_ops; "
                "for a periodic drive, use qcm.correlation with period"
            )
        start = _settler(liouvillian_of(*now, "H"))
    else:
        start = _initial_state(state0, dims)
    rest = start, request, options_from(chosen), True if chosen["progress_bar"] else None
    try:
        return correlations(_flow(H, c_ops, hermitian=True), *rest)
    except NotHermitianError:
        return correlations(_flow(H, c_ops, hermitian=False), *rest)


def _check_name(argument: str, name: str, known: tuple[str, ...]) -> None:
    if name not in known:
        raise ValueError(f"{argument}: expected one of {', '.join(known)}; got {name!r:.80}")


def _listed(c_ops: Any) -> list[Any]:
    return [] if c_ops is None else list(c_ops) if isinstance(c_ops, list | tuple) else [c_ops]


def _named(c_ops: list[Any]) -> dict[str, Any]:
    return {f"c_ops[{k}]": c_op for k, c_op in enumerate(c_ops)}


def _settler(liouvillian: Liouvillian) -> Settler:
    def settle(tol: float, watch: Watcher) -> Solution:
        try:
            return constant.solve(liouvillian, None, tol, watch)
        except NotUniqueError as refusal:
            raise ValueError(
                f"state0: {refusal.finding}. Choose one, as steadystate(H, c_ops, rho=start)"
            ) from None

    return settle


def _initial_state(state0: Any, dims: list[int]) -> Array:
    rho = state0.proj() if isinstance(state0, qutip.Qobj) and state0.isket else state0
    if not (isinstance(rho, qutip.Qobj) and rho.dims == [dims, dims]):
        raise ValueError(f"state0: expected a ket or a density matrix with the dims {dims}")
    return rho.full()


def _operand(value: Any, name: str, dims: list[int], args: dict[str, Any], t0: float) -> Operand:
    if value is None or (isinstance(value, int) and value == 1):
        value = qutip.qeye(dims)
    if not isinstance(value, qutip.Qobj | qutip.QobjEvo):
        value = qutip.QobjEvo(with_expressions(value, args), args)
    if value.dims != [dims, dims]:
        raise ValueError(f"{name}: expected dims {[dims, dims]} like H, got {value.dims}")
    if isinstance(value, qutip.Qobj):
        return as_operator(value, name)
    return (
        as_operator(value(t0), name) if value.isconstant else lambda t: as_operator(value(t), name)
    )


def _flow(H: Any, c_ops: list[Any], hermitian: bool) -> OperatorFlow:
    jumps = [single_jump(c_op) for c_op in c_ops]
    if not H.issuper and all(jump is not None for jump in jumps):
        return operator_flow(lindblad_of(H, jumps, hermitian))
    liouvillian = None
    if all(each.isconstant for each in (H, *c_ops)):
        liouvillian = of_matrix(superoperator_of(H(0), [c(0) for c in c_ops]), stacked_columns=True)
    return OperatorFlow(master_generator(H, c_ops, hermitian), liouvillian)
