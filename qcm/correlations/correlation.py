"""`correlation`: the checks of its input, and the choice of what moves."""

from dataclasses import replace
from typing import Any

from scipy import sparse

from qcm.arrays import Array
from qcm.correlations.flows import Flow, KetFlow, OperatorFlow
from qcm.correlations.operands import read_operator
from qcm.correlations.table import Request, Settler, correlations, read_delays
from qcm.engine.run import read_times
from qcm.equations.operands import as_dense, common_dims, dims_of
from qcm.models.base import QuantumModel
from qcm.models.general import as_model
from qcm.models.lindblad import Lindblad, Liouville
from qcm.stationary.liouvillian import of_model, time_dependent_term
from qcm.stationary.solver import NotUniqueError, Solution, Watcher
from qcm.stationary.steady import Search
from qcm.stepping.options import Options

_NO_ARCHIVE = "a correlation is made of several runs, and returns a plain array; use np.save"
_REFUSED = {
    "dt": "fixed steps give no estimate of the error; pass tol, with max_step if need be",
    "archive": _NO_ARCHIVE,
    "overwrite": _NO_ARCHIVE,
    "observables": "the operator a is what is observed",
    "store": "no states are kept",
    "drift_limit": "bρc is no state, and has no norm to keep; tol bounds its error",
}


def correlation(
    model: Any,
    state: Any,
    delays: Any,
    a: Any,
    b: Any,
    c: Any = None,
    *,
    times: Any = None,
    **options: Any,
) -> Array:
    """⟨c(t) a(t + τ) b(t)⟩, which is tr(a·Φ(t + τ, t)[b ρ(t) c]) for the evolution Φ of the model.

    Args:
        model: a `Lindblad` model or a Hamiltonian in any form, constant or not.
        state: a ket or a density matrix, at the first of the `times`. None is the steady state, or
            with `period` the periodic one.
        delays: the delays τ ≥ 0, in any order.
        a, b, c: operators. Without c, this is ⟨a(t + τ) b(t)⟩.
        times: the times t, with that of `state` first. The result is then a complex array of shape
            (times, delays). Without them it is an array over the delays, at t = 0.
        options: `tol`, `method`, `max_step`, `breakpoints`, `quadrature`, `resolution`, `period`
            and `progress`, as for `propagate`. `tol` bounds the error of each entry, relative to
            the product of the spectral norms of a, b and c.

    Raises:
        ValueError: for bad input, or if `state` is None and there is no single steady state.

    Warns:
        AccuracyWarning: if `tol` is out of reach.
    """
    for name, reason in _REFUSED.items():
        if options.pop(name, None) is not None:
            raise ValueError(f"{name}: it does not apply to a correlation, since {reason}")
    progress = options.pop("progress", None)
    model, stepping = as_model(model), Options.of(options, others=("progress",))
    if not isinstance(model, Lindblad | QuantumModel):
        raise ValueError(f"model: a {type(model).__name__} has no Hamiltonian, and no correlations")
    request = Request(
        read_times([0.0] if times is None else times),
        read_delays(delays, "delays"),
        read_operator(a, "a", model),
        read_operator(b, "b", model),
        sparse.eye_array(model.dim, format="csr") if c is None else read_operator(c, "c", model),
    )
    common_dims(getattr(model, "dims", None), dims_of(state), "state")
    flow, start = _flow_and_start(model, state, request.times.item(0), stepping)
    table = correlations(flow, start, request, stepping, progress)
    return table[0] if times is None else table


def operator_flow(model: Lindblad) -> OperatorFlow:
    liouvillian = None if time_dependent_term(model) else of_model(model)
    return OperatorFlow(Liouville(lindblad=model), liouvillian)


def _flow_and_start(
    model: Lindblad | QuantumModel, state: Any, t0: float, options: Options
) -> tuple[Flow, Array | Settler]:
    if state is None:
        settler = _settler(model, t0, options)
        assert isinstance(model, Lindblad)  # A closed model has been refused.
        return operator_flow(model), settler
    if isinstance(model, QuantumModel):
        if (shape := as_dense(state).shape) in ((model.dim,), (model.dim, 1)):
            return KetFlow(model, model._system.is_constant), model._state(state).ravel()
        if shape != (model.dim, model.dim):
            raise ValueError(
                f"state: expected a ket of shape ({model.dim},) or a density matrix, got {shape}"
            )
        model = Lindblad(hamiltonian=model)
    return operator_flow(model), model._state(state)


def _settler(model: Lindblad | QuantumModel, t0: float, options: Options) -> Settler:
    try:
        Search(model, None, None, options, t0)
    except ValueError as refusal:
        raise ValueError(f"state: None stands for the steady state, but {refusal}") from None

    def settle(tol: float, watch: Watcher) -> Solution:
        try:
            return Search(model, None, None, replace(options, tol=tol), t0).solve(watch)
        except NotUniqueError as refusal:
            raise ValueError(
                f"state: {refusal.finding}. Choose one, as qcm.steady_state(model, start).state"
            ) from None

    return settle
