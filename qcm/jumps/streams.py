"""The random numbers of the trajectories.

Trajectory k has a key, which is the k-th output of NumPy's PCG64 from the seed. Its n-th number is
the n-th output of the generator SplitMix64 (Steele, Lea and Flood, 2014) from that key. Both can be
computed without those before them, so no generator has a state that the order of the work could
change. An archive can be extended only as long as this stays the same.
"""

import secrets
from typing import Any

import numpy as np

from qcm.arrays import Array

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))
_SEED_BITS = 53  # of a seed that is drawn, so that any format of numbers holds it exactly


def read_seed(seed: Any) -> int:
    """Check a seed, or draw one from the operating system if it is None."""
    if seed is None:
        return secrets.randbits(_SEED_BITS)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed: expected a whole number that is not negative, got {seed!r:.80}")
    return int(seed)


def keys_of(seed: int, first: int, count: int) -> Array:
    """Return the keys of `count` trajectories, from the one with the number `first`."""
    return np.random.PCG64(seed).advance(first).random_raw(count)


def uniform(keys: Array, n: Array | int) -> Array:
    """Return number n of each key's stream, counting from 0. It lies strictly between 0 and 1."""
    z = keys + (np.atleast_1d(n).astype(np.uint64) + np.uint64(1)) * _INCREMENT
    for shift, factor in _MIXERS:
        z = (z ^ (z >> shift)) * factor
    return (((z ^ (z >> 31)) >> 12) + 0.5) * 2.0**-52


def chosen(weights: Array, numbers: Array) -> Array:
    """Pick a row in each column of weights, with a chance in proportion, by a uniform number."""
    sums = weights.cumsum(axis=0)
    return (sums < numbers * sums[-1]).sum(axis=0)
