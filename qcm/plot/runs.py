"""The pictures of one run."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qcm.plot.densities import draw_density, grid_of, history
from qcm.plot.figures import axes_or_new, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qcm.engine.result import Result

_MOST_LINES = 8


def _observables(result: "Result", ax: "Axes", names: list[str] | None = None) -> None:
    if not result.expect:
        raise ValueError("the run has no observables to plot")
    names, labels = names or list(result.expect), []
    for name in names:
        values = result.expect[name].reshape(len(result.times), -1)[:, :_MOST_LINES]
        parts = (
            {"Re ": values.real, "Im ": values.imag} if np.iscomplexobj(values) else {"": values}
        )
        for prefix, part in parts.items():
            for k, column in enumerate(part.T):
                suffix = f"[{k}]" if part.shape[1] > 1 else ""
                labels.append(f"{prefix}{name}{suffix}")
                ax.plot(result.times, column, label=literal(labels[-1]))
    ax.set(xlabel="time", ylabel=literal(names[0]) if len(names) == 1 else "expectation value")
    if len(ax.lines) > 1:
        legend(ax, labels)


def _populations(result: "Result", ax: "Axes") -> None:
    times, densities = history(result)
    grid = grid_of(result)
    what, ylabel = (
        ("level", "population") if grid is None else ("grid point", "probability at a point")
    )
    if grid and grid.surfaces > 1:
        totals = densities.reshape(len(times), grid.surfaces, -1).sum(axis=2)
        ax.legend(ax.plot(times, totals), map(str, range(grid.surfaces)), title="surface", ncols=2)
        ax.set(xlabel="time", ylabel="population")
        return
    for k in np.sort(np.argsort(-densities.max(axis=0), kind="stable")[:_MOST_LINES]):
        ax.plot(times, densities[:, k], label=str(k) if grid is None else grid.place(k))
    ax.set(xlabel="time", ylabel=ylabel)
    ax.legend(title=what if densities.shape[1] <= _MOST_LINES else f"fullest {what}s", ncols=2)


def _drift(result: "Result", ax: "Axes") -> None:
    ax.plot(result.times, result.drift)
    ax.set_yscale("symlog", linthresh=1e-16)
    ax.set(
        xlabel="time",
        ylabel=result._change_of_norm()[0],
        ylim=(0, max(3 * result.drift.max(), 1e-15)),
    )


_PLOTS: dict[str, Callable[["Result", "Axes"], object]] = {
    "observables": _observables,
    "populations": _populations,
    "density": draw_density,
    "drift": _drift,
}


def plot_run(
    result: "Result",
    what: str | None,
    ax: "Axes | None",
    time: float | None,
    log: bool,
    plane: Sequence[str] | None,
) -> "Axes":
    if log or time is not None or plane is not None:
        if what not in (None, "density"):
            raise ValueError(f'time, log and plane apply to "density" alone, not to {what!r}')
        return draw_density(result, ax, time, log, plane)
    if what is None:
        by_state = "populations" if grid_of(result) is None else "density"
        what = "observables" if result.expect else "drift" if result.states is None else by_state
    if what not in _PLOTS and what not in result.expect:
        raise ValueError(
            f"what: expected one of {', '.join([*_PLOTS, *result.expect])}; got {what!r}"
        )
    ax = axes_or_new(ax)
    if what in result.expect:
        _observables(result, ax, [what])
    else:
        _PLOTS[what](result, ax)
    return ax
