"""A problem is an equation with options. It is prepared once, and solved from any state and time.

What is prepared depends on the equation and the options alone. All that a run learns stays in its
driver, so the result of a call never depends on the calls before it.
"""

from dataclasses import replace
from functools import partial

from qcm.equations.equation import Equation
from qcm.equations.spaces import ErrorNorm, Kets
from qcm.methods.registry import adapted
from qcm.stepping.adaptive import AdaptiveSteps
from qcm.stepping.fixed import FixedSteps
from qcm.stepping.legs import Driver, Position
from qcm.stepping.options import Options
from qcm.stepping.periodic import PeriodicSteps
from qcm.stepping.short import ShortFirst, ShortRuns

_KEPT = 16  # problems with one equation; the oldest makes way


class Problem:
    def __init__(self, equation: Equation, options: Options) -> None:
        self.equation = adapted(equation, options.method, options.quadrature)
        self.options = options
        self.short = ShortRuns.of(self.equation, options)

    def driver(self, space: Kets, start: Position, norm: ErrorNorm, fewest_legs: int = 1) -> Driver:
        """Return a driver for one run. Fixed steps are cut into at least `fewest_legs`."""
        equation, options = self.equation, self.options
        driver: Driver
        if options.tol is None:
            driver = FixedSteps(equation, space, len(start.x), options, fewest_legs)
        else:
            general = partial(AdaptiveSteps, equation, space, len(start.x), options, norm)
            driver = ShortFirst(self.short, space, norm, general) if self.short else general()
        if options.period:
            return PeriodicSteps(
                equation, options, start, norm, driver, partial(self._plain, space)
            )
        return driver

    def _plain(self, space: Kets, start: Position, tol: float) -> Driver:
        """Return a driver that makes no use of the period, for a run within one."""
        options = replace(self.options, period=None, tol=self.options.tol and tol)
        return Problem(self.equation, options).driver(space, start, space.error_norm(start.x))


def prepare(equation: Equation, options: Options) -> Problem:
    """Return the problem, which is kept with the equation for the next call."""
    kept, key = equation.prepared.setdefault(Problem, {}), options.key()
    if (problem := kept.get(key)) is None:
        for old in list(kept)[: 1 - _KEPT]:
            kept.pop(old, None)
        problem = kept[key] = Problem(equation, options)
    return problem
