"""What `trajectories` returns."""

import os
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qcm.archive.record import Request
from qcm.archive.samples import Sample
from qcm.arrays import Array
from qcm.engine.summary import Summarised
from qcm.jumps.ensemble import BIAS


class JumpRecord(NamedTuple):
    """The jumps of one trajectory, in order."""

    times: Array
    channels: Array  # indices into the model's `jumps`; −1 where loss in H has ended the trajectory


class TrajectoryResult(Summarised):
    """The outputs of `trajectories`.

    Attributes:
        times: the output times.
        count: the number of trajectories that it holds. They are always the first so many.
        seed: the one that was given, or else the one that was drawn.
        expect: name → the mean over the trajectories, of shape (times,).
        standard_error: name → the standard error of that mean; NaN for a single trajectory.
        each: with `keep`, name → shape (count, times); otherwise None.
        final_states: with `keep`, shape (count, dim); otherwise None.
        error_estimate: the estimated bias of the mean state, in the trace norm; None with `dt`.
        stats: the `method`, and the numbers of `steps` and `jumps` in all the trajectories.
        complete: whether it holds all the trajectories that were asked for.
    """

    def __init__(self, request: Request, sample: Sample, wanted: int) -> None:
        self._request, self._sample, self._wanted = request, sample, wanted
        asked, n = request.description, sample.size
        self.times, self.count, self.complete = request.times.copy(), n, n >= wanted
        self.seed: int = asked["seed"]
        self.expect = {name: mean.copy() for name, mean in sample.means.items()}
        self.standard_error = {
            name: np.sqrt(scatter / (n * (n - 1) or np.nan))
            for name, scatter in sample.scatter.items()
        }
        self.each = sample.each if asked["keep"] else None
        self.final_states = sample.final_states if asked["keep"] else None
        has_tol = asked["options"]["tol"] is not None
        self.error_estimate = BIAS * float(sample.errors.sum()) / max(n, 1) if has_tol else None
        self.stats = {
            "method": asked["method"],
            "steps": int(sample.steps.sum()),
            "jumps": len(sample.jump_times),
        }

    @cached_property
    def jumps(self) -> list[JumpRecord]:
        """For each trajectory, the `times` of its jumps and their `channels`."""
        sample, ends = self._sample, self._sample.jump_counts.cumsum().tolist()
        places = map(slice, [0, *ends], ends)
        return [JumpRecord(sample.jump_times[k], sample.jump_channels[k]) for k in places]

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write an HDF5 archive, which `trajectories` can extend.

        An existing file is replaced only with `overwrite`, and only once the new one is whole.
        """
        from qcm.archive.trajectories import save_sample

        save_sample(path, self._request, self._sample, self._wanted, overwrite)

    def plot(self, what: str | None = None, ax: Any = None) -> Any:
        """Draw on matplotlib axes, and return them. Needs the extra `plot`.

        Args:
            what: "observables" for each mean in a band of one standard error, the name of one of
                them, or "jumps" for a mark at each jump. By default the first that there is.
            ax: the axes; by default those of a new figure.
        """
        from qcm.plot.trajectories import plot_trajectories

        return plot_trajectories(self, what, ax)

    def __repr__(self) -> str:
        count = f"{self.count}" if self.complete else f"{self.count} of {self._wanted}"
        expect = f", expect {list(self.expect)}" if self.expect else ""
        return (
            f"<TrajectoryResult: {count} trajectories with {self.stats['jumps']} jumps, "
            f"{len(self.times)} times, seed {self.seed}{expect}>"
        )
