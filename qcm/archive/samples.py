"""The plain data of some consecutive trajectories, and how two such samples join."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array


class Sample(NamedTuple):
    """The first five arrays have a row for each trajectory, or for each jump."""

    jump_counts: Array
    jump_times: Array  # of all the trajectories, one after another
    jump_channels: Array
    final_states: Array  # It has no columns unless the trajectories are kept.
    steps: Array
    errors: Array  # the terms of the error, summed over the trajectories
    means: dict[str, Array]
    scatter: dict[str, Array]  # Σ|value − mean|²
    each: dict[str, Array]  # It is empty unless the trajectories are kept.

    @property
    def size(self) -> int:
        """The number of trajectories."""
        return len(self.jump_counts)

    @classmethod
    def empty(cls, names: Sequence[str], outputs: int) -> "Sample":
        """Return no trajectories, for observables of these names."""
        none, unknown = np.zeros(0, np.intp), dict.fromkeys(names, np.full(outputs, np.nan))
        return cls(
            none, np.zeros(0), none, np.zeros((0, 0)), none, np.zeros(0), unknown, unknown, {}
        )

    @classmethod
    def joined(cls, samples: Sequence["Sample"]) -> "Sample":
        """Join samples that follow one another."""
        if len(samples) == 1:
            return samples[0]
        rows = (np.concatenate([sample[k] for sample in samples]) for k in range(5))
        counts, means, scatter = np.array([sample.size for sample in samples]), {}, {}
        for name in samples[0].means:
            parts = np.array([sample.means[name] for sample in samples])
            # Counting from the first part keeps a value that all share exact, and its scatter 0.
            means[name] = parts[0] + np.tensordot(counts / counts.sum(), parts - parts[0], 1)
            between = np.tensordot(counts, np.abs(parts - means[name]) ** 2, 1)
            scatter[name] = between + sum(sample.scatter[name] for sample in samples)
        each = {name: np.concatenate([s.each[name] for s in samples]) for name in samples[0].each}
        counts, times, channels, states, steps = rows
        errors = np.sum([sample.errors for sample in samples], axis=0)
        return cls(counts, times, channels, states, steps, errors, means, scatter, each)
