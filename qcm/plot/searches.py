"""The pictures of an optimisation."""

from typing import TYPE_CHECKING

import numpy as np

from qcm.arrays import Array, distinct
from qcm.coefficients.kicks import at_kicks
from qcm.plot.figures import axes_or_new, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qcm.studies.optimum import OptimizeResult

_LONGEST_NAME = 20  # characters in a legend
_FAINT = (
    1e-9  # of a pulse's peak: a smaller difference is rounding, and a smaller value has no phase
)


def _short_name(names: list[str], label: str) -> str:
    """Name a pulse after its parameters if that is short, and otherwise after its term."""
    if len(names) == 1:
        return names[0]
    choices = " ".join(names), f"{names[0]} … {names[-1]}"
    return next((name for name in choices if len(name) <= _LONGEST_NAME), label)


def _is_same_pulse(a: Array, b: Array) -> bool:
    """A complex pulse comes again in the adjoint term: conjugated, and perhaps with a factor."""
    peak = np.abs(a).argmax()
    if not (a.imag.any() or b.imag.any()) or not a[peak]:
        return np.array_equal(a, b)
    misfits = (np.abs(b - each * (b[peak] / each[peak])).max() for each in (a, a.conj()))
    return bool(min(misfits) <= _FAINT * np.abs(b).max())


def _distinct_pulses(result: "OptimizeResult") -> tuple[Array, dict[str, Array]]:
    t, controls = result._controls(levels=False)  # A detuning would dwarf the pulses.
    t[-1] = np.nextafter(t[-1], t[0])  # A table that ends with the run is zero at the very end.
    pulses, seen = dict[str, Array](), list[tuple[set[str], Array]]()
    for names, term in controls:
        values = term.values(t)
        if not any(set(names) == held and _is_same_pulse(shown, values) for held, shown in seen):
            name = _short_name(names, term.label)
            pulses[f"{name} ({term.label})" if name in pulses else name] = values
            seen.append((set(names), values))
    return t, pulses


def _phase(values: Array) -> Array:
    """Return the phase without jumps of 2π, and NaN where the pulse vanishes."""
    phase, is_on = np.full(len(values), np.nan), np.abs(values) > _FAINT * np.abs(values).max()
    phase[is_on] = np.unwrap(np.angle(values[is_on]))
    return phase


def _kicks(result: "OptimizeResult", ax: "Axes") -> list[str]:
    """Mark the strengths of the kicks that have free parameters, and return their labels."""
    assert result.model is not None
    free, (low, high) = result._request.description["free"], sorted(result._request.times)
    labels: list[str] = []
    for term in result.model._system.moving:
        strengths = term.changed(at_kicks)
        names = list(
            {p.name: p for p in strengths.coefficient._traits().parameters if p.name in free}
        )
        if not names:
            continue
        t = distinct(*term.coefficient._traits().kicks)
        values = strengths.values(t := t[(t >= low) & (t <= high)])
        is_complex = bool(values.imag.any())
        ax.plot(t, np.abs(values) if is_complex else values.real, "o", markersize=4)
        labels.append(f"{_short_name(names, term.label)}: {'size of ' * is_complex}kick")
    return labels


def _pulses(result: "OptimizeResult", ax: "Axes") -> None:
    """Draw a real pulse as it is. A complex one has its amplitude, and its phase on the right."""
    t, pulses = _distinct_pulses(result)
    labels, phases = _kicks(result, ax), []
    for name, values in pulses.items():
        is_complex = values.imag.any()
        (line,) = ax.plot(t, np.abs(values) if is_complex else values.real, linewidth=1)
        labels.append(f"{name}: amplitude" if is_complex else name)
        if is_complex:
            phases.append((f"{name}: phase", _phase(values), line.get_color()))
    ax.set(xlabel="time", ylabel="amplitude" if phases else "coefficient")
    legend(ax, labels)
    if not phases:
        return
    ax.update_datalim([(t[0], 0)])  # Without zero, the rounding of a constant would fill the plot.
    ax.autoscale_view()
    right = ax.twinx()
    for name, phase, color in phases:
        right.plot(t, phase, "--", color=color, linewidth=1, label=literal(name))
    right.set(ylabel="phase (rad)")
    ax.legend().remove()
    right.legend(handles=[*ax.lines[-len(labels) :], *right.lines])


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
    if what is None and given is not None:
        _convergence(result, ax.inset_axes((0.7, 0.12, 0.28, 0.25)))
    elif what is None:
        grid = ax.figure.add_gridspec(2, 1, height_ratios=(3, 2))
        ax.set_subplotspec(grid[0])
        _convergence(result, ax.figure.add_subplot(grid[1]))
    _pulses(result, ax)  # This comes last, since the axis of a phase takes the place that ax has.
    return ax
