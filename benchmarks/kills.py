"""Is a run ever lost? Kill writers at random moments, then load and resume their archives.

python -m benchmarks.kills [count]
"""

import multiprocessing
import os
import signal
import sys
import tempfile
import time
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import qcm
from qcm.archive import runs

MODEL = qcm.Schrodinger1D(
    x_min=-12, x_max=12, points=1000, potential="x**2/2", drives=[("x", "0.3*cos(2*t)")]
)
SETTINGS: list[dict[str, Any]] = [
    {"times": np.linspace(0, 40, 1500), "dt": 0.005},
    {"times": np.linspace(0, 60, 3), "dt": 0.005, "store": "final"},
    {"times": np.linspace(0, 100, 1000), "tol": 1e-7, "method": "cay13_6"},
]


def propagate(setting: int, archive: Path | None = None) -> qcm.Result:
    options = {**SETTINGS[setting], "observables": {"x": MODEL.position}}
    return qcm.propagate(MODEL, MODEL.gaussian(1, 0.7), **options, archive=archive)


unbroken = cache(propagate)


def write(setting: int, path: Path) -> None:
    runs._INTERVAL = 0  # Commit after every leg, so that many kills land inside a commit.
    sys.stderr = open(os.devnull, "w")  # noqa: SIM115 (Ctrl-C prints a traceback)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    propagate(setting, path)


def trial(seed: int, folder: Path) -> str:
    """Raise if anything is lost; else say what the kill left."""
    rng, setting, path = np.random.default_rng(seed), seed % len(SETTINGS), folder / f"{seed}.h5"
    whole = unbroken(setting)
    writer = multiprocessing.get_context("spawn").Process(target=write, args=(setting, path))
    writer.start()
    while not path.exists() and writer.is_alive():
        time.sleep(1e-3)
    time.sleep(rng.uniform(0, 1.3 * whole.stats["seconds"] + 0.1))
    assert writer.pid is not None
    if seed % 4 == 3 and writer.is_alive():
        os.kill(writer.pid, signal.SIGINT)
    else:
        writer.kill()
    writer.join()

    left = qcm.load(path)
    allowed = 2 * SETTINGS[setting].get("tol", 0)  # Each of the two runs may be off by tol.
    for result in (left, qcm.resume(path), qcm.load(path)):
        count = len(result.times)
        assert result.complete or result is left
        assert count == len(whole.times) or not result.complete
        assert np.abs(result.expect["x"] - whole.expect["x"][:count]).max() <= 24 * allowed
        if whole.states is not None:
            assert np.linalg.norm(result.states - whole.states[:count], axis=1).max() <= allowed
    assert np.linalg.norm(result.final_state - whole.final_state) <= allowed
    path.unlink()
    if left.complete:
        return "a finished run"
    return "every output" if len(left.times) == len(whole.times) else "a part of the run"


def main(count: int = 200) -> None:
    for setting in range(len(SETTINGS)):
        propagate(setting)  # The time of a run must not include compiling.
    with tempfile.TemporaryDirectory() as folder:
        outcomes = Counter(trial(seed, Path(folder)) for seed in range(count))
    print(f"{count} kills, and every archive resumed to the right answer. They left:")
    for outcome, number in outcomes.most_common():
        print(f"{number:5} × {outcome}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
