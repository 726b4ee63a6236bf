"""What `optimize` returns."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from qcm.archive.record import Descent, Request
from qcm.arrays import Array, distinct
from qcm.coefficients.parameter import Parameter
from qcm.engine.summary import Summarised
from qcm.equations.terms import Term
from qcm.models.base import Model
from qcm.stepping.times import inside

if TYPE_CHECKING:
    import matplotlib.axes

_SAMPLES = 1001, 200_001  # the fewest and the most at which a pulse is plotted or exported
_PER_RADIAN = 4  # samples for each radian of the pulse's highest frequency
_PER_PIECE = 32  # samples between two knots, as long as that makes no more than _MOST_SAMPLES
_MOST_SAMPLES = 10**6  # A spreadsheet holds no more rows.


class OptimizeResult(Summarised):
    """The outcome of `optimize`.

    Attributes:
        model: at the best values; None if it held Python functions and came from an archive.
        parameters: name → value, for all of the model's.
        value: the objective there, from a fresh run at `tol`. In the archive of a search that was
            killed, it is that of the last iteration.
        history: the value at the start, and after each iteration.
        message: why the search stopped.
        complete: False if it was interrupted, or is still going.
    """

    def __init__(self, model: Model | None, request: Request, descent: Descent) -> None:
        asked, self._request, self._descent = request.description, request, descent
        self.parameters: dict[str, Any] = dict(asked["parameters"]["items"])
        for name, values in zip(asked["free"], descent.values, strict=True):
            self.parameters[name] = (
                values.copy() if np.ndim(self.parameters[name]) else values.item()
            )
        self.model = model and model.with_parameters(**self.parameters)
        self.history, self.complete = descent.history.copy(), descent.complete
        self.value: float = descent.summary["value"]
        self.message: str = descent.summary["message"]

    def _controls(self, levels: bool) -> tuple[Array, list[tuple[list[str], Term]]]:
        """Return times that show the pulses, and each term with the free parameters that it has.

        A coefficient that is just a parameter, such as a detuning, is left out if there are others,
        unless `levels` is true.
        """
        if self.model is None:
            raise ValueError(
                "the archive only names the model's Python functions, so has no pulses"
            )
        system, (first, last) = self.model._system.between_kicks, self._request.times
        radians = system.bandwidth(np.linspace(first, last, _SAMPLES[0])).max() * abs(last - first)
        # Held values read back exactly, since every jump is a sample. Each piece between jumps is
        # divided evenly, and finely enough that a cubic through the samples follows a spline.
        edges = distinct(np.array([first, last]), inside(first, last, system.traits.jumps))
        shares = (int(np.clip(_PER_RADIAN * radians, *_SAMPLES)) - 1) * np.diff(
            edges / abs(last - first)
        )
        least = np.clip(_MOST_SAMPLES // len(edges), 1, _PER_PIECE)
        marks = np.append(0, np.maximum(shares.round(), least).cumsum())
        t = np.interp(np.arange(marks[-1] + 1), marks, edges)
        t = t[np.append(np.diff(t) > 1e-12 * abs(last - first), True)]
        free, controls = self._request.description["free"], list[tuple[list[str], Term]]()
        for term in sorted(system.moving, key=lambda term: type(term.coefficient) is Parameter):
            held = dict.fromkeys(p.name for p in term.coefficient._traits().parameters)
            is_left_out = type(term.coefficient) is Parameter and controls and not levels
            if (names := [name for name in held if name in free]) and not is_left_out:
                controls.append((names, term))
        return t, controls

    def _pulses(self, levels: bool) -> tuple[Array, dict[str, Array]]:
        """Return times and the values of the `_controls`, named after their parameters."""
        (t, controls), pulses = self._controls(levels), dict[str, Array]()
        for names, term in controls:
            name = " ".join(names)
            pulses[f"{name} ({term.label})" if name in pulses else name] = term.values(t)
        return t, pulses

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write an HDF5 archive, as `Result.save` does."""
        from qcm.archive.searches import save_descent

        save_descent(path, self._request, self._descent, overwrite)

    def plot(
        self, what: str | None = None, ax: "matplotlib.axes.Axes | None" = None
    ) -> "matplotlib.axes.Axes":
        """Draw on matplotlib axes, and return the first. Needs the extra `plot`.

        Args:
            what: "pulses" or "convergence"; by default both.
            ax: the axes; by default those of a new figure.
        """
        from qcm.plot.searches import plot_search

        return plot_search(self, what, ax)

    def __repr__(self) -> str:
        iterations = len(self.history) - 1
        return f"<OptimizeResult: {self.value:.3g} after {iterations} iterations; {self.message}>"
