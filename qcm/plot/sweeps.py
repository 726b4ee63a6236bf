"""The picture of a sweep."""

from typing import TYPE_CHECKING

import numpy as np

from qcm.arrays import Array
from qcm.equations.density import populations
from qcm.plot.figures import axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qcm.studies.sweep import SweepResult


def plot_sweep(result: "SweepResult", what: str | int | None, ax: "Axes | None") -> "Axes":
    if not result.final_states.size:
        raise ValueError("the sweep has no finished point to draw")
    if not result.over:
        return _plot_one_state(result.final_states, what, ax)
    what = next(iter(result.expect), 0) if what is None else what
    rank = len(result.over)
    if what in result.expect:
        values, label = result.expect[what].take(-1, axis=rank), f"{result._kind} {what}"
    elif isinstance(what, int) and 0 <= what < result.final_states.shape[rank]:
        values, label = (
            populations(result.final_states, rank).take(what, axis=rank),
            f"{result._kind} population of basis state {what}",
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
        v if all(isinstance(t, int | float) for t in v) else [literal(str(t)) for t in v]
        for v in axes.values()
    ]
    values, ax = values.reshape([len(v) for v in ticks]), axes_or_new(ax)
    label, names = literal(label), [literal(str(name)) for name in axes]
    if len(axes) == 1:
        ax.plot(*ticks, values, marker=".")
        ax.set(xlabel=names[0], ylabel=label)
    else:
        ax.figure.colorbar(ax.pcolormesh(*ticks, values.T, shading="nearest"), ax=ax, label=label)
        ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def _plot_one_state(rho: Array, what: str | int | None, ax: "Axes | None") -> "Axes":
    """A single steady state has no axis to draw an observable along."""
    if what not in (None, "populations"):
        raise ValueError(
            f"what: of a single steady state only populations can be drawn, not {what!r}"
        )
    ax = axes_or_new(ax)
    ax.bar(np.arange(len(rho)), rho.diagonal().real)
    ax.set(xlabel="basis state", ylabel="steady population")
    ax.locator_params(axis="x", integer=True)
    return ax
