"""`sesolve`, with QuTiP's signature and QuTiP's result."""

from typing import Any

import numpy as np
import qutip

from qcm.alerts import DriftWarning, warn
from qcm.archive.record import Batch
from qcm.engine.run import Run
from qcm.linalg.norms import frobenius
from qcm.methods.names import NAMES
from qcm.models.conservation import NotHermitianError
from qcm.qutip.coefficients import expression
from qcm.qutip.convert import from_qobjevo
from qcm.qutip.internals import set_final_state
from qcm.qutip.settings import DEFAULTS, options_from

_SOLVER_OPTIONS = {
    "method": "qcm",
    "store_states": None,
    "store_final_state": False,
    "normalize_output": None,
    "progress_bar": "",
    "progress_kwargs": {"chunk_size": 10},
}


def sesolve(
    H: Any,
    psi0: Any,
    tlist: Any,
    *,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
) -> Any:
    """`qutip.sesolve` on qcm's engine; it returns a `qutip.Result`.

    Args:
        H: a Qobj, a QobjEvo, or anything that QobjEvo takes. It may be non-Hermitian.
        psi0: a ket, or an operator.
        tlist: the output times, with the start first.
        e_ops: an operator or a function (t, state), or a list or dict of them.
        args: the parameters of H.
        options: "atol" and "rtol" (the larger of those given bounds the global error; 1e-8 if
            neither is), "max_step", "nsteps", "store_states", "store_final_state",
            "normalize_output" (off by default), "progress_bar", "progress_kwargs", "breakpoints",
            and "method" or "scheme" for one of qcm's methods. Any other is refused.
    """
    options = _read_options(options or {})
    if not isinstance(psi0, qutip.Qobj):
        raise ValueError(f"psi0: expected a Qobj, got {type(psi0).__name__}")
    operator = qutip.QobjEvo(_with_expressions(H, args or {}), args, tlist=tlist, compress=False)
    try:
        return _solve(from_qobjevo(operator), psi0, tlist, e_ops, options)
    except NotHermitianError:
        return _solve(from_qobjevo(operator, hermitian=False), psi0, tlist, e_ops, options)


def _read_options(given: dict[str, Any]) -> dict[str, Any]:
    known = {**_SOLVER_OPTIONS, **DEFAULTS}
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"options: qcm cannot honour {unknown}; it knows {', '.join(known)}")
    options = known | {name: value for name, value in given.items() if value is not None}
    if options["method"] in ("auto", *NAMES):
        options["scheme"] = options["method"]
    elif options["method"] != "qcm":
        raise ValueError(
            f"options: qcm cannot honour method={options['method']!r}; "
            f"leave it out, or name one of {', '.join(NAMES)}"
        )
    return options


def _with_expressions(H: Any, args: dict[str, Any]) -> Any:
    """Strings that are plain arithmetic need not wait for QuTiP to compile them."""
    match H:
        case list([qutip.Qobj() as operator, str(text)]):
            return [operator, expression(text, args) or text]
        case list():
            return [_with_expressions(part, args) for part in H]
    return H


def _solve(model: Any, psi0: Any, tlist: Any, e_ops: Any, options: dict[str, Any]) -> Any:
    result = qutip.solver.Result(e_ops, options, solver="sesolve", stats={})
    normalise = options["normalize_output"] and psi0.isket and abs(psi0.norm() - 1) < 1e-12
    in_bulk = {  # The engine's name → QuTiP's key
        f"e_ops[{key!r}]": key
        for key, e_op in result.e_ops.items()
        if psi0.isket and isinstance(e_op.op, qutip.Qobj)
    }
    singly = {key: e_op for key, e_op in result.e_ops.items() if key not in in_bulk.values()}
    observables = {name: result.e_ops[key].op for name, key in in_bulk.items()}
    run = Run(model, psi0, tlist, options_from(options), observables)
    keep = not result.e_ops if options["store_states"] is None else options["store_states"]
    bar = qutip.ui.progress_bars[options["progress_bar"]](
        len(run.times), **options["progress_kwargs"]
    )

    def add(batch: Batch) -> None:
        states = batch.states.reshape(len(batch.times), *psi0.shape)
        norms = frobenius(states) if normalise else np.ones(len(states))
        for name, key in in_bulk.items():
            result.e_data[key].extend((batch.expect[name] / norms**2).tolist())
        for t, state, norm in zip(batch.times.tolist(), states, norms, strict=True):
            is_last = len(result.times) + 1 == len(run.times)
            if keep or singly or (is_last and options["store_final_state"]):
                qobj = qutip.Qobj(state / norm, dims=psi0._dims, copy=False)
                for key, e_op in singly.items():
                    result.e_data[key].append(e_op(t, qobj))
                if keep:
                    result.states.append(qobj)
                elif is_last and options["store_final_state"]:
                    set_final_state(result, qobj)
            result.times.append(t)
            bar.update()

    for batch in filter(None, run.watched()):
        add(batch)
    bar.finished()
    if not model.hermitian and psi0.isket and options["normalize_output"] is None:
        warn(
            "H is not Hermitian, and unlike QuTiP qcm does not renormalise by default; "
            'say which you want with options={"normalize_output": True or False}',
            DriftWarning,
        )
    summary = run.summary()
    result.stats.update(summary["stats"], error_estimate=summary["error_estimate"])
    result.stats["run time"] = result.stats.pop("seconds")
    return result
