"""`sesolve`, with QuTiP's signature and QuTiP's result."""

import time
from collections.abc import Callable
from functools import wraps
from numbers import Number
from typing import Any

import numpy as np
import qutip

from qcm.alerts import DriftWarning, warn
from qcm.archive.record import Batch
from qcm.engine.run import Run
from qcm.equations.terms import ONE
from qcm.linalg.matrices.norms import frobenius
from qcm.methods.registry import NAMES
from qcm.qutip.coefficients import read_string
from qcm.qutip.convert import from_qobjevo, from_terms
from qcm.qutip.internals import compiles_strings, positional_extras, same_space
from qcm.qutip.results import Outputs, Reading, fill, typed_as_by_qutip
from qcm.qutip.settings import DEFAULTS, options_from
from qcm.qutip.strings import same_expression

_SOLVER_OPTIONS = {
    "method": "qcm",
    "store_states": None,
    "store_final_state": False,
    "normalize_output": None,
    "progress_bar": "",
    "progress_kwargs": {"chunk_size": 10},
}


def with_qutips_positions(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lets the keywords come by position wherever the installed QuTiP does."""
    count = function.__code__.co_argcount

    @wraps(function)
    def call(*values: Any, **keywords: Any) -> Any:
        extras = values[count:]
        if extras and len(extras) <= len(names := positional_extras(function.__name__, count)):
            return function(*values[:count], **dict(zip(names, extras, strict=False)), **keywords)
        return function(*values, **keywords)

    return call


@with_qutips_positions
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
            "resolution", "period", and "method" or "scheme" for one of qcm's methods. Any other is
            refused.
    """
    started, options = time.perf_counter(), read_options(options or {})
    if not isinstance(psi0, qutip.Qobj):
        raise ValueError(f"psi0: expected a Qobj, got {type(psi0).__name__}")
    terms = _plain_terms(H, args or {})
    if terms is None:
        terms = qutip.QobjEvo(with_expressions(H, args or {}), args, tlist=tlist, compress=False)
    result = qutip.solver.Result(e_ops, options, solver="sesolve", stats={})
    result.stats["init time"] = time.perf_counter() - started
    _solve(terms, psi0, tlist, options, result)
    return result


def read_options(given: dict[str, Any]) -> dict[str, Any]:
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


def with_expressions(H: Any, args: dict[str, Any]) -> Any:
    """Strings that are plain arithmetic need not wait for QuTiP to compile them."""
    match H:
        case list([qutip.Qobj() as operator, str(text)]):
            return [operator, read_string(text, args)]
        case list():
            return [with_expressions(part, args) for part in H]
    return H


def _plain_terms(H: Any, args: dict[str, Any]) -> list[Any] | None:
    """Operators with arithmetic strings need no QobjEvo, which takes longer than a short run."""
    terms: list[Any] = []
    for part in H if isinstance(H, list) else [H]:
        match part:
            case qutip.Qobj():
                terms.append((part, ONE))
            case list([qutip.Qobj() as operator, str(text)]):
                terms.append((operator, same_expression(text, args, compiles_strings())))
            case _:
                return None
    is_plain = all(f is not None and h.isoper and h._dims == terms[0][0]._dims for h, f in terms)
    has_feedback = not all(isinstance(value, Number) for value in args.values())
    return terms if terms and is_plain and not has_feedback else None


def _warn_of_other_dims(operator: Any, operands: dict[str, Any]) -> None:
    for name, operand in operands.items():
        if not same_space(operator, operand):
            its, theirs = (np.array(x.dims[0]).tolist() for x in (operand, operator))
            warn(
                f"{name} has dims {its} and H has {theirs}: not the same space, "
                "which QuTiP refuses; they are matched index by index",
                UserWarning,
            )


def _solve(terms: Any, psi0: Any, tlist: Any, options: dict[str, Any], result: Any) -> None:
    normalise = options["normalize_output"] and psi0.isket and abs(psi0.norm() - 1) < 1e-12
    in_bulk = {  # The engine's name → QuTiP's key
        f"e_ops[{key!r}]": key
        for key, e_op in result.e_ops.items()
        if psi0.isket and isinstance(e_op.op, qutip.Qobj)
    }
    observables = {name: result.e_ops[key].op for name, key in in_bulk.items()}
    settings = options_from(options)
    model, operator = (
        (from_terms, terms[0][0]) if isinstance(terms, list) else (from_qobjevo, terms)
    )
    outputs = Outputs(
        lambda hermitian: Run(model(terms, hermitian), psi0, tlist, settings, observables)
    )
    _warn_of_other_dims(operator, {"psi0": psi0, **observables})

    def read(batch: Batch) -> Reading:
        states = batch.states.reshape(len(batch.times), *psi0.shape)
        norms = frobenius(states) if normalise else None
        squares = 1.0 if norms is None else norms**2
        expect = {
            key: typed_as_by_qutip(batch.expect[name] / squares, observables[name].isherm)
            for name, key in in_bulk.items()
        }
        return Reading(states, norms, expect)

    fill(result, outputs, read, options, dims=psi0._dims)
    is_lossy = not outputs.run.stepper.model._system.conserved
    if is_lossy and psi0.isket and options["normalize_output"] is None:
        warn(
            "H is not Hermitian, and unlike QuTiP qcm does not renormalise by default; "
            'say which you want with options={"normalize_output": True or False}',
            DriftWarning,
        )
