"""The methods that `auto` chooses among, with first guesses of their steps."""

import math
from typing import NamedTuple

from qcm.linalg.splits.dressed import Dressed
from qcm.linalg.splits.spins import Spins
from qcm.methods.explicit import DormandPrince
from qcm.methods.product import Method, Product, approximant
from qcm.methods.runge_kutta import Collocation
from qcm.methods.splitting import Split
from qcm.schemes.splittings import FOR_WEAK_DRIVES
from qcm.schemes.tables import CF4, CF6_FIVE, MIDPOINT

_MILD_LOSS = 5.0  # h·Γ. Beyond it a negative weight's gain, or a map that tends to ±1, does harm.
_EXACT_GAIN = 1.2  # in the step, from having no Padé error
_DAMPED_LOSS = 0.8  # in the step, from a Padé error one order lower
_SHORT_SPLIT = 1.5  # The splitting of order 4 has a small error constant.
_UNSPLIT = 4.0  # in the step, from having no splitting error
_EMBEDDED, _IMPLICIT = 0.8, 2.0  # in the step, from a cruder estimate and from a smaller constant
_EXACT_PARTS, _MOST_GAIN = 1.5, 5.0  # in the step of a splitting; the second under a weak drive
_SPINS_TURN = 30.0  # h·‖H‖: about where the flip of one of many spins is resonant
_UNCHECKED = 1e3  # An exact step need only stay short enough for a rational one to get its turn.


class Candidate(NamedTuple):
    method: Method
    ratio: float = 1.0  # a guess of its step over the reference step
    most_loss: float = math.inf  # the largest h·Γ that it may take
    is_paired: bool = True  # False if it is exact, or bounds its own error, without a coarse run


def _ratio(tol: float, order: int, reference: int, constant: float) -> float:
    """Steps go as tol^(1/order). The constants are those seen on the benchmarks."""
    return constant * tol ** (1 / order - 1 / reference)


def for_varying(tol: float, lossy: bool) -> list[Candidate]:
    """Short schemes pay where outputs or jumps force short steps."""
    fourth, second = _ratio(tol, 4, 6, 0.6), _ratio(tol, 2, 6, 0.3)
    mild = _MILD_LOSS if lossy else math.inf
    candidates = [
        Candidate(Product("pade20_6", 6, CF6_FIVE, approximant(4)), 1.0, mild),
        Candidate(Product("cf5_6", 6, CF6_FIVE, None), _EXACT_GAIN, mild),
        Candidate(Product("pade6_4", 4, CF4, approximant(3)), fourth, mild),
        Candidate(Product("cf4", 4, CF4, None), _EXACT_GAIN * fourth, mild),
        Candidate(Product("cay1_2", 2, MIDPOINT, approximant(1)), second, mild),
    ]
    damped = Product("damped6_4", 4, CF4, approximant(3, damped=True))
    return candidates + [Candidate(damped, _DAMPED_LOSS * fourth)] * lossy


def for_gradient_of_pairs(tol: float) -> list[Candidate]:
    """Solves go back in closed form, and a series does not. A high degree then costs little."""
    shorter = (each for each in for_varying(tol, lossy=False) if each.method.order < 6)
    rational = [each for each in shorter if each.method.response.rational]
    return [Candidate(Product("pade40_6", 6, CF6_FIVE, approximant(8))), *rational]


def for_steady(tol: float, lossy: bool) -> list[Candidate]:
    """Where H is constant, one exponential is the whole step."""
    name, order = ("damped8_15", 15) if lossy else ("pade8_16", 16)
    short = Product("pade2_4", 4, MIDPOINT, approximant(2), steady=True)
    return [
        Candidate(Product(name, order, MIDPOINT, approximant(8, lossy), steady=True)),
        Candidate(short, _ratio(tol, 4, 16, 0.5), most_loss=1.0),
        Candidate(
            Product("exponential", 16, MIDPOINT, None, steady=True), _UNCHECKED, is_paired=False
        ),
    ]


def for_spectral(tol: float, lossy: bool, steady: bool) -> list[Candidate]:
    """A spectral grid has no solves. A series pays where the potential is rough."""
    mild = _MILD_LOSS if lossy else math.inf
    candidates = [
        Candidate(Split("split6"), 1.0, mild),
        Candidate(Split("split4"), _ratio(tol, 4, 6, _SHORT_SPLIT), mild),
    ]
    if lossy:
        return candidates
    if steady:
        exact = Product("exponential", 16, MIDPOINT, None, steady=True)
        return [*candidates, Candidate(exact, _UNCHECKED, is_paired=False)]
    return [*candidates, Candidate(Product("cf5_6", 6, CF6_FIVE, None), _UNSPLIT)]


def for_spins(tol: float, turn: float) -> list[Candidate]:
    """`turn` is h·‖H‖ in the reference step. Unlike a solve, a splitting must follow a blockade."""
    gain = min(_EXACT_PARTS, _SPINS_TURN / (turn or 1))
    return [
        Candidate(Split("split6", Spins), gain, _MILD_LOSS),
        Candidate(Split("split4", Spins), gain * _ratio(tol, 4, 6, _SHORT_SPLIT), _MILD_LOSS),
    ]


def for_weak_drives(weakness: float) -> list[Candidate]:
    """`weakness` is the width of the constant term over that of the others."""
    gain = min(_EXACT_PARTS * weakness ** (1 / 6), _MOST_GAIN)
    return [Candidate(Split(FOR_WEAK_DRIVES, Dressed), gain)]


def for_open(tol: float, steady: bool) -> list[Candidate]:
    """Explicit steps, unless stability makes them dearer than solves with the superoperator."""
    implicit = for_steady(tol, lossy=True)[0] if steady else Candidate(Collocation(5, damped=True))
    return [
        Candidate(DormandPrince()),
        Candidate(DormandPrince(embedded=True), _EMBEDDED, is_paired=False),
        implicit._replace(ratio=_IMPLICIT),
    ]


def promoted(method: Method) -> Method | None:
    """The candidate of the next order, with the same kind of exponential."""
    if isinstance(method, Split):
        return Split("split6", method.kind) if method.name == "split4" else None
    following = {"cay1_2": "pade6_4", "pade2_4": "pade20_6", "pade6_4": "pade20_6", "cf4": "cf5_6"}
    methods = {each.method.name: each.method for each in for_varying(1, lossy=False)}
    return methods.get(following.get(method.name, ""))
