"""Figures, from a matplotlib that is imported only when one is wanted."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('plots need matplotlib: install qcm with its extra "plot"') from None
    return pyplot.subplots(layout="constrained")[1]


def literal(name: str) -> str:
    """A user's name, as math if matplotlib can set it, and otherwise as it is written."""
    if "$" not in name:
        return name
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(name)
    except ValueError:
        return name.replace("$", r"\$")
    return name


def legend(ax: "Axes", labels: list[str]) -> None:
    """Of the latest lines. Matplotlib leaves out a label that starts with "_", so none does."""
    for line, label in zip(ax.lines[-len(labels) :], labels, strict=True):
        line.set_label(" " * label.startswith("_") + literal(label))
    ax.legend()
