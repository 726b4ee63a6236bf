"""Steps chosen so that the global error stays within a tolerance: the general driver.

It scans the coefficients a section at a time, and marches through each section in windows. Two
things are wrapped round that. If the flow can amplify errors, the run is repeated with a smaller
budget until the amplified error fits. If a piece of the state lies in far levels, that piece gets a
run of its own.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from qcm.arrays import Array
from qcm.equations.equation import Equation
from qcm.equations.spaces import ErrorNorm, Kets
from qcm.stepping.amplification import CarriedError
from qcm.stepping.budget import Budget, allowance_for
from qcm.stepping.far_levels import far_piece, may_have_far_levels
from qcm.stepping.flow import Flow
from qcm.stepping.legs import HARMLESS_GROWTH, Goal, Leg, Pace, Position
from qcm.stepping.march import March
from qcm.stepping.options import Options
from qcm.stepping.planner import Planner
from qcm.stepping.sections import Section, Sections
from qcm.stepping.times import inside

_LEAST_ALLOWANCE = 1e-3  # of the first: the run goes on when its allowance is already spent
_ABOVE_FLOOR = 0.1  # Steps aim no lower than this part of an error that they cannot remove.
_TRIES = 4  # of a run under gain
_AIM = 0.3  # of the allowance: the amplified error does not follow the budget closely
_NO_PROGRESS = 0.8  # An error that a smaller budget leaves above this part is not the steps' own.
_KEPT = 2**25  # bytes of the outputs of a try
_FAINT = 0.01  # of the allowance: a far piece this small may as well lose its phase


class AdaptiveSteps:
    def __init__(
        self, equation: Equation, space: Kets, columns: int, options: Options, norm: ErrorNorm
    ) -> None:
        assert options.tol is not None
        self._equation, self._options, self._norm, self._tol = equation, options, norm, options.tol
        self._flow = Flow(equation, space, columns, options.quadrature)
        self._march = March(self._flow, norm, Planner(options))

    def legs(self, goal: Goal, at: Position) -> Iterator[Leg]:
        if at.t == goal.times[-1]:
            return iter(())
        allowance = allowance_for(goal, at, self._tol)
        sections = Sections(self._equation, goal.times, self._options, goal.span)
        section = sections.starting_at(at.t)  # Bad input is met now.
        if (far := self._far_piece(section, at, allowance)) is not None:
            return self._in_two(sections, goal, at, allowance, far)
        return self._through(sections, at, allowance, may_repeat=True)

    def _through(
        self, sections: Sections, at: Position, allowance: float, may_repeat: bool
    ) -> Iterator[Leg]:
        """Go section by section. Each gets a part of the allowance in proportion to its length."""
        march, least = self._march, _LEAST_ALLOWANCE * allowance
        while at.t != sections.last:
            section = sections.starting_at(at.t)
            if at.growth + section.growth > HARMLESS_GROWTH:
                march.carried = march.carried or CarriedError.of_size(at.error, at.x, self._norm)
                if may_repeat:
                    yield from self._repeated(sections, at, max(allowance, least))
                    return
            floor, part = section.errors.total, section.mesh.length / abs(sections.last - at.t)
            budget = Budget(max(max(allowance, least) * part - floor, _ABOVE_FLOOR * floor))
            at = yield from march.through(section, budget, at, sections.last)
            allowance -= floor + budget.spent

    def _repeated(self, sections: Sections, start: Position, wanted: float) -> Iterator[Leg]:
        """Repeat the run with a smaller allowance until the amplified error fits, hiding each try.

        The last try is the run. If its outputs were too many to keep, it is done once more.
        """
        before, allowance, previous = self._march, wanted, math.inf
        for tries_left in reversed(range(_TRIES)):
            self._march, kept, size = before.fork(), list[Leg](), 0
            for leg in self._through(sections, start, allowance, may_repeat=False):
                start = start._replace(maps=leg.position.maps)
                if (size := size + leg.frames.nbytes + leg.position.x.nbytes) < _KEPT:
                    kept.append(leg)
                yield leg.unseen(start)
            error = leg.position.error - start.error
            if error <= wanted or error > _NO_PROGRESS * previous or not tries_left:
                break
            spent = leg.position.terms.total - start.terms.total
            allowance, previous = min(allowance, spent) * _AIM * wanted / error, error
        if size < _KEPT:
            yield from kept
        else:
            self._march = before
            yield from self._through(sections, start, allowance, may_repeat=False)

    def _far_piece(self, section: Section, at: Position, allowance: float) -> Array | None:
        if self._equation.variations:  # A gradient goes back through one sequence of steps.
            return None
        if section.growth or self._march.carried or not may_have_far_levels(section):
            return None
        self._flow.follow(section.equation)
        far = far_piece(self._flow.snapshot(section.mesh.just_after(at.t)), section, at.x)
        return far if far is not None and self._norm.relative(far) > _FAINT * allowance else None

    @cached_property
    def _for_far_piece(self) -> "AdaptiveSteps":
        flow = self._flow
        return AdaptiveSteps(self._equation, flow.space, flow.columns, self._options, self._norm)

    def _in_two(
        self, sections: Sections, goal: Goal, at: Position, allowance: float, far: Array
    ) -> Iterator[Leg]:
        """The far piece follows the rest leg by leg, and each has half of the allowance."""
        start, ahead, away = at.t, inside(at.t, sections.last, goal.times), Position(at.t, far)
        for near in self._through(sections, at._replace(x=at.x - far), allowance / 2, True):
            end, count = near.position.t, len(near.frames)
            share = allowance / 2 / self._tol * (end - start) / (sections.last - start)
            stops, frames = np.append(inside(away.t, end, ahead), end), [near.frames[:0]]
            for leg in self._for_far_piece.legs(Goal(stops, share, goal.span), away):
                frames.append(leg.frames)
                away, progress = leg.position, leg.pace.progress * near.pace.progress
                if away.t != end:  # The two meet only at the end.
                    yield Leg(leg.frames[:0], at, Pace(progress, leg.pace.step, leg.pace.limit))
            at = near.position
            at = at._replace(x=at.x + away.x, error=at.error + away.error, maps=at.maps + away.maps)
            at = at._replace(terms=at.terms.plus(away.terms))
            yield Leg(near.frames + np.concatenate(frames)[:count], at, near.pace)
