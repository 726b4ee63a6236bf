"""The pictures of an optimisation."""

from typing import TYPE_CHECKING

import numpy as np

from qcm.plot.figures import axes_or_new, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qcm.studies.optimum import OptimizeResult


def _pulses(result: "OptimizeResult", ax: "Axes") -> None:
    t, pulses = result._pulses(levels=False)  # A detuning would dwarf the pulses.
    labels = []
    for name, values in pulses.items():
        parts = {"Re ": values.real, "Im ": values.imag} if values.imag.any() else {"": values.real}
        for prefix, part in parts.items():
            ax.plot(t, part, linewidth=1)
            labels.append(prefix + name)
    ax.set(xlabel="time", ylabel="coefficient")
    legend(ax, labels)


def _convergence(result: "OptimizeResult", ax: "Axes") -> None:
    history = result.history
    ax.plot(history, marker="." if len(history) < 50 else None)
    # An infidelity can end at −1e-16.
    if history.max() > 0 and history.min() > -(np.finfo(float).eps ** 0.5) * history.max():
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="iteration", ylabel="objective")


def plot_search(result: "OptimizeResult", what: str | None, ax: "Axes | None") -> "Axes":
    if what not in (None, "pulses", "convergence"):
        raise ValueError(f"what: expected pulses or convergence, got {what!r}")
    ax = axes_or_new(given := ax)
    if what == "convergence" or (what is None and result.model is None):
        _convergence(result, ax)
        return ax
    _pulses(result, ax)
    if what is None and given is not None:
        _convergence(result, ax.inset_axes((0.7, 0.12, 0.28, 0.25)))
    elif what is None:
        grid = ax.figure.add_gridspec(2, 1, height_ratios=(3, 2))
        ax.set_subplotspec(grid[0])
        _convergence(result, ax.figure.add_subplot(grid[1]))
    return ax
