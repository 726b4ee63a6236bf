"""What the next window is to be: its method, its step and its length. Costs are nanoseconds."""

import copy
import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.matrices.norms import frobenius
from qcm.linalg.splits.dressed import Dressed
from qcm.linalg.splits.parts import NoSplitError
from qcm.linalg.splits.spins import Spins
from qcm.methods.diagonalisation import Diagonalisation
from qcm.methods.names import method_for
from qcm.methods.product import Method
from qcm.methods.splitting import is_found
from qcm.methods.squaring import Squaring
from qcm.stepping import candidates
from qcm.stepping.amplification import growth_rate
from qcm.stepping.candidates import Candidate
from qcm.stepping.controller import Choice, Controller
from qcm.stepping.flow import Flow, Limit, Snapshot
from qcm.stepping.mesh import Mesh, Window
from qcm.stepping.options import Options
from qcm.stepping.sections import Section

OVERHEAD = 2e5  # of Python, for each window
_WEIGHING = 8  # of judging a window, for each entry of H and further column
_USUAL_WINDOW = 14, 6  # the most and the least that a window costs, in overheads
_TRIAL_WINDOW = 2, 2  # the same while the step is a guess, or still grows fast
_GROWING = 2.0  # times the step before
_LEAST_WINDOWS = 8  # in a long run: a small part can borrow from the rest, and is seldom wasted
_FEWEST_STEPS, _MOST_STEPS = 8, 4096  # in a window: enough to average, few enough for the cache
_LONGEST_WINDOW = 5e8
_LONG_PLATEAU = 30  # steps: a constant H gets windows of its own if it lasts so long
_NEAR = 10  # A step within this factor of the coefficients' own limit is put down to them.
_PASSAGE = 24.0  # h·ΔT: a packet then moves less than its width between two stages of a splitting
_FAINT = 0.1  # of tol: a piece of the state that may jump a barrier unseen
_DECAYS = 0.5  # Γ·Δt: an error at one output may then be gone at the next
_LASTS = 1e3  # An eigenbasis is good for a run so many times as long, as a `Propagator` may make.
_SEARCH, _SETUP = 3e6, 3  # The work left must pass this, and this times the cost of an eigenbasis.
_ROUNDED = 0.5  # of a window's share: the most for a splitting's rounding
_MANY_SPINS, _MILD = 2**9, 1e4  # rows; and ‖H‖·T, up to which a series beats their dense factors
_MOST_GROWTH = 2.0  # h·γ: a rational step follows exp(γt) only so far


class Plan(NamedTuple):
    method: Method
    window: Window
    cost: float  # of one step
    limit: Limit


