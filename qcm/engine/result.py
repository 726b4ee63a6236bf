"""What a run returns."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qcm.archive.record import Record, Request
from qcm.arrays import Array
from qcm.engine.summary import Summarised, verdict_on_grid
from qcm.equations.operands import Dims
from qcm.models.base import Model

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes


class Result(Summarised):
    """The outputs of `propagate`, `load` or `resume`. Every array has time as its first axis.

    Attributes:
        times: the output times; in an unfinished run, those reached.
        states: shape (times, dim) or (times, dim, columns), and (times, dim, dim) for `Lindblad`;
            None with store="final". From a large archive they are read as they are indexed, and
            `np.asarray` reads them all.
        final_state: the state at `times[-1]`.
        expect: name → values. An operator O gives ⟨ψ|O|ψ⟩, not divided by the norm, for each
            column, or tr(Oρ); it is real if O is Hermitian.
        drift: ‖X*JX − X₀*JX₀‖₂ / ‖X₀‖₂² at each time, or the relative change of tr ρ. For a lossy
            model it is the loss.
        error_estimate: the estimated largest error, relative to the first state; None with `dt`.
        grid_error: the estimated distance to the answer on an infinitely fine grid, in the same
            measure; None without a grid, and for `Lindblad`. `tol` does not bound it: add points.
            Above 0.1, the printed result says that the grid is too coarse.
        stats: "method" and "solver" (those that took most steps), "steps", "maps" (solves or
            exponentials, step control included), "seconds", and "rows": how many entries of a
            column were evolved, since the others could not be reached.
        model: the model; None if it held Python functions and came from an archive.
        dims: the sizes of the tensor factors, if the model or the state had any.
        complete: False for an archive whose run was stopped, or is still going.
    """

    def __init__(
        self,
        record: Record,
        times: Array,
        model: Model | None,
        dims: Dims | None,
        request: Request | Callable[[], Request],
    ) -> None:
        self.times = times[: len(record.drift)].copy()
        self.states, self.final_state = record.states, record.final_state
        self.expect, self.drift, self.complete = record.expect, record.drift, record.complete
        self.error_estimate: float | None = record.summary["error_estimate"]
        self.grid_error: float | None = record.summary.get("grid_error")
        self.stats: dict[str, Any] = record.summary["stats"]
        self.model, self.dims = model, dims
        self._summary, self._asked, self._reached = record.summary, request, record.reached

    @cached_property
    def _request(self) -> Request:
        """Describing a model takes longer than a short run, so it waits until it is needed."""
        return self._asked() if callable(self._asked) else self._asked

    def __getstate__(self) -> dict[str, Any]:
        """Keep the description, and not the observables, whose functions may not be picklable."""
        return {**vars(self), "_asked": self._request}

    @property
    def _is_mixed(self) -> bool:
        return bool(self._request.description["model"]["kind"] == "Lindblad")

    @property
    def _is_lossy(self) -> bool:
        """From the description, since a loaded run may have no model."""
        tree = self._request.description["model"]
        tree = tree.get("lindblad", tree)
        tree = tree.get("hamiltonian", tree)
        return bool(tree.get("absorber") or not tree.get("hermitian", True))

    def _change_of_norm(self) -> tuple[str, str]:
        if not self._is_lossy:
            return "drift", f"{self.drift.max():.1e}"
        size = np.trace if self._is_mixed else np.linalg.norm
        has_grown = abs(size(self.final_state)) > abs(size(self._request.state)) * (1 + 1e-9)
        return "norm gain" if has_grown else "norm loss", f"{self.drift[-1]:.3g}"

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write an HDF5 archive, making its folder if need be.

        An existing file is replaced only with `overwrite`, and only once the new one is whole.
        """
        from qcm.archive.runs import save_run

        outputs = self.states, self.final_state, self.drift, self.expect
        save_run(path, self._request, Record(*outputs, self._summary, self.complete), overwrite)

    def plot(
        self,
        what: str | None = None,
        ax: "Axes | None" = None,
        *,
        time: float | None = None,
        log: bool = False,
        plane: Sequence[str] | None = None,
    ) -> "Axes":
        """Draw on matplotlib axes, and return them. Needs the extra `plot`.

        Args:
            what: "observables", "populations", "density" (for a grid), "drift", or the name of one
                observable. By default the first of those that the result has.
            ax: the axes; by default those of a new figure.
            time: draw the density at the output nearest to this time. By default a line shows all
                times, and a grid of more axes the last.
            log: whether the density has a logarithmic scale.
            plane: the two axes of a grid to show, by default the first two; a third is integrated.
        """
        from qcm.plot.runs import plot_run

        return plot_run(self, what, ax, time, log, plane)

    def animate(self, *, log: bool = False, plane: Sequence[str] | None = None) -> "FuncAnimation":
        """The density on a grid, as a matplotlib animation. Needs the extra `plot`.

        It plays in a notebook, and its `save("name.gif")` writes a GIF. It shows up to 200 of the
        outputs. `log` and `plane` are as for `plot`.
        """
        from qcm.plot.animation import animate

        return animate(self, log, plane)

    def __repr__(self) -> str:
        stats, grid = self.stats, self.grid_error
        parts = [
            f"{len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}",
            f"state {self.final_state.shape}",
            f"{stats['steps']} steps of {stats['method']} ({stats['solver']})",
            *([] if self.error_estimate is None else [f"error {self.error_estimate:.1e}"]),
            *([] if grid is None else [f"grid error {grid:.1e}{verdict_on_grid(grid)}"]),
            " ".join(self._change_of_norm()),
            *([f"expect {list(self.expect)}"] if self.expect else []),
        ]
        return f"<{'Result' if self.complete else 'Unfinished Result'}: {', '.join(parts)}>"
