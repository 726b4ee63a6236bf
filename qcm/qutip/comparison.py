"""One problem through qcm and through QuTiP."""

import time
from dataclasses import dataclass, fields
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import qutip

from qcm.engine.propagate import propagate
from qcm.engine.result import Result
from qcm.engine.run import Run
from qcm.engine.summary import Summarised
from qcm.linalg.matrices.norms import spectral
from qcm.models.lindblad import Lindblad
from qcm.qutip.convert import held_outside, master_equation, to_qobj
from qcm.stepping.options import DEFAULT_TOL, Options


@dataclass(frozen=True, repr=False)
class Comparison(Summarised):
    """What `compare` found. It prints as a table.

    Attributes:
        distance: the largest 2-norm difference of the states, relative to the first state.
        qcm_drift, qutip_drift: the largest drift of each.
        qcm_seconds, qutip_seconds: the time of each, without compiling or building operators.
        qutip_options: those that QuTiP ran with.
        qutip_failure: QuTiP's error, if it failed; `distance` and `qutip_drift` are then NaN.
        result: qcm's `Result`.
    """

    distance: float
    qcm_drift: float
    qutip_drift: float
    qcm_seconds: float
    qutip_seconds: float
    qutip_options: dict[str, Any]
    qutip_failure: str | None
    result: Result

    def __repr__(self) -> str:
        rows = [
            ("", "qcm", "QuTiP"),
            ("method", self.result.stats["method"], self.qutip_options["method"]),
            ("seconds", f"{self.qcm_seconds:.3g}", f"{self.qutip_seconds:.3g}"),
            (
                "drift",
                f"{self.qcm_drift:.1e}",
                "failed" if self.qutip_failure else f"{self.qutip_drift:.1e}",
            ),
        ]
        verdict = f"largest distance between the states: {self.distance:.1e}"
        if self.qutip_failure:
            verdict = f"QuTiP failed: {self.qutip_failure}"
        return "\n".join(
            [*(f"{name:8}{ours:>12}{theirs:>12}" for name, ours, theirs in rows), verdict]
        )


def compare(
    model: Any,
    state: Any,
    times: Any,
    *,
    qutip_options: dict[str, Any] | None = None,
    **options: Any,
) -> Comparison:
    """Run `propagate(model, state, times, **options)` and `qutip.sesolve` on the same problem.

    A `Lindblad` model goes to `qutip.mesolve`, and distances are in the Frobenius norm.

    QuTiP gets "dop853", tolerances a hundredth of `tol` (its own bound only each step), no limit
    on steps and no renormalising. `qutip_options` replaces any of that.
    """
    stepping = {f.name: options[f.name] for f in fields(Options) if f.name in options}
    rehearsal = Run(model, state, times, Options(**stepping), options.get("observables"))
    list(islice(rehearsal.batches(), 4))  # Loads the kernels, which is no part of the time.
    stepper = rehearsal.stepper
    ours = propagate(stepper.model, state, times, **options)

    local = (stepper.options.tol or DEFAULT_TOL) / 100
    settings = {"method": "dop853", "atol": local, "rtol": local, "nsteps": 2**31 - 1}
    settings |= {"max_step": options["max_step"]} if options.get("max_step") else {}
    settings |= {"normalize_output": False, **(qutip_options or {}), "store_states": True}
    onward = ours.times * np.sign(
        ours.times[-1] - ours.times[0]
    )  # Some of QuTiP's methods fail on a repeat.
    _, firsts, places = np.unique(onward, return_index=True, return_inverse=True)
    tlist = ours.times[firsts]
    distance = drift = seconds = np.nan
    failure = None
    try:
        span = tlist.min(), tlist.max()
        if isinstance(stepper.model, Lindblad):
            operator, c_ops = master_equation(stepper.model, span, stepper.dims)
            solve = partial(qutip.mesolve, c_ops=c_ops)
        else:
            operator, solve = held_outside(stepper.model, span, stepper.dims), qutip.sesolve
        first = to_qobj(stepper.initial, stepper.dims)
        started = time.perf_counter()
        theirs = solve(operator, first, tlist, options=settings)
        seconds = time.perf_counter() - started
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
    else:
        frames = stepper.frames(np.array([state.full() for state in theirs.states]))[places]
        mine = ours.final_state[None] if ours.states is None else np.asarray(ours.states)
        differences = stepper.frames(mine) - frames[-len(mine) :]
        distance = float(spectral(differences).max() / (spectral(frames[0]) or 1))
        drift = float(stepper.drift(frames).max())
    drifts, durations = (float(ours.drift.max()), drift), (ours.stats["seconds"], seconds)
    return Comparison(distance, *drifts, *durations, settings, failure, ours)
