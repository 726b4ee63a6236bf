"""The pictures of quantum trajectories."""

from typing import TYPE_CHECKING

import numpy as np

from qcm.plot.figures import axes_or_new, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qcm.jumps.result import TrajectoryResult

_MOST_LINES = 8  # of an observable that has many values
_MOST_ROWS = 50  # trajectories whose jumps are drawn


def _means(result: "TrajectoryResult", names: list[str], ax: "Axes") -> None:
    """Draw each mean in a band of one standard error."""
    labels = []
    for name in names:
        means, errors = (
            table[name].reshape(len(result.times), -1)[:, :_MOST_LINES]
            for table in (result.expect, result.standard_error)
        )
        parts = {"Re ": means.real, "Im ": means.imag} if np.iscomplexobj(means) else {"": means}
        for prefix, part in parts.items():
            for k, (mean, error) in enumerate(zip(part.T, errors.T, strict=True)):
                labels.append(f"{prefix}{name}{f'[{k}]' if part.shape[1] > 1 else ''}")
                (line,) = ax.plot(result.times, mean)
                band = mean - error, mean + error
                ax.fill_between(result.times, *band, color=line.get_color(), alpha=0.25, lw=0)
    ax.set(xlabel="time", ylabel=literal(names[0]) if len(names) == 1 else "expectation value")
    if len(labels) > 1:
        legend(ax, labels)


def _jumps(result: "TrajectoryResult", ax: "Axes") -> None:
    """Draw a row for each of the first trajectories, with a mark at each jump."""
    records = result.jumps[:_MOST_ROWS]
    times, channels = map(np.concatenate, zip(*records, strict=True))
    rows = np.arange(len(records)).repeat([len(record.times) for record in records])
    for channel in np.unique(channels).tolist():
        is_its = channels == channel
        ax.plot(
            times[is_its], rows[is_its], "|", label=f"jump {channel}" if channel >= 0 else "loss"
        )
    ax.set(xlabel="time", ylabel="trajectory", ylim=(-1, len(records)))
    ax.update_datalim([(result.times[0], 0), (result.times[-1], 0)])
    ax.autoscale_view(scaley=False)
    if 1 < len(ax.lines) <= _MOST_LINES:
        ax.legend()


def plot_trajectories(result: "TrajectoryResult", what: str | None, ax: "Axes | None") -> "Axes":
    if not result.count:
        raise ValueError("no trajectory is finished, so there is nothing to draw")
    known = ["observables"] * bool(result.expect) + ["jumps", *result.expect]
    what = known[0] if what is None else what
    if what not in known:
        raise ValueError(f"what: expected one of {', '.join(known)}; got {what!r}")
    ax = axes_or_new(ax)
    if what in result.expect or what == "observables":
        _means(result, [what] if what in result.expect else list(result.expect), ax)
    else:
        _jumps(result, ax)
    return ax
