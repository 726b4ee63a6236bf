"""|ψ|² on a grid: at one time, or on a line at all times."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qcm.arrays import Array, real_number
from qcm.models.grid import Grid
from qcm.models.lindblad import hamiltonian_of
from qcm.models.tree import from_tree
from qcm.plot.figures import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qcm.archive.lazy import LazyStates
    from qcm.engine.result import Result

_MOST_FRAMES, _MOST_POINTS = 600, 2000  # A picture shows no more, and states may be on disk.
_MOST_ENTRIES = 2**26  # of all the frames that are held at once
_FLOOR = 1e-10  # of the peak, on a logarithmic scale: below it lies the error of an ordinary run
_TO_SCALE = 4  # A plane that is longer than this, for its width, is stretched to fill the figure.
_WALL_COLOUR = "0.6"


def grid_of(result: "Result") -> Grid | None:
    """An archive has the grid even if it only names the potential."""
    model, tree = hamiltonian_of(result.model), result._request.description["model"]
    tree = tree.get("hamiltonian", tree)
    if model is None and tree["kind"] in ("Schrodinger1D", "SchrodingerND"):
        model = from_tree({**tree, "potential": 0.0, "drives": [], "vector_potential": None})
    return getattr(model, "_grid", None)


def _is_mixed(result: "Result") -> bool:
    return bool(result._request.description["model"]["kind"] == "Lindblad")


def _label(result: "Result", arguments: str) -> str:
    return f"ρ({arguments})" if _is_mixed(result) else f"|ψ({arguments})|²"


def _squares(result: "Result", k: int) -> Array:
    """|ψ|² at output k, summed over columns; or the diagonal of ρ."""
    state = result.final_state if k == len(result.times) - 1 else _states(result)[k]
    if _is_mixed(result):
        return state.diagonal().real.copy()  # A view would keep all of ρ in memory.
    return (np.abs(state) ** 2).reshape(len(state), -1).sum(axis=1)


def _states(result: "Result") -> "Array | LazyStates":
    if result.states is None:
        raise ValueError('this plot needs the states, but the run had store="final"')
    return result.states


def some_outputs(result: "Result", most: int) -> Array:
    count = len(_states(result))
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def history(result: "Result") -> tuple[Array, Array]:
    """Some of the times, and |ψ|² at each."""
    most = min(_MOST_FRAMES, max(2, _MOST_ENTRIES // len(result.final_state)))
    outputs = some_outputs(result, most)
    return result.times[outputs], np.array([_squares(result, k) for k in outputs])


def _colours(peak: float, log: bool) -> dict[str, Any]:
    from matplotlib import colormaps, colors

    peak, magma = peak or 1.0, colormaps["magma"]
    norm = colors.LogNorm(_FLOOR * peak, peak) if log else colors.Normalize(0, peak)
    return {"norm": norm, "cmap": magma.with_extremes(bad=magma(0))}  # log(0) is "bad".


def _surface(number: int) -> str:
    return f"surface {number}"


def _panels(ax: "Axes", count: int, side_by_side: bool) -> list["Axes"]:
    """Divide the place of some axes among the surfaces. The axes themselves show the first."""
    if count == 1:
        return [ax]
    if (place := ax.get_subplotspec()) is None:
        raise ValueError("ax: several surfaces need axes that are a subplot, to divide its place")
    cells = place.subgridspec(*((1, count) if side_by_side else (count, 1)))
    ax.set_subplotspec(cells[0])
    panels = [ax, *(ax.figure.add_subplot(cells[n], sharex=ax, sharey=ax) for n in range(1, count))]
    for number, panel in enumerate(panels):
        panel.text(0.02, 0.96, _surface(number), color="white", va="top", transform=panel.transAxes)
        if side_by_side:
            panel.tick_params(labelleft=number == 0)
        else:
            panel.tick_params(labelbottom=number == count - 1)
    return panels


class Snapshots:
    """The density at single times: a curve on a line, and otherwise an image of a plane."""

    _artists: list[Any]  # for each surface a line or an image, as the grid has one axis or more

    def __init__(self, result: "Result", plane: Sequence[str] | None) -> None:
        if (grid := grid_of(result)) is None:
            raise ValueError('a density at one time needs a grid; plot "populations" instead')
        shown = grid.names[:2] if plane is None else tuple(plane)
        if plane is not None and not len(shown) == len(set(shown) & set(grid.names)) == 2:
            raise ValueError(f"plane: expected two of the axes {grid.names}, got {plane!r:.80}")
        self._result, self._grid = result, grid
        self._order = [grid.names.index(name) for name in shown]
        self._axes = [grid.axes[a] for a in self._order]

    def _planes(self, values: Array) -> Array:
        """With the axes that are shown first, then one for the surfaces, and one for the rest."""
        values = values.reshape(self._grid.surfaces, *self._grid.shape)
        first = [*(a + 1 for a in self._order), 0]
        values = np.moveaxis(values, first, range(len(first)))
        return values.reshape(*values.shape[: len(first)], -1)

    def density(self, k: int) -> Array:
        """Return the density in the plane, with a last axis for the surfaces."""
        cell = np.prod([axis.spacing for axis in self._axes])
        return self._planes(_squares(self._result, k)).sum(axis=-1) / cell

    def draw(self, ax: "Axes", k: int, log: bool, peak: float | None = None) -> None:
        density, axes = self.density(k), self._axes
        peak, label = (
            peak or density.max() or 1.0,
            _label(self._result, ", ".join(self._grid.names)),
        )
        if len(axes) == 1:
            self._artists = ax.plot(axes[0].coordinates, density)
            if self._grid.surfaces > 1:
                ax.legend(self._artists, map(_surface, range(self._grid.surfaces)))
            ax.set(xlabel=axes[0].name, ylabel=label, yscale="log" if log else "linear")
            ax.set_ylim((_FLOOR * peak, 2 * peak) if log else (0, 1.05 * peak))
        else:
            ends = [a.coordinates[[0, -1]] + [-a.spacing / 2, a.spacing / 2] for a in axes]
            shorter, longer = sorted(high - low for low, high in ends)
            layout: dict[str, Any] = {"origin": "lower", "extent": np.ravel(ends)}
            layout["aspect"] = "equal" if longer <= _TO_SCALE * shorter else "auto"
            panels, colours = (
                _panels(ax, self._grid.surfaces, side_by_side=True),
                _colours(peak, log),
            )
            self._artists = []
            for surface, panel in enumerate(panels):
                self._artists.append(panel.imshow(density[..., surface].T, **layout, **colours))
                panel.set(xlabel=axes[0].name)
                self._draw_walls(panel, surface, layout)
            panels[0].set(ylabel=axes[1].name)
            hidden = [name for a, name in enumerate(self._grid.names) if a not in self._order]
            ax.figure.colorbar(
                self._artists[0], ax=panels, label=f"∫{label} d{hidden[0]}" if hidden else label
            )
        self.update(k)

    def _draw_walls(self, ax: "Axes", surface: int, layout: dict[str, Any]) -> None:
        from matplotlib.colors import ListedColormap

        if (walls := getattr(hamiltonian_of(self._result.model), "_walls", None)) is not None:
            solid = np.ma.masked_equal(self._planes(walls)[:, :, surface].all(axis=-1).T * 1.0, 0)
            ax.imshow(solid, cmap=ListedColormap([_WALL_COLOUR]), interpolation="nearest", **layout)

    def update(self, k: int) -> None:
        """Show output k in what was drawn."""
        for artist, density in zip(self._artists, self.density(k).T, strict=True):
            (artist.set_ydata if len(self._axes) == 1 else artist.set_data)(density)
        self._artists[0].axes.set_title(f"t = {self._result.times[k]:.4g}")


def _nearest(times: Array, time: float | None) -> int:
    if time is None:
        return len(times) - 1
    distances = np.abs(times - real_number(time, "time"))
    if distances.min() > np.abs(np.diff(times)).max(initial=0) / 2 and not (
        times.min() <= time <= times.max()
    ):
        raise ValueError(f"time: expected one from {times[0]:g} to {times[-1]:g}, got {time:g}")
    return int(distances.argmin())


def draw_density(
    result: "Result",
    ax: "Axes | None",
    time: float | None = None,
    log: bool = False,
    plane: Sequence[str] | None = None,
) -> "Axes":
    grid = grid_of(result)
    if time is not None or plane is not None or (grid and len(grid.axes) > 1):
        snapshots, k = Snapshots(result, plane), _nearest(result.times, time)
        snapshots.draw(ax := axes_or_new(ax), k, log)
        return ax
    times, densities = history(result)
    x: Array
    x, label, title = np.arange(densities.shape[1]), "level", "population"
    if grid:
        (axis,) = grid.axes
        x, label, title = axis.coordinates, axis.name, _label(result, f"{axis.name}, t")
        densities = densities / axis.spacing
    densities = densities.reshape(len(times), -1, len(x))  # The middle axis is for the surfaces.
    starts = np.arange(0, len(x), -(-len(x) // _MOST_POINTS))
    widths = np.diff(starts, append=len(x))
    x, densities = (np.add.reduceat(v, starts, axis=-1) / widths for v in (x, densities))
    ax, colours = axes_or_new(ax), _colours(densities.max(), log)
    panels = _panels(ax, densities.shape[1], side_by_side=False)
    for panel, density in zip(panels, densities.transpose(1, 2, 0), strict=True):
        mesh = panel.pcolormesh(times, x, density, shading="nearest", rasterized=True, **colours)
        panel.set(ylabel=label)
    ax.figure.colorbar(mesh, ax=panels, label=title)
    panels[-1].set(xlabel="time")
    return ax
