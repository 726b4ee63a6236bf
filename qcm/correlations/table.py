"""A correlation over times and delays, by the quantum regression theorem, within one `tol`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qcm.alerts import AccuracyWarning, warn
from qcm.arrays import Array, require_memory, vector
from qcm.correlations.flows import Error, Flow, OperatorFlow, Outputs
from qcm.correlations.operands import Operand, at_time
from qcm.engine.monitor import Alarms
from qcm.engine.progress import Progress
from qcm.stationary.solver import Solution, Watcher
from qcm.stepping.options import Options

# From a tolerance to the steady or periodic state.
Settler = Callable[[float, Watcher], Solution]

_SHARE = 0.25  # of tol, for the steady state and again for the run to the first of the two times
_MOST_ENTRIES = 1e7  # of a superoperator that is formed for the run of the adjoint


class Request(NamedTuple):
    """tr(a·Φ(t + τ, t)[b ρ(t) c]) for each of the `times` t and `delays` τ."""

    times: Array
    delays: Array
    a: Operand
    b: Operand
    c: Operand
    latest: float = math.inf  # Entries with a later t + τ are not wanted, and are left zero.

    @property
    def has_constant_operators(self) -> bool:
        return not any(map(callable, (self.a, self.b, self.c)))


def read_delays(delays: Any, name: str) -> Array:
    delays = vector(delays, name, real=True)
    if (delays < 0).any():
        raise ValueError(
            f"{name}: expected no negative delay, got {delays.min():g}. Exchange the two times "
            "instead: in a steady state, ⟨a(−τ)b(0)⟩ is the conjugate of ⟨b†(τ)a†(0)⟩"
        )
    return delays


def correlations(
    flow: Flow, start: Array | Settler, request: Request, options: Options, progress: bool | None
) -> Array:
    """Return the table of shape (times, delays), and give the warning that it earns."""
    tol, times = options.tol, request.times
    assert tol is not None
    size = 16.0 * len(times) * (2 * len(request.delays) + 3 * flow.model.dim)
    require_memory(size, f"a correlation at {len(times)} times", "ask for fewer times")
    # Every run starts at the delay 0.
    delays, order = np.unique(np.append(0.0, request.delays), return_inverse=True)
    left, settling, moving = tol, 0.0, Error()

    with Progress(progress, "correlation") as bar:
        is_stationary = callable(start) and flow.is_constant
        # An error of the state at t is carried through the delays, where it may grow.
        leverage, starts = 1.0, times[:1] if flow.is_constant else times
        if callable(start) or len(times) > 1:
            leverage = flow.leverage(
                starts, np.minimum(starts + delays[-1], request.latest), options
            )
        if callable(start):
            # The trace norm of an error is at most this many times its Frobenius norm.
            effect = flow.model.dim**0.25
            start, error, *_ = start(_SHARE * tol / (effect * leverage), lambda _: bar.show(0.0))
            left, settling = left - _SHARE * tol, effect * error
        if is_stationary or len(times) == 1:
            count = 1 if request.has_constant_operators else len(times)
            states, done = np.broadcast_to(start, (count, *start.shape)), 0.0
        else:
            done = 0.5 if _suits_adjoint(flow, request, options) else 1 / (len(times) + 1)
            share = replace(options, tol=_SHARE * tol / leverage)
            states, moving, _ = flow.states(start, times, share, lambda f: bar.show(done * f))
            left -= _SHARE * tol

        def watch(fraction: float) -> None:
            bar.show(done + (1 - done) * fraction)

        rest = states, request._replace(delays=delays), replace(options, tol=left), watch
        if len(states) > 1 and _suits_adjoint(flow, request, options):
            assert isinstance(flow, OperatorFlow)
            values, following, gain = _by_adjoint(flow, *rest)
        else:
            values, following, gain = _by_rows(flow, *rest)
        bar.show(1.0)

    # Unless H has gain, any growth only reflects the difference between two norms.
    gain = leverage if flow.model._conserves else max(gain, leverage)
    total = gain * (settling + moving.size) + following.size
    if total > tol and settling > max(moving.size, following.size):
        warn(
            f"the error of the correlation may be {total:.1e}, above tol = {tol:g}: the steady "
            "state is not known better, as qcm.steady_state will explain",
            AccuracyWarning,
        )
    else:
        Alarms(options, flow.model).check_error(total, lambda: max(moving, following).causes)
    is_wanted = request.delays <= request.latest - times[:, None]
    return np.where(is_wanted, values[:, order[1:]], 0)


def _suits_adjoint(flow: Flow, request: Request, options: Options) -> bool:
    """The adjoint is a bare matrix, to which a method that was named may not apply."""
    return (
        isinstance(flow, OperatorFlow)
        and flow.liouvillian is not None
        and flow.liouvillian.family.entry_count() <= _MOST_ENTRIES
        and not callable(request.a)
        and options.method == "auto"
    )


def _by_adjoint(
    flow: OperatorFlow, states: Array, request: Request, options: Options, watch: Watcher
) -> Outputs:
    times, delays, a, b, c, _ = request
    pairs = zip(times.tolist(), states, strict=True)
    sources = np.array([at_time(b, t) @ rho @ at_time(c, t) for t, rho in pairs])
    return flow.table(sources, at_time(a, 0.0), delays, options, watch)


def _by_rows(
    flow: Flow, states: Array, request: Request, options: Options, watch: Watcher
) -> Outputs:
    """Make a run from each state, and report the worst of their errors."""
    times, delays, a, b, c, latest = request
    values, worst, most_gain = np.zeros((len(states), len(delays)), complex), Error(), 1.0
    # Where nothing depends on time, counting from 0 keeps the digits of a short delay.
    is_timeless = flow.is_constant and request.has_constant_operators
    for k, (t, state) in enumerate(zip(times.tolist(), states, strict=False)):
        source, size = flow.source(state, at_time(b, t), at_time(c, t))
        wanted = delays if is_timeless else t + delays[delays <= latest - t]
        if not (size and len(wanted)):
            continue

        def watch_row(fraction: float, k: int = k) -> None:
            watch((k + fraction) / len(states))

        row, error, gain = flow.row(source, a, wanted, options, watch_row)
        values[k, : len(row)] = size * row
        worst, most_gain = max(worst, error), max(most_gain, gain)
    return Outputs(values, worst, most_gain)
