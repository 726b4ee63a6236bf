"""The options that decide how steps are taken."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from qcm.arrays import real_number, vector
from qcm.methods.registry import FIXED_STEP_METHOD, NAMES, method_for
from qcm.models.tree import Tree, to_tree
from qcm.schemes.quadrature import Quadrature
from qcm.schemes.scheme import Scheme

DEFAULT_TOL = 1e-8
DEFAULT_DRIFT_LIMIT = 1e-8
RESOLUTION = 1 / 5200  # of the span: what 512 panels of a scan give, and a little under 1/5000
INSTANT = 1e-300  # A shorter run is planned as if it were so long, since its rates would overflow.
_NEWER = ("resolution", "period")
_NO_TIMES = vector((), "breakpoints")


def _positive(value: object, name: str) -> float:
    number = np.inf if isinstance(value, float) and value == np.inf else real_number(value, name)
    if not number > 0:
        raise ValueError(f"{name}: expected a positive number, got {value!r}")
    return number


@dataclass
class Options:
    """Checked, with defaults filled in: exactly one of `tol` and `dt` is set."""

    method: str | Scheme = "auto"
    tol: float | None = None
    dt: float | None = None
    max_step: float | None = None
    breakpoints: Any = ()
    quadrature: Quadrature | None = None
    drift_limit: float = DEFAULT_DRIFT_LIMIT
    resolution: float | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        if self.tol is not None and self.dt is not None:
            raise ValueError(f"expected tol or dt, got both: tol={self.tol!r}, dt={self.dt!r}")
        if self.dt is None:
            self.tol = DEFAULT_TOL if self.tol is None else _positive(self.tol, "tol")
            if self.tol >= 1:
                raise ValueError(f"tol: expected a relative error below 1, got {self.tol!r}")
        else:
            self.dt = _positive(real_number(self.dt, "dt"), "dt")
        if self.max_step is not None:
            self.max_step = _positive(self.max_step, "max_step")
        if self.resolution is not None:
            if self.dt is not None:
                raise ValueError("resolution: it sets the scan for pulses, and dt makes none")
            self.resolution = _positive(self.resolution, "resolution")
        if self.period is not None:
            self.period = _positive(real_number(self.period, "period"), "period")
        self.drift_limit = _positive(self.drift_limit, "drift_limit")
        if isinstance(self.breakpoints, tuple) and not self.breakpoints:
            self.breakpoints = _NO_TIMES
        else:
            self.breakpoints = vector(np.atleast_1d(self.breakpoints), "breakpoints", real=True)
        self._check_method()

    @classmethod
    def of(cls, given: Mapping[str, Any], others: tuple[str, ...] = ()) -> Self:
        """Read keywords that no signature has checked. The caller has taken out the `others`."""
        known = [*(field.name for field in fields(cls)), *others]
        if unknown := [name for name in given if name not in known]:
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(known)}")
        return cls(**given)

    def key(self) -> Hashable:
        """Return something that is equal for equal options."""
        values = self.method, self.tol, self.dt, self.max_step, self.resolution, self.period
        return *values, self.quadrature, self.breakpoints.tobytes()

    def resolution_for(self, span: float) -> float:
        """Return the shortest pulse that a scan must find, in a run of this length."""
        return min(
            self.resolution or RESOLUTION * max(span, INSTANT), (self.max_step or np.inf) / 2
        )

    def tree(self) -> dict[str, Tree]:
        """An option that is newer than the archive format appears only if it is set."""
        tree = {field.name: to_tree(getattr(self, field.name)) for field in fields(self)}
        return {
            name: value for name, value in tree.items() if value is not None or name not in _NEWER
        }

    def _check_method(self) -> None:
        known = ("auto", *NAMES)
        is_name = isinstance(self.method, str) and self.method in known
        if not (is_name or isinstance(self.method, Scheme)):
            raise ValueError(
                f"method: expected a qcm.Scheme or one of {', '.join(known)}; "
                f"got {self.method!r:.80}"
            )
        if self.quadrature is None:
            return
        if not isinstance(self.quadrature, Quadrature):
            raise ValueError(f"quadrature: expected a qcm.Quadrature, got {self.quadrature!r:.80}")
        method = method_for(FIXED_STEP_METHOD if self.method == "auto" else self.method)
        if self.quadrature.order < 2 * method.alphas:
            name = "auto" if self.method == "auto" else method.name
            raise ValueError(
                f"quadrature: the rule has order {self.quadrature.order}, "
                f"but method {name} needs order {2 * method.alphas}"
            )
