"""The summary of each kind of result, which the command line prints and a notebook shows."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from qcm.printing import Rows, brief, html_table, size_of, text_table

if TYPE_CHECKING:
    from qcm.engine.result import Result
    from qcm.jumps.result import TrajectoryResult
    from qcm.qutip.comparison import Comparison
    from qcm.stationary.steady import SteadyStateResult
    from qcm.studies.floquet import FloquetResult
    from qcm.studies.optimum import OptimizeResult
    from qcm.studies.sweep import SweepResult

# A state that is off by a tenth of its norm is wrong to the eye, however small `tol` is.
_COARSE_GRID = 0.1


def verdict_on_grid(grid_error: float) -> str:
    """Return the words that follow a run's `grid_error`; there are none unless it is large."""
    return " (the grid is too coarse: add points)" * (grid_error > _COARSE_GRID)


def _estimate(error: float | None) -> str:
    return "not estimated with dt" if error is None else f"about {error:.1e}"


def _axis_value(value: object) -> str:
    return f"{value if isinstance(value, str) else brief(value):.40}"


def _shown(values: object) -> str:
    return " ".join(np.array2string(np.asarray(values), precision=8, threshold=6).split())


def _model(model: Any) -> str:
    return f"{type(model).__name__}, dimension {model.dim}" if model else "with Python functions"


def _of_run(result: "Result") -> Rows:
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
    grid = []
    if result.grid_error is not None:
        grid = [("grid error", _estimate(result.grid_error) + verdict_on_grid(result.grid_error))]
    return [
        ("model", f"{kind}, dimension {len(result.final_state)}"),
        ("times", f"{len(asked)} from {asked[0]:g} to {asked[-1]:g}"),
        ("status", status),
        ("method", f"{stats['method']} ({stats['solver']}), {stats['steps']} steps"),
        ("seconds", f"{stats['seconds']:.3g}"),
        ("error", _estimate(estimate)),
        *grid,
        result._change_of_norm(),
        *((when.replace("{}", name), _shown(values[-1])) for name, values in result.expect.items()),
    ]


def _of_sweep(result: "SweepResult") -> Rows:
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
        *(
            (name, f"{_axis_value(v[0])} to {_axis_value(v[-1])}")
            for name, v in result.over.items()
        ),
        ("times", "steady" if result._is_steady else times),
        ("status", f"complete, {status}" if result.complete else f"unfinished, {status}"),
        ("error", f"at most about {errors.max():.1e}" if len(errors) else "not estimated"),
    ]
    for name, values in result.expect.items():
        final, is_complex = values.take(-1, axis=rank)[is_done], np.iscomplexobj(values)
        if not final.size:
            continue
        if not result.over:
            rows.append((f"steady {name}", _shown(final[0])))
            continue
        final, label = (np.abs(final), f"|{name}|") if is_complex else (final, name)
        rows.append((f"{result._kind} {label}", f"from {final.min():.8g} to {final.max():.8g}"))
    return rows


def _of_search(result: "OptimizeResult") -> Rows:
    return [
        ("model", _model(result.model)),
        ("status", result.message if result.complete else "unfinished; qcm resume goes on"),
        ("iterations", str(len(result.history) - 1)),
        ("objective", f"{result.value:.6g}, from {result.history[0]:.6g}"),
        *((name, _shown(value)) for name, value in result.parameters.items()),
    ]


def _of_trajectories(result: "TrajectoryResult") -> Rows:
    stats, estimate, times = result.stats, result.error_estimate, result.times
    status = f"unfinished, {result.count} of {result._wanted}; qcm resume goes on"
    rows = [
        ("trajectories", f"{result.count}, from the seed {result.seed}"),
        ("times", f"{len(times)} from {times[0]:g} to {times[-1]:g}"),
        ("status", "complete" if result.complete else status),
        ("method", f"{stats['method']}, {stats['steps']} steps"),
        ("jumps", f"{stats['jumps']}, or {stats['jumps'] / max(result.count, 1):.4g} in each"),
        ("bias", _estimate(estimate)),
    ]
    for name, values in result.expect.items():
        error = np.max(result.standard_error[name][-1])
        rows.append(
            (f"final {name}", f"{_shown(values[-1])}, with a standard error of {error:.2g}")
        )
    return rows


def _of_steady_state(result: "SteadyStateResult") -> Rows:
    return [
        ("state", size_of(result.state.shape)),
        ("solver", f"{result.stats['solver']}, {result.stats['unknowns']} unknowns"),
        ("error", _estimate(result.error_estimate)),
        *((f"steady {name}", _shown(value)) for name, value in result.expect.items()),
    ]


def _of_floquet(result: "FloquetResult") -> Rows:
    return [
        ("quasienergies", _shown(result.quasienergies)),
        ("modes", size_of(result.modes.shape)),
        ("error", _estimate(result.error_estimate)),
    ]


def _of_comparison(found: "Comparison") -> Rows:
    ours = found.result.stats["method"], found.qcm_seconds, found.qcm_drift
    theirs = found.qutip_options["method"], found.qutip_seconds, found.qutip_drift
    line = "{}, {:.3g} seconds, drift {:.1e}"
    if found.qutip_failure:
        return [("qcm", line.format(*ours)), ("QuTiP", f"failed: {found.qutip_failure}")]
    return [
        ("qcm", line.format(*ours)),
        ("QuTiP", line.format(*theirs)),
        ("largest distance", f"{found.distance:.1e}"),
    ]


# The classes are named, since most of them are defined in the layers above this one.
_ROWS: dict[str, Callable[[Any], Rows]] = {
    "Comparison": _of_comparison,
    "FloquetResult": _of_floquet,
    "OptimizeResult": _of_search,
    "Result": _of_run,
    "SteadyStateResult": _of_steady_state,
    "SweepResult": _of_sweep,
    "TrajectoryResult": _of_trajectories,
}


def _rows(result: object) -> Rows:
    kind = next(kind.__name__ for kind in type(result).__mro__ if kind.__name__ in _ROWS)
    return _ROWS[kind](result)


def summary(result: object) -> str:
    """Return the summary as text for a terminal."""
    return text_table(_rows(result))


class Summarised:
    """The base of all results. A notebook shows their summary as a table."""

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, _rows(self))
