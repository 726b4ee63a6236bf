"""QuTiP's options for an integrator, as qcm's."""

from collections.abc import Mapping
from typing import Any

from qcm.stepping.options import Options

# There is no budget of steps, so any `nsteps` is met.
DEFAULTS: dict[str, Any] = {
    "atol": None,
    "rtol": None,
    "max_step": 0,
    "nsteps": None,
    "scheme": "auto",
    "breakpoints": (),
    "resolution": None,
    "period": None,
}


def options_from(given: Mapping[str, Any]) -> Options:
    """`tol` is the larger of `atol` and `rtol`, of those that are given."""
    chosen = {
        name: default if given.get(name) is None else given[name]
        for name, default in DEFAULTS.items()
    }
    tolerances = [chosen[name] for name in ("atol", "rtol") if chosen[name] is not None]
    return Options(
        method=chosen["scheme"],
        tol=max(tolerances, default=None),
        max_step=chosen["max_step"] or None,
        breakpoints=chosen["breakpoints"],
        resolution=chosen["resolution"],
        period=chosen["period"],
    )
