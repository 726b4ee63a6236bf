"""Steps chosen so that the global error stays within a tolerance.

A run is one short window, or is marched through section by section. A piece of the state in far
levels goes beside the rest. A flow that can amplify errors is rehearsed, to learn how much smaller
the budget must be.
"""

import math
from collections.abc import Iterator

import numpy as np

from qcm.arrays import Array
from qcm.methods import small
from qcm.stepping.amplification import CarriedError
from qcm.stepping.budget import Budget
from qcm.stepping.far_levels import far_piece, may_have_far_levels
from qcm.stepping.flow import ARRIVED, Flow, Leg, Pace, Position, inside
from qcm.stepping.local_error import Scale
from qcm.stepping.march import Memory, march
from qcm.stepping.options import Options
from qcm.stepping.planner import Planner
from qcm.stepping.sections import Section, Sections
from qcm.stepping.short import ShortRuns

_HARMLESS_GAIN = 0.01  # the logarithm of an amplification that the safety factor covers
_LEAST_ALLOWANCE = 1e-3  # of tol, spread over the run: it goes on when tol is already spent
_BELOW_DOUBT = 0.1  # Steps aim no lower than this part of an error that they cannot remove.
_REHEARSALS = 4
_REHEARSAL_AIM = 0.3  # of the allowance: the amplified error does not follow the budget closely
_NO_PROGRESS = 0.8  # An error that a smaller budget leaves above this part is not the steps' own.
_KEPT = 2**25  # bytes of a rehearsal's outputs
_FAINT = 0.01  # of the allowance: a far piece this small may as well lose its phase


