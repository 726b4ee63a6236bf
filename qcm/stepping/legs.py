"""What passes between the engine and a driver.

A *driver* moves a state through given times. It hands back its progress in *legs*: stretches of the
run that take under a second, between which come Ctrl-C, the progress bar and checkpoints.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, Protocol

from qcm.arrays import Array
from qcm.equations.equation import Equation
from qcm.methods.base import Check, Method
from qcm.stepping.accounting import NO_ERROR, ErrorTerms

HARMLESS_GROWTH = 0.01  # the logarithm of an amplification that the safety factor covers

Limit = Literal["stability", "dt", "max_step", "coefficients", "accuracy"]


class Work(NamedTuple):
    """What was done to get some way further."""

    method: str
    solver: str
    steps: int  # that were kept
    maps: int  # solves or exponentials, with those of step control


class Position(NamedTuple):
    """How far a run has come: all that is needed to go on from here."""

    t: float
    x: Array  # (columns, dim), in the basis of the equation
    error: float = 0.0  # the estimate so far, relative to the first state
    steps: int = 0
    maps: int = 0
    terms: ErrorTerms = NO_ERROR  # what the error is made of, before any amplification
    growth: float = 0.0  # the logarithm of a bound on the amplification so far
    tally: Mapping[tuple[str, str], int] = {}  # the steps, by method and solver

    def advanced(self, t: float, x: Array, errors: ErrorTerms, work: Work) -> "Position":
        """Return the position after some steps, whose `errors` come from `account`."""
        key = work.method, work.solver
        return Position(
            t,
            x,
            self.error + errors.total,
            self.steps + work.steps,
            self.maps + work.maps,
            self.terms.plus(errors),
            self.growth,
            {**self.tally, key: self.tally.get(key, 0) + work.steps},
        )

    def leader(self) -> tuple[str, str]:
        """Return the method and the solver that have taken the most steps."""
        return max(self.tally, key=self.tally.__getitem__, default=("", ""))

    def saved(self) -> dict[str, float | str]:
        """Return what an archive keeps beside the state. These names are part of its format."""
        method, solver = self.leader()
        counts = {"steps": self.steps, "maps": self.maps}
        return {"t": self.t, "error": self.error, **counts, "method": method, "solver": solver}

    @classmethod
    def restored(
        cls, x: Array, t: float, error: float, steps: int, maps: int, method: str, solver: str
    ) -> "Position":
        tally = {(method, solver): steps} if method else {}
        return cls(t, x, error, steps, maps, ErrorTerms(truncation=error), tally=tally)


class Pace(NamedTuple):
    """What a forecast of the run's time is made from."""

    progress: float  # the part of the work that was left which a leg has done
    step: float
    limit: Limit  # what set the step
    hardening: Callable[[], float] = lambda: 1.0  # how much more work a unit of time will take


ARRIVED = Pace(1.0, math.inf, "accuracy")


class RecordedSteps(NamedTuple):
    """Steps in a form that stays small, so that a gradient can go back through them."""

    equation: Equation
    method: Method
    points: Array
    counts: Array  # of equal steps between each two points
    check: Check
    workspace: dict[Hashable, Any]  # of the run


class Leg(NamedTuple):
    frames: Array  # the states at the outputs that it has passed: (outputs, columns, dim)
    position: Position
    pace: Pace
    steps: RecordedSteps | None = None

    def unseen(self, at: Position) -> "Leg":
        """Return a leg that stays `at`, and only gives time for Ctrl-C or a progress bar."""
        return Leg(at.x[None][:0], at, self.pace)


class Goal(NamedTuple):
    """Where a driver is to go."""

    times: Array  # distinct, rising or falling; some of them may have been passed already
    share: float  # of tol, which the error may reach by the last of them
    span: float  # the length of the whole run, which sets how finely coefficients are scanned
    steps_done: int = 0  # since the first of the times


class Driver(Protocol):
    def legs(self, goal: Goal, at: Position) -> Iterator[Leg]:
        """Check the request at once, and take the steps as the legs are asked for."""
