"""Figures, from a matplotlib that is imported only when one is wanted."""

from typing import Any


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('plots need matplotlib: install qcm with its extra "plot"') from None
    return pyplot.subplots(layout="constrained")[1]
