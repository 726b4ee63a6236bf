"""A problem is an equation with options. It is prepared once, and solved from any state and time.

What is prepared depends on the equation and the options alone. All that a run learns stays in its
driver, so the result of a call never depends on the calls before it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

from qcm.equations.equation import Equation
from qcm.equations.spaces import ErrorNorm, Kets
from qcm.methods.dense_series import SeriesInTime
from qcm.methods.registry import adapted
from qcm.stepping import constant
from qcm.stepping.adaptive import AdaptiveSteps
from qcm.stepping.budget import allowance_for
from qcm.stepping.dense import DenseRun
from qcm.stepping.fixed import FixedSteps
from qcm.stepping.legs import Driver, Goal, Leg, Position
from qcm.stepping.options import Options
from qcm.stepping.periodic import PeriodicSteps
from qcm.stepping.short import ShortRun, ShortRuns

_KEPT = 16  # problems with one equation; the oldest makes way
_ALONE_UP_TO = 32  # rows: a single run of a larger system is never short enough to repay a try


class Shortcut(Protocol):
    def legs(self, goal: Goal, at: Position, allowance: float) -> Iterator[Leg] | None:
        """Go to the goal within the allowance, or return None at little cost."""


class _ShortcutFirst:
    """A driver that tries a shortcut, and makes the general driver only if that declines."""

    def __init__(self, shortcut: Shortcut, tol: float, general: Callable[[], Driver]) -> None:
        self._shortcut, self._tol, self._make_general = shortcut, tol, general

    @cached_property
    def _general(self) -> Driver:
        return self._make_general()

    def legs(self, goal: Goal, at: Position) -> Iterator[Leg]:
        legs = self._shortcut.legs(goal, at, allowance_for(goal, at, self._tol))
        return legs or self._general.legs(goal, at)


class Problem:
    def __init__(self, equation: Equation, options: Options) -> None:
        self.equation = adapted(equation, options.method, options.quadrature)
        self.options = options

    @cached_property
    def short_runs(self) -> ShortRuns | None:
        if ShortRuns.may_serve(self.equation, self.options):
            return ShortRuns(self.equation, self.options)
        return None

    def _shortcut(self, space: Kets, start: Position, norm: ErrorNorm) -> Shortcut | None:
        equation = self.equation
        if constant.may_serve(equation, self.options):
            return constant.ConstantRun(equation, space, norm, start)
        if equation.dim <= _ALONE_UP_TO and self.short_runs:
            return ShortRun(self.short_runs, space, norm)
        is_plain = self.options.method == "auto" and self.options.quadrature is None
        if is_plain and SeriesInTime.may_serve(equation):
            return DenseRun(equation, self.options, space, norm)
        return None

    def driver(self, space: Kets, start: Position, norm: ErrorNorm, fewest_legs: int = 1) -> Driver:
        """Return a driver for one run. Fixed steps are cut into at least `fewest_legs`."""
        equation, options = self.equation, self.options
        driver: Driver
        if options.tol is None:
            driver = FixedSteps(equation, space, len(start.x), options, fewest_legs)
        else:
            general = partial(AdaptiveSteps, equation, space, len(start.x), options, norm)
            shortcut = self._shortcut(space, start, norm)
            driver = _ShortcutFirst(shortcut, options.tol, general) if shortcut else general()
        if options.period:
            within = partial(self._within_a_period, space)
            return PeriodicSteps(equation, options, start, norm, driver, within)
        return driver

    def _within_a_period(self, space: Kets, start: Position, tol: float) -> Driver:
        options = replace(self.options, period=None, tol=self.options.tol and tol)
        return Problem(self.equation, options).driver(space, start, space.error_norm(start.x))


def prepare(equation: Equation, options: Options) -> Problem:
    """Return the problem, which is kept with the equation for the next call."""
    return equation.kept(Problem, options.key(), lambda: Problem(equation, options), _KEPT)
