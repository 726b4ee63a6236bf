"""Pictures of results. Each function takes matplotlib axes, or makes some, and returns them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.models.schrodinger import Schrodinger1D

_MOST_LINES = 8
_MOST_FRAMES, _MOST_POINTS = 600, 2000  # A picture shows no more, and states may be on disk.


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('plots need matplotlib: install qcm with its extra "plot"') from None
    return pyplot.subplots(layout="constrained")[1]


def _densities(result: Any) -> tuple[Array, Array]:
    """Some of the times, and |ψ|² at each, summed over columns."""
    if result.states is None:
        raise ValueError('this plot needs the states, but the run had store="final"')
    count = len(result.times)
    frames = np.linspace(0, count - 1, min(count, _MOST_FRAMES)).round().astype(int)
    squares = (np.abs(result.states[k]) ** 2 for k in frames)
    return result.times[frames], np.array([s.reshape(len(s), -1).sum(axis=1) for s in squares])


def _grid(result: Any) -> Array | None:
    """The points, if any. An archive has them even if it only names the potential."""
    if result.model is not None:
        return getattr(result.model, "x", None)
    tree = result._request.description["model"]
    if tree["kind"] != "Schrodinger1D":
        return None
    return Schrodinger1D(**{key: tree[key] for key in ("x_min", "x_max", "points", "boundary")}).x


def _observables(result: Any, ax: Any, names: list[str] | None = None) -> None:
    if not result.expect:
        raise ValueError("the run has no observables to plot")
    names = names or list(result.expect)
    for name in names:
        values = result.expect[name].reshape(len(result.times), -1)[:, :_MOST_LINES]
        parts = (
            {"Re ": values.real, "Im ": values.imag} if np.iscomplexobj(values) else {"": values}
        )
        for prefix, part in parts.items():
            for k, column in enumerate(part.T):
                suffix = f"[{k}]" if part.shape[1] > 1 else ""
                ax.plot(result.times, column, label=f"{prefix}{name}{suffix}")
    ax.set(xlabel="time", ylabel=names[0] if len(names) == 1 else "expectation value")
    if len(ax.lines) > 1:
        ax.legend()


def _populations(result: Any, ax: Any) -> None:
    times, densities = _densities(result)
    x = _grid(result)
    what, ylabel = (
        ("level", "population") if x is None else ("grid point", "probability at a point")
    )
    for k in np.sort(np.argsort(-densities.max(axis=0), kind="stable")[:_MOST_LINES]):
        ax.plot(times, densities[:, k], label=str(k) if x is None else f"x = {x[k]:.6g}")
    ax.set(xlabel="time", ylabel=ylabel)
    ax.legend(title=what if densities.shape[1] <= _MOST_LINES else f"fullest {what}s", ncols=2)


def _density(result: Any, ax: Any) -> None:
    times, densities = _densities(result)
    x, label, title = _grid(result), "x", "|ψ(x, t)|²"
    if x is None:
        x, label, title = np.arange(densities.shape[1]), "level", "population"
    else:
        densities = densities / (x[1] - x[0])
    starts = np.arange(0, len(x), -(-len(x) // _MOST_POINTS))
    widths = np.diff(starts, append=len(x))
    x, densities = (np.add.reduceat(v, starts, axis=-1) / widths for v in (x, densities))
    mesh = ax.pcolormesh(times, x, densities.T, shading="nearest", cmap="magma", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=title)
    ax.set(xlabel="time", ylabel=label)


def _drift(result: Any, ax: Any) -> None:
    ax.plot(result.times, result.drift)
    ax.set_yscale("symlog", linthresh=1e-16)
    ax.set(xlabel="time", ylabel="drift", ylim=(0, max(3 * result.drift.max(), 1e-15)))


_PLOTS: dict[str, Callable[[Any, Any], None]] = {
    "observables": _observables,
    "populations": _populations,
    "density": _density,
    "drift": _drift,
}


def plot_run(result: Any, what: str | None, ax: Any) -> Any:
    if what is None:
        by_state = "populations" if _grid(result) is None else "density"
        what = "observables" if result.expect else "drift" if result.states is None else by_state
    if what not in _PLOTS and what not in result.expect:
        raise ValueError(
            f"what: expected one of {', '.join([*_PLOTS, *result.expect])}; got {what!r}"
        )
    ax = _axes(ax)
    if what in result.expect:
        _observables(result, ax, [what])
    else:
        _PLOTS[what](result, ax)
    return ax


def plot_sweep(result: Any, what: str | int | None, ax: Any) -> Any:
    what = next(iter(result.expect), 0) if what is None else what
    rank = len(result.over)
    if what in result.expect:
        values, label = result.expect[what].take(-1, axis=rank), f"final {what}"
    elif isinstance(what, int) and 0 <= what < result.final_states.shape[rank]:
        values, label = (
            np.abs(result.final_states.take(what, axis=rank)) ** 2,
            f"final population of basis state {what}",
        )
    else:
        raise ValueError(
            f"what: expected a level's number or one of {list(result.expect)}, got {what!r}"
        )
    if np.iscomplexobj(values):
        values, label = np.abs(values), f"|{label}|"
    axes = {name: v for name, v in result.over.items() if len(v) > 1} or dict(
        [next(iter(result.over.items()))]
    )
    if values.ndim > rank or len(axes) > 2:
        raise ValueError(
            f"a plot needs one number at each point of one or two axes, got shape {values.shape}"
        )
    ticks = [
        v if all(isinstance(t, int | float) for t in v) else list(map(str, v))
        for v in axes.values()
    ]
    values, ax = values.reshape([len(v) for v in ticks]), _axes(ax)
    if len(axes) == 1:
        ax.plot(*ticks, values, marker=".")
        ax.set(xlabel=next(iter(axes)), ylabel=label)
    else:
        ax.figure.colorbar(ax.pcolormesh(*ticks, values.T, shading="nearest"), ax=ax, label=label)
        ax.set(**dict(zip(("xlabel", "ylabel"), axes, strict=True)))
    return ax