class Planner:
    def __init__(self, flow: Flow, options: Options) -> None:
        assert options.tol is not None
        self._flow, self._options, self._tol = flow, options, options.tol
        self._controllers: dict[bool, Controller] = {}  # for varying H, and for steady H
        self._learner: Controller | None = None  # what chose the latest step
        self._eigenbasis: Diagonalisation | None = None
        self._squaring = Squaring()
        self._failures = 0  # first of the eigenbasis, then of squaring
        self._may_split, self._spent = True, 0.0  # the second on all windows so far
        self._step = 0.0  # of the latest plan
        self._rent = 0.0  # what steady windows have cost without diagonalising

    def fork(self) -> "Planner":
        """A planner that would make the same plans from here on, and learns on its own."""
        twin = copy.copy(self)
        twin._controllers = {kind: copy.copy(c) for kind, c in self._controllers.items()}
        return twin

    def is_steady(self, mesh: Mesh, t: float) -> bool:
        """Whether H stays constant for long enough to be worth a window of its own."""
        if self._options.method != "auto" or not (plateau := mesh.steady_for(t)):
            return False
        usual = self._controllers.get(False)
        if usual is None or plateau >= abs(mesh.last - t):
            return True
        return plateau > _LONG_PLATEAU * min(usual.step, mesh.spacing(t))

    def plan(self, section: Section, t: float, x: Array, snapshot: Snapshot, steady: bool) -> Plan:
        """`snapshot` is H about here."""
        mesh, longest = section.mesh, self._options.max_step or math.inf
        controller = self._controller(steady, section, snapshot, x, abs(mesh.last - t))
        if self._options.method == "auto" and not steady:
            self._offer_splittings(controller, section, snapshot, abs(mesh.last - t))
        loss = 0.0
        if not self._flow.system.hermitian:
            onward = snapshot._replace(weights=math.copysign(1, mesh.last - t) * snapshot.weights)
            if not self._flow.system.conserved:  # The loss is what the reversed flow would gain.
                loss = max(float(onward.family.operators.gain(-onward.weights)), 0.0)
            if section.gain and (rate := growth_rate(onward)) > 0:
                longest = min(longest, _MOST_GROWTH / rate)
        passage = math.inf
        if controller.split and len(snapshot.weights):
            parts = controller.split.parts(snapshot.family.operators)
            spread = parts.spread(x, snapshot.weights, _FAINT * self._tol)
            passage = _PASSAGE / spread if spread else math.inf
        spacing = min(mesh.spacing(t), longest)
        choice = controller.choose(snapshot, spacing, mesh.has_jumps(t), loss, passage)
        self._learner = controller
        if steady and (exact := self._diagonalising(section, t, snapshot, spacing, choice)):
            choice, self._learner = exact, None
        if (step := min(choice.step, longest)) < max(4 * EPS * abs(t), 1e-300):
            raise hopeless(t, step)

        is_trial = not controller.is_proven or step > _GROWING * self._step
        self._step = step
        count = self._count(choice, mesh.length / step, snapshot, is_trial)
        method, _, _, paired = choice.candidate
        frames, decays = self._flow.most_frames, loss * spacing > _DECAYS
        window = mesh.window(t, step, count, frames, steady, paired, decays, method.alphas)
        if steady and self._learner:
            self._rent += OVERHEAD + choice.cost * window.fine
        limit: Limit = "max_step" if step == self._options.max_step else "accuracy"
        if limit == "accuracy" and min(mesh.longest_step(t) / _NEAR, spacing) < step:
            limit = "coefficients"
        elif limit == "accuracy" and controller.is_stiff:
            limit = "stability"
        return Plan(method, window, choice.cost, limit)

    def update(self, plan: Plan, accepted: bool, room: float) -> None:
        if self._learner:
            work = OVERHEAD + plan.cost * plan.window.fine
            self._learner.update(plan.window.longest, accepted, room, work)
            self._spent += work
        elif not accepted:  # H is defective, or so far from normal that a basis loses the digits.
            self._failures += 1

    def gives_up(self, plan: Plan, rounding: float, share: float) -> bool:
        """On a splitting that `auto` found, if its rounding takes too much of a window's share.

        It rounds at each of many stages, and with all of H; a solve, with the levels that x holds.
        """
        if rounding <= _ROUNDED * share or not is_found(plan.method):
            return False
        self._may_split = False
        self._controllers[False].withdraw_splittings(None)
        return True

    def _controller(
        self, steady: bool, section: Section, snapshot: Snapshot, x: Array, left: float
    ) -> Controller:
        if steady not in self._controllers:
            lossy = not self._flow.system.conserved
            if self._options.method == "auto" and self._flow.system.is_spectral:
                rivals = candidates.for_spectral(self._tol, lossy, steady)
            elif self._options.method == "auto" and self._flow.system.is_open:
                rivals = candidates.for_open(self._tol, steady)
            elif self._options.method == "auto":
                kind = candidates.for_steady if steady else candidates.for_varying
                rivals = kind(self._tol, lossy)
                if not lossy and _are_many_mild_spins(section, snapshot):
                    rivals = [rival for rival in rivals if not rival.method.response.rational]
                elif self._flow.system.variations and not steady and snapshot.family.pairs:
                    rivals = candidates.for_gradient_of_pairs(self._tol)
            else:
                rivals = [Candidate(method_for(self._options.method))]
            family, weights = snapshot
            moved = family.operators.apply(weights, float(weights @ family.survey(x)[0]), x)
            spread = float(frobenius(moved)) / (float(frobenius(x)) or 1)  # of the state's energy
            # Steps that cost less than a window's overhead might as well be short.
            free = 0 if steady else OVERHEAD / self._flow.step_cost(rivals[0].method, snapshot, 0)
            spread *= not self._flow.system.is_open  # It may be a decay, which damping steps over.
            step = 1 / max(spread, max(free, 2) / left)
            self._controllers[steady] = Controller(rivals, self._flow, step)
        return self._controllers[steady]

    def _offer_splittings(
        self, controller: Controller, section: Section, snapshot: Snapshot, left: float
    ) -> None:
        """Once the run is seen to be worth the search, and until H takes another form."""
        system, operators = self._flow.system, snapshot.family.operators
        if system.is_spectral or system.is_open or system.varying or not self._may_split:
            return
        if controller.operators is not operators:
            controller.withdraw_splittings(operators)
        if controller.is_searched:
            return
        # The first window of many spins is too dear to be spent on a likely loser.
        work = self._spent + controller.rate * left if controller.is_proven else 0.0
        if work < _SEARCH and not _are_many_mild_spins(section, snapshot):
            return
        with suppress(NoSplitError):
            Spins.of(operators)
            controller.offer(candidates.for_spins(self._tol, snapshot.radius * controller.step))
            return
        rivals = []
        with suppress(NoSplitError):
            if system.has_constant:
                if work < _SETUP * Dressed.of(operators).setup_cost:
                    return  # A `Propagator` may yet go on for long enough.
                sizes = (
                    _sizes(section)[: operators.count] * operators.bounds.radius / operators.norms
                )
                weakness = float(sizes[0] / (sizes[1:].sum() + EPS * sizes[0] or 1))
                rivals = candidates.for_weak_drives(weakness)
        controller.offer(rivals)

    def _diagonalising(
        self, section: Section, t: float, snapshot: Snapshot, spacing: float, rival: Choice
    ) -> Choice | None:
        """Rent or buy: diagonalise once the other way has cost more, or is sure to."""
        if self._failures > 1:
            return None
        if self._eigenbasis is None or self._eigenbasis.accuracy > section.scan.threshold:
            self._eigenbasis = Diagonalisation(section.scan.threshold / _LASTS)
        method = self._squaring if self._failures else self._eigenbasis
        time, pieces = section.mesh.steady_ahead(t)
        setup = method.setup_cost(snapshot.family, section.scan.plateaus, pieces)
        cost = self._flow.step_cost(method, snapshot, 0)
        gain = rival.rate - cost / spacing  # in a unit of time
        if gain > 0 and self._controllers[True].may_grow:
            time = min(time, _FEWEST_STEPS * min(rival.step, spacing))
        # What has been spent argues only for values of H that come again.
        recurs = pieces == 1 or 2 * section.scan.plateaus <= pieces
        if setup > gain * time + OVERHEAD + self._rent * (gain > 0 and recurs):
            return None
        return Choice(Candidate(method, is_paired=False), math.inf, cost + setup / pieces, 0.0)

    def _count(self, choice: Choice, steps: float, snapshot: Snapshot, is_trial: bool) -> int:
        """The steps in a window, of a section that would take `steps` like these."""
        family, cost = snapshot.family, choice.cost
        overhead = OVERHEAD + _WEIGHING * len(family.operators.row) * (family.columns - 1)
        most, least = _TRIAL_WINDOW if is_trial else _USUAL_WINDOW
        count = min(most * overhead / cost, steps / _LEAST_WINDOWS) if self._learner else math.inf
        count = min(max(count, least * OVERHEAD / cost, _FEWEST_STEPS), _MOST_STEPS)
        return int(min(count, max(_LONGEST_WINDOW / cost, 2))) // 2 * 2


def _sizes(section: Section) -> Array:
    """The largest norm of each term."""
    return np.maximum(section.scan.high, -section.scan.low)


def _are_many_mild_spins(section: Section, snapshot: Snapshot) -> bool:
    """Then solves cannot win, and it would be dear even to analyse their cost."""
    if (
        snapshot.family.operators.dim < _MANY_SPINS
        or _sizes(section).sum() * section.mesh.length > _MILD
    ):
        return False
    with suppress(NoSplitError):
        return bool(Spins.of(snapshot.family.operators))
    return False


def hopeless(t: float, step: float) -> ValueError:
    return ValueError(
        f"the step has shrunk to {step:.3g} at t = {t:.12g}, and the run would never end: "
        "the state holds energies too high for this span of time, if only in a faint tail, "
        "or a coefficient is singular or noisy there"
    )
