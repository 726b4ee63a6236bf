"""Does each safeguard of step control earn its place? The survey, with one left out at a time.

python -m benchmarks.ablation [count] [first seed]
"""

import math
import signal
import sys
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import survey
from qcm.coefficients.edges import Edges
from qcm.stepping.unresolved import Source

_PATIENCE = 10  # times the seconds of the full model, after which a run counts as that slow

# What is left out → (a name under qcm.stepping, the value that turns it off).
GUARDS: dict[str, list[tuple[str, Any]]] = {
    "the safety factor": [("local_error._SAFETY", 1.0)],
    "the weight for step resonance": [
        ("local_error.Attempt._resolved", lambda s, d, _: s._richardson(s._scale.relative(d), 6))
    ],
    "the same for exact exponentials": [("local_error._SERIES_RESONANCE", math.inf)],
    "the margin for coincidence": [("local_error._COINCIDENCE", 1.0)],
    "the limit against aliasing": [
        ("local_error._STROBOSCOPIC", math.inf),
        ("controller._STROBOSCOPIC", math.inf),
    ],
    "the factor for crossings": [("local_error.Attempt._crossing", lambda *_: 1.0)],
    "order reduction": [("local_error._REDUCED_ORDER", 6)],
    "all of the unresolved part": [("local_error.Attempt._corner", lambda *_: None)],
    "what the drive feeds": [("unresolved.Corner.source", lambda *_: Source(0.0, 0.0))],
    "the check on the gap": [("unresolved._GAP", math.inf)],
    "what damping destroys": [("local_error.survivors", lambda *_: np.zeros_like)],
    "the clock": [("local_error.Attempt._clock", lambda *_: 0.0)],
    "bandwidths": [("sections._PANELS_PER_RADIAN", 0)],
    "the edges of expressions": [("sections.find_edges", lambda *_: Edges(*np.zeros((3, 0))))],
    "carrying the error": [("adaptive._HARMLESS_GAIN", math.inf)],
    "the limit on h·γ": [("planner._MOST_GROWTH", math.inf)],
}
ECONOMIES: dict[str, list[tuple[str, Any]]] = {
    "rehearsal": [("adaptive._REHEARSALS", 1)],
    "the overdraft": [("budget._OVERDRAFT", 1.0)],
    "the reserve": [("budget._RESERVE", 0.0)],
    "sharing by panels": [("mesh._BY_PANELS", 0.0)],
    "the predictive factor": [("controller._STEEPEST_TREND", 1.0)],
    "cautious growth": [("controller._CAUTION", 1)],
    "faster growth at invisible errors": [("controller._BLIND_GROWTH", 4.0)],
    "hysteresis": [("controller._HYSTERESIS", 1.0)],
    "a turn for damping": [("controller._STIFF_GROWTH", 1.0)],
    "short trial windows": [("planner._TRIAL_WINDOW", (14, 6))],
}
VARIANTS = {"nothing": [], **GUARDS, **ECONOMIES}


def _give_up(*_: Any) -> None:
    raise TimeoutError


def variants(seed: int) -> dict[str, survey.Outcome]:
    trial = survey.Trial(seed)
    trial.run()  # It may compile.
    full, outcomes = trial.run(), {}
    limit = _PATIENCE * max(full.seconds, 0.02)
    signal.signal(signal.SIGVTALRM, _give_up)
    for name, changes in VARIANTS.items():
        with ExitStack() as stack:
            for target, value in changes:
                stack.enter_context(patch(f"qcm.stepping.{target}", value))
            signal.setitimer(signal.ITIMER_VIRTUAL, limit)
            try:
                outcomes[name] = trial.run()
            except (TimeoutError, ValueError):
                outcomes[name] = full._replace(seconds=limit)
            finally:
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return outcomes


def main(count: int = 180, first: int = 0) -> None:
    results = survey.on_all_cores(variants, range(first, first + count))
    print("| left out | silent violations | warnings | largest error/tol | time | slowest |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in VARIANTS:
        outcomes = [result[name] for result in results]
        ratios = np.array([r[name].seconds / r["nothing"].seconds for r in results])
        cells = (
            name,
            sum(o.is_violation for o in outcomes),
            sum(o.warned for o in outcomes),
            f"{max(o.error / o.tol for o in outcomes if not o.warned):.2g}",
            f"{np.exp(np.log(ratios).mean()):.2f}",
            f"{ratios.max():.2g}",
        )
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    from benchmarks import ablation  # Workers must find `variants` under its own name.

    ablation.main(*map(int, sys.argv[1:]))
