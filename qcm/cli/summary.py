"""What the command line prints of a result."""

from typing import Any

import numpy as np

from qcm.engine.result import Result
from qcm.jumps.result import TrajectoryResult
from qcm.studies.optimum import OptimizeResult
from qcm.studies.sweep import SweepResult

Rows = list[tuple[str, str]]


def _shown(values: object) -> str:
    return " ".join(np.array2string(np.asarray(values), precision=8, threshold=6).split())


def _model(model: Any) -> str:
    return f"{type(model).__name__}, dimension {model.dim}" if model else "with Python functions"


def _of_run(result: Result) -> Rows:
    stats, estimate, asked = result.stats, result.error_estimate, result._request.times
    kind = type(result.model).__name__ if result.model else "with Python functions"
    status, when = "complete", "final {}"
    if not result.complete:
        reached = result.times[-1] if result._reached is None else result._reached
        part = (reached - asked[0]) / (asked[-1] - asked[0] or 1)
        status = (
            f"unfinished at t = {reached:g} ({int(100 * part)} %), with {len(result.times)} of "
            f"{len(asked)} outputs; qcm resume goes on"
        )
        when = f"{{}} at t = {result.times[-1]:g}"
    grid = [] if result.grid_error is None else [("grid error", f"about {result.grid_error:.1e}")]
    return [
        ("model", f"{kind}, dimension {len(result.final_state)}"),
        ("times", f"{len(asked)} from {asked[0]:g} to {asked[-1]:g}"),
        ("status", status),
        ("method", f"{stats['method']} ({stats['solver']}), {stats['steps']} steps"),
        ("seconds", f"{stats['seconds']:.3g}"),
        ("error", "not estimated with dt" if estimate is None else f"about {estimate:.1e}"),
        *grid,
        result._change_of_norm(),
        *((when.replace("{}", name), _shown(values[-1])) for name, values in result.expect.items()),
    ]


def _of_sweep(result: SweepResult) -> Rows:
    rank, errors = len(result.over), result.error_estimate[~np.isnan(result.error_estimate)]
    is_done = ~np.isnan(result.drift.take(0, axis=rank))
    status = (
        f"{result._done} of {result._count} points"
        + f", {len(result.failures)} failed" * bool(result.failures)
    )
    if not (result.complete or result.failures):
        status += "; the rest failed or were not reached, and running it again tries those"
    axes = " × ".join(f"{len(values)} {name}" for name, values in result.over.items())
    times = f"{len(result.times)} from {result.times[0]:g} to {result.times[-1]:g}"
    rows = [
        *([("sweep", axes)] if axes else []),
        *((name, f"{v[0]!s:.40} to {v[-1]!s:.40}") for name, v in result.over.items()),
        ("times", "steady" if result._is_steady else times),
        ("status", f"complete, {status}" if result.complete else f"unfinished, {status}"),
        ("error", f"at most about {errors.max():.1e}" if len(errors) else "not estimated"),
    ]
    for name, values in result.expect.items():
        final, is_complex = values.take(-1, axis=rank)[is_done], np.iscomplexobj(values)
        if not result.over:
            rows.append((f"steady {name}", _shown(final[0])))
            continue
        final, label = (np.abs(final), f"|{name}|") if is_complex else (final, name)
        rows.append((f"{result._kind} {label}", f"from {final.min():.8g} to {final.max():.8g}"))
    return rows


def _of_search(result: OptimizeResult) -> Rows:
    return [
        ("model", _model(result.model)),
        ("status", result.message if result.complete else "unfinished; qcm resume goes on"),
        ("iterations", str(len(result.history) - 1)),
        ("objective", f"{result.value:.6g}, from {result.history[0]:.6g}"),
        *((name, _shown(value)) for name, value in result.parameters.items()),
    ]


def _of_trajectories(result: TrajectoryResult) -> Rows:
    stats, estimate, times = result.stats, result.error_estimate, result.times
    status = f"unfinished, {result.count} of {result._wanted}; qcm resume goes on"
    rows = [
        ("trajectories", f"{result.count}, from the seed {result.seed}"),
        ("times", f"{len(times)} from {times[0]:g} to {times[-1]:g}"),
        ("status", "complete" if result.complete else status),
        ("method", f"{stats['method']}, {stats['steps']} steps"),
        ("jumps", f"{stats['jumps']}, or {stats['jumps'] / max(result.count, 1):.4g} in each"),
        ("bias", "not estimated with dt" if estimate is None else f"about {estimate:.1e}"),
    ]
    for name, values in result.expect.items():
        error = np.max(result.standard_error[name][-1])
        rows.append(
            (f"final {name}", f"{_shown(values[-1])}, with a standard error of {error:.2g}")
        )
    return rows


def summary(result: Any) -> str:
    kinds: dict[type, Any] = {Result: _of_run, SweepResult: _of_sweep, OptimizeResult: _of_search}
    kinds[TrajectoryResult] = _of_trajectories
    rows = kinds[type(result)](result)
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:{width}}  {text}" for name, text in rows)
