"""`propagate` and `propagator`."""

import os
from collections.abc import Mapping
from itertools import starmap
from typing import Any

from numpy.typing import ArrayLike

from qcm.arrays import Array, require_memory, vector
from qcm.engine.result import Result
from qcm.engine.run import Collector, Run
from qcm.models.general import as_model
from qcm.models.lindblad import Lindblad, Liouville
from qcm.schemes.quadrature import Quadrature
from qcm.schemes.scheme import Scheme
from qcm.stepping.options import DEFAULT_DRIFT_LIMIT, Options

# The options of `propagator` that do not bear on the steps, with their defaults.
_OUTPUT: dict[str, Any] = {
    "observables": None,
    "store": "final",
    "archive": None,
    "overwrite": False,
    "progress": None,
}


def propagate(
    model: object,
    state: object,
    times: ArrayLike,
    *,
    method: str | Scheme = "auto",
    tol: float | None = None,
    dt: float | None = None,
    max_step: float | None = None,
    breakpoints: ArrayLike = (),
    quadrature: Quadrature | None = None,
    observables: Mapping[str, object] | None = None,
    store: str = "all",
    drift_limit: float = DEFAULT_DRIFT_LIMIT,
    archive: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    resolution: float | None = None,
    period: float | None = None,
) -> Result:
    """Solve x' = A(t)x; for a Hamiltonian, iψ' = H(t)ψ.

    Args:
        model: a model, a QobjEvo, or a list of terms for `Hamiltonian`.
        state: shape (dim,), or (dim, columns) for several states at once, or a Qobj. It is never
            changed or normalised. A `Lindblad` model takes a density matrix or a ket; any other
            takes a density matrix as columns, with a warning.
        times: the output times, rising or falling, with the start first. Repeats are allowed.
        method: a name or a `Scheme`. "auto" picks the fastest for `tol`, and "cay13_6" for `dt`.
        tol: the bound on the global error at every output, in the 2-norm, relative to `state`,
            phase included; for ρ, in the Frobenius norm. It is 1e-8 if neither `tol` nor `dt` is
            given.
        dt: fixed steps instead. Each stretch between outputs, breakpoints and known jumps is cut
            into the fewest equal steps no longer than this.
        max_step: the longest step.
        breakpoints: times that steps must land on.
        quadrature: the rule that samples A in each step; Gauss–Legendre by default.
        observables: name → an operator, a list of terms, a model for ⟨H(t)⟩, or a function
            (t, state) → numbers.
        store: "all" keeps every state, "final" only the last.
        drift_limit: a larger drift gives a `DriftWarning`, unless the model is lossy.
        archive: a file that the run is written to as it goes, for `load` and `resume`.
        overwrite: whether `archive` may replace a file.
        progress: whether to show a bar. None shows one on a terminal or in a notebook, after a
            second.
        resolution: no pulse hidden in a function is shorter than this. It sets how finely
            functions are sampled before the first step; by default, to 1/5000 of the span.
        period: H repeats after this time, which is checked. One period is then integrated and
            used again, wherever that is less work.

    Raises:
        ValueError: for bad input, or a coefficient that fails or is singular.
        OSError: for trouble with the archive. What it had committed stays readable.

    Warns:
        AccuracyWarning: if `tol` is out of reach.
        SlowRunWarning: within seconds, if the run will take over an hour.
    """
    options = Options(
        method, tol, dt, max_step, breakpoints, quadrature, drift_limit, resolution, period
    )
    run = Run(model, state, times, options, observables, store)
    return _finish(run, archive, overwrite, progress)


def _finish(run: Run, archive: Any, overwrite: bool, progress: bool | None) -> Result:
    if archive is not None:
        from qcm.engine.streaming import stream

        return stream(run, archive, overwrite, progress)
    if overwrite:
        raise ValueError("overwrite: it applies to archive=, which was not given")
    collector = Collector(run)
    for batch in run.watched(progress=progress, may_join=True):
        collector.add(batch)
        del batch
    stepper = run.stepper
    return Result(
        collector.record(), run.times, stepper.model, stepper.dims, run.deferred_request()
    )


def propagator(model: Any, span: Any, **options: Any) -> Array:
    """U(t1, t0), of shape (dim, dim), for span = (t0, t1). The options are those of `propagate`.

    For a `Lindblad` model it is the superoperator, of shape (dim², dim²), which acts on ρ with its
    columns stacked, as in QuTiP.
    """
    model, span = as_model(model), vector(span, "span", real=True)
    if len(span) != 2:
        raise ValueError(f"span: expected (t0, t1), got {len(span)} times")
    model = Liouville(lindblad=model) if isinstance(model, Lindblad) else model
    remedy = "propagate only the states that you need"
    require_memory(128.0 * model.dim**2, f"a propagator of dimension {model.dim}", remedy)
    observables, store, archive, overwrite, progress = starmap(options.pop, _OUTPUT.items())
    stepping = Options.of(options, others=tuple(_OUTPUT))
    gauged = archive is not None  # Nothing else could show the error of a grid.
    run = Run(model, model._identity(), span, stepping, observables, store, gauged)
    return _finish(run, archive, overwrite, progress).final_state
