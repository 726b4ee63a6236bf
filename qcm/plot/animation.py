"""The density on a grid, in motion."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from qcm.plot.densities import Snapshots, grid_of, some_outputs
from qcm.plot.figures import axes_or_new

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure

    from qcm.engine.result import Result

_MOST_FRAMES = 200  # ten seconds, and within what a notebook embeds
_INTERVAL = 50  # milliseconds


def animate(result: "Result", log: bool, plane: Sequence[str] | None) -> "FuncAnimation":
    if grid_of(result) is None:
        raise ValueError('animate needs a model with a grid; plot "populations" instead')
    snapshots, outputs = Snapshots(result, plane), some_outputs(result, _MOST_FRAMES).tolist()
    ax = axes_or_new(None)
    figure = cast("Figure", ax.figure)  # New axes are never in a subfigure.
    from matplotlib import pyplot
    from matplotlib.animation import FuncAnimation

    class Animation(FuncAnimation):
        def _repr_html_(self) -> str:
            return self.to_jshtml()

        def save(
            self, filename: str | Path, writer: Any = None, *args: Any, **options: Any
        ) -> None:
            path = Path(filename).expanduser()
            path.parent.mkdir(parents=True, exist_ok=True)
            writer = writer or ("pillow" if path.suffix.lower() == ".gif" else None)
            super().save(path, writer, *args, **options)

    snapshots.draw(ax, 0, log, peak=max(snapshots.density(k).max() for k in outputs))
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # The axes must not move as the title changes.
    if "inline" in pyplot.get_backend():  # A notebook would show a still beside the film.
        pyplot.close(figure)
    update: Any = snapshots.update
    return Animation(figure, update, outputs, interval=_INTERVAL)
