"""`mesolve`, with QuTiP's signature and QuTiP's result."""

import math
import time
from typing import Any

import numpy as np
import qutip

from qcm.alerts import DriftWarning, warn
from qcm.archive.record import Batch
from qcm.engine.run import Run, read_times
from qcm.equations.density import fault_of, traces_with
from qcm.equations.operands import as_operator
from qcm.equations.spaces import refuse_backward
from qcm.models.lindblad import Liouville
from qcm.qutip.convert import lindblad_of, single_jump
from qcm.qutip.generators import master_generator
from qcm.qutip.results import Outputs, Reading, fill, typed_as_by_qutip
from qcm.qutip.settings import options_from
from qcm.qutip.solve import read_options, sesolve, with_expressions, with_qutips_positions
from qcm.stepping.options import DEFAULT_TOL

_UNIT = 1e-12  # QuTiP renormalises only a state whose trace starts this close to 1


@with_qutips_positions
def mesolve(
    H: Any,
    rho0: Any,
    tlist: Any,
    c_ops: Any = None,
    *,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
) -> Any:
    """`qutip.mesolve` on qcm's engine; it returns a `qutip.Result`.

    Args:
        H: a Hamiltonian or a Liouvillian, in any form that QobjEvo takes.
        rho0: a ket, a density matrix, an operator-ket or a superoperator. Any other operator is
            evolved with a warning. A ket under a Hamiltonian alone goes to `sesolve`.
        tlist: the output times, rising, with the start first.
        c_ops: a collapse operator or a superoperator, or a list of them, in the same forms as H.
        e_ops, args, options: as for `sesolve`. The option "matrix_form" is accepted; qcm takes
            that form by itself wherever it can.
    """
    started, args = time.perf_counter(), args or {}
    given = {name: value for name, value in (options or {}).items() if name != "matrix_form"}
    if not isinstance(rho0, qutip.Qobj):
        raise ValueError(f"rho0: expected a Qobj, got {type(rho0).__name__}")
    c_ops = [] if c_ops is None else c_ops if isinstance(c_ops, list | tuple) else [c_ops]
    is_closed = rho0.isket and not c_ops

    def evolving(operator: Any, compress: bool) -> Any:
        if isinstance(operator, qutip.Qobj):
            return operator
        return qutip.QobjEvo(with_expressions(operator, args), args, tlist=tlist, compress=compress)

    if not (is_closed and _is_plainly_an_operator(H)):
        H = evolving(H, False)
        is_closed = is_closed and not H.issuper
    if is_closed:
        return sesolve(H, rho0, tlist, e_ops=e_ops, args=args, options=given)
    options, c_ops = read_options(given), [evolving(c_op, True) for c_op in c_ops]
    result = qutip.solver.Result(e_ops, options, solver="mesolve", stats={})
    result.stats.update({"num_collapse": len(c_ops), "init time": time.perf_counter() - started})
    _solve(H, c_ops, rho0.proj() if rho0.isket else rho0, tlist, options, result)
    return result


def _is_plainly_an_operator(H: Any) -> bool:
    """Telling by a QobjEvo takes longer than a short run."""
    while isinstance(H, list) and H:
        H = H[0]
    return isinstance(H, qutip.Qobj | qutip.QobjEvo) and not H.issuper


def _check_spaces(H: Any, operands: dict[str, Any]) -> None:
    def space(operand: Any) -> Any:
        rows = operand.dims[0]
        return rows[0] if isinstance(rows[0], list) else rows

    for name, operand in {"H": H, **operands}.items():
        if operand is not H and operand._dims is H._dims:
            continue
        is_state = name == "rho0" and operand.isoperket
        if not is_state and operand.dims[0] != operand.dims[1]:
            raise ValueError(f"{name}: expected an operator on one space, got dims {operand.dims}")
        if space(operand) != space(H):
            raise ValueError(f"{name}: expected dims {space(H)} like H, got {space(operand)}")


def _solve(
    H: Any, c_ops: list[Any], rho0: Any, tlist: Any, options: dict[str, Any], result: Any
) -> None:
    is_matrix = not (rho0.issuper or rho0.isoperket)
    in_bulk = {
        key: e_op.op
        for key, e_op in result.e_ops.items()
        if is_matrix and isinstance(e_op.op, qutip.Qobj) and e_op.op.isoper
    }
    named = {f"c_ops[{k}]": c_op for k, c_op in enumerate(c_ops)}
    _check_spaces(H, {"rho0": rho0, **named, **{f"e_ops[{k!r}]": o for k, o in in_bulk.items()}})
    times, settings, first = read_times(tlist), options_from(options), rho0.full()
    refuse_backward(times[0], times[-1])
    if fault := is_matrix and fault_of(first):
        warn(f"rho0 is no density matrix, for {fault}; it is evolved as it is", UserWarning)
    jumps = [single_jump(c_op) for c_op in c_ops]
    is_lindblad = not H.issuper and all(jump is not None for jump in jumps)
    is_stacked = is_matrix and bool(fault or not is_lindblad)

    def start(hermitian: bool) -> Run:
        state = first.ravel("F") if is_stacked else first
        if not is_lindblad:
            return Run(master_generator(H, c_ops, hermitian), state, times, settings)
        model = lindblad_of(H, jumps, hermitian)
        is_rho = is_matrix and not fault
        return Run(model if is_rho else Liouville(lindblad=model), state, times, settings)

    measures = {key: traces_with(as_operator(o, f"e_ops[{key!r}]")) for key, o in in_bulk.items()}
    has_unit_trace, lost = is_matrix and abs(first.trace() - 1) < _UNIT, 0.0

    def read(batch: Batch) -> Reading:
        nonlocal lost
        states = batch.states.reshape(len(batch.times), *first.shape)
        states = np.ascontiguousarray(states.mT) if is_stacked else states
        traces = np.trace(states, axis1=1, axis2=2) if has_unit_trace else np.ones(len(states))
        lost = max(lost, np.abs(traces - 1).max())
        norms = traces if options["normalize_output"] and has_unit_trace else None
        expect = {}
        for key, measure in measures.items():
            values = measure(states.reshape(len(states), -1)) / (1 if norms is None else norms)
            expect[key] = typed_as_by_qutip(values, in_bulk[key].isherm and rho0.isherm)
        return Reading(states, norms, expect)

    # QuTiP too takes for granted that a Liouvillian keeps ρ Hermitian.
    isherm = True if is_matrix and rho0.isherm else None
    fill(result, Outputs(start), read, options, dims=rho0._dims, isherm=isherm)
    # An error of tol in the Frobenius norm can move the trace by √levels times as much.
    explained = math.sqrt(len(first)) * max(settings.tol or 0, DEFAULT_TOL)
    if options["normalize_output"] is None and lost > explained:
        warn(
            f"the trace changed by {lost:.2g}, and unlike QuTiP qcm does not renormalise by "
            'default; say which you want with options={"normalize_output": True or False}',
            DriftWarning,
        )