class AdaptiveSteps:
    def __init__(self, flow: Flow, options: Options, scale: Scale) -> None:
        assert options.tol is not None
        flow.prepare_for(options.method)
        scale = scale._replace(levels=flow.system.levels) if flow.system.is_open else scale
        self._flow, self._options, self._scale, self._tol = flow, options, scale, options.tol
        self._short = None
        if ShortRuns.may_serve(flow.system, options):
            self._short = ShortRuns(flow, options, scale)
        self._twin: AdaptiveSteps | None = None  # for a piece of the state in far levels
        self._system, self._memory = flow.system, Memory(Planner(flow, options))

    def legs(self, times: Array, at: Position, share: float, span: float) -> Iterator[Leg]:
        """From `at` through the `times` beyond it, to an error of `share` of the tolerance.

        `span` is the length of the whole run, which sets how finely the coefficients are scanned.
        """
        first, last = at.t, float(times[-1])
        if at.method and not self._memory.tally:
            self._memory.tally[at.method, at.solver] = at.steps
        least = _LEAST_ALLOWANCE * self._tol * abs(last - first) / span
        allowance = max(share * self._tol - at.error, least)
        if self._short and times[0] == first and (leg := self._at_once(times, at, allowance)):
            return iter([leg])
        sections = Sections(self._system, times, self._options, span)
        section = sections.starting_at(first)  # Bad input is met now.
        if (far := self._far_piece(section, at, allowance)) is not None:
            return self._in_two(sections, times, at, allowance, span, far)
        return self._through(sections, at, allowance, True)

    def causes(self, at: Position) -> tuple[str, bool]:
        """The largest source of the error so far, and whether the flow has amplified it."""
        sources = self._memory.sources
        grown = at.error > 2 * sum(sources.values()) or self._scale.relative(at.x) > 2
        largest = max(sources, key=sources.__getitem__, default="truncation")
        return largest, self._memory.carried is not None and grown

    @property
    def may_amplify(self) -> bool:
        return self._memory.gain > 0

    def _at_once(self, times: Array, at: Position, allowance: float) -> Leg | None:
        assert self._short is not None
        if (done := self._short.run(times, at.x, allowance)) is None:
            return None
        frames, error, taken = done
        count = int(taken.counts.sum())
        maps = at.maps + (count + count // 2) * small.MAPS
        self._memory.count(error, 0.0)
        leader = self._memory.tallied(small.NAME, small.SOLVER, count)
        spent = at.error + error.truncation + error.rounding
        at = Position(float(times[-1]), frames[-1], spent, at.steps + count, maps, *leader)
        return Leg(frames, at, ARRIVED, taken)

    def _far_piece(self, section: Section, at: Position, allowance: float) -> Array | None:
        if self._system.variations:  # A gradient goes back through one sequence of steps.
            return None
        if section.gain or self._memory.carried or not may_have_far_levels(section):
            return None
        self._flow.follow(section.system)
        snapshot = self._flow.snapshot(section.mesh.just_after(at.t))
        far = far_piece(snapshot, section, at.x)
        return far if far is not None and self._scale.relative(far) > _FAINT * allowance else None

    def _in_two(
        self,
        sections: Sections,
        times: Array,
        at: Position,
        allowance: float,
        span: float,
        far: Array,
    ) -> Iterator[Leg]:
        """The far piece follows the rest leg by leg, and each has half of the allowance."""
        twin = self._twin = self._twin or AdaptiveSteps(
            self._flow.twin(len(far)), self._options, self._scale
        )
        start, ahead, away = at.t, inside(at.t, sections.last, times), Position(at.t, far)
        for near in self._through(sections, at._replace(x=at.x - far), allowance / 2, True):
            end, count = near.position.t, len(near.frames)
            share = allowance / 2 / self._tol * (end - start) / (sections.last - start)
            stops, frames = np.append(inside(away.t, end, ahead), end), [near.frames[:0]]
            for leg in twin.legs(stops, away, share, span) if end != away.t else ():
                frames.append(leg.frames)
                away, progress = leg.position, leg.pace.progress * near.pace.progress
                if away.t != end:  # The two meet only at the end.
                    yield Leg(leg.frames[:0], at, Pace(progress, leg.pace.step, leg.pace.limit))
            self._memory.add(twin._memory.sources)
            twin._memory.sources.clear()
            at = near.position
            at = at._replace(x=at.x + away.x, error=at.error + away.error, maps=at.maps + away.maps)
            yield Leg(near.frames + np.concatenate(frames)[:count], at, near.pace)

    def _through(
        self, sections: Sections, at: Position, allowance: float, rehearse: bool
    ) -> Iterator[Leg]:
        memory, least = self._memory, _LEAST_ALLOWANCE * allowance
        while at.t != sections.last:
            section = sections.starting_at(at.t)
            if memory.gain + section.gain > _HARMLESS_GAIN:
                memory.carried = memory.carried or CarriedError.of_size(at.error, at.x, self._scale)
                if rehearse:
                    yield from self._rehearsed(sections, at, max(allowance, least))
                    return
            if section.system is not self._flow.system:
                self._flow.follow(section.system)
            memory.gain += section.gain
            memory.add(section.doubts)
            doubt = sum(section.doubts.values())
            part = section.mesh.length / abs(sections.last - at.t)
            budget = Budget(max(max(allowance, least) * part - doubt, _BELOW_DOUBT * doubt))
            at = at._replace(error=at.error + doubt)
            at = yield from march(
                self._flow, self._scale, memory, section, budget, at, sections.last
            )
            allowance -= doubt + budget.spent

    def _rehearsed(self, sections: Sections, start: Position, wanted: float) -> Iterator[Leg]:
        """Run unseen, with a smaller allowance each time, until the amplified error fits.

        The last rehearsal is the run. If its outputs were too many to keep, it is repeated.
        """
        before, allowance, previous = self._memory, wanted, math.inf
        for rehearsals_left in reversed(range(_REHEARSALS)):
            self._memory, kept, size = before.fork(), list[Leg](), 0
            for leg in self._through(sections, start, allowance, False):
                start = start._replace(maps=leg.position.maps)
                if (size := size + leg.frames.nbytes + leg.position.x.nbytes) < _KEPT:
                    kept.append(leg)
                yield Leg(leg.frames[:0], start, leg.pace)  # Time for a progress bar, or Ctrl-C.
            error = leg.position.error - start.error
            if error <= wanted or error > _NO_PROGRESS * previous or not rehearsals_left:
                break
            spent = sum(self._memory.sources.values()) - sum(before.sources.values())
            allowance, previous = min(allowance, spent) * _REHEARSAL_AIM * wanted / error, error
        if size < _KEPT:
            yield from kept
        else:
            self._memory = before
            yield from self._through(sections, start, allowance, False)
