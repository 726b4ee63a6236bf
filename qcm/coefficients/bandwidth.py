"""The jumps, peaks and highest frequency of a formula in t, read from its tree.

They are known if the formula is, between jumps at known times, a sum of products of polynomials,
waves, pulses (Gaussian or sech) and smooth edges (tanh, erf or logistic). Samples that start from
the jumps and peaks, and follow the frequency, miss nothing in such a formula, so it needs no fine
scan. Any other formula is *opaque*.
"""

import math
import operator
from collections.abc import Callable, Iterator
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from qcm.arrays import Array, distinct
from qcm.coefficients.edges import Switch
from qcm.coefficients.formula import (
    ERF,
    ERFC,
    Node,
    is_call,
    operations,
    sech,
    switches_in,
    varies,
)
from qcm.coefficients.pieces import NotSmoothError, is_stepwise, line, polynomial, smooth_pieces

HIGHEST_DEGREE = 12  # A polynomial that a panel cannot fit could be a spike.
_SAME = (operator.neg, operator.pos, np.real, np.imag, np.conj)
_WAVES = {
    np.sin: 1j,
    np.cos: 1j,
    np.exp: 1,
    np.sinh: 1,
    np.cosh: 1,
}  # f(u) is made of exp(±factor·u)
# How far a shape reaches before it is level to rounding, even times a polynomial; in its widths.
_GAUSSIAN_REACH, _SECH_REACH, _TANH_REACH = 10, 40, 20
_UNDERFLOW = -746  # Below this, the exponential is exactly zero in double precision.

Rate = float | Callable[[Array], Array | float]  # an angular frequency, which may depend on time


class Features(NamedTuple):
    """The fields mean what they do in `Traits`."""

    opaque: bool
    degree: int
    jumps: Array
    peaks: Array
    switches: tuple[Switch, ...]
    rate: Rate

    def bandwidth(self, t: Array) -> Array | float:
        return _at(self.rate, t)


class _Band(NamedTuple):
    """What is known of a formula that is smooth, except at the jumps of a table that it calls."""

    rate: Rate = 0.0  # the highest frequency, or rate of growth or decay
    degree: int = 0
    peaks: tuple[float, ...] = ()
    grows: bool = False  # exponentially, in one direction of time
    has_tails: bool = False  # which are taken to be level, though they are not exactly so


def read_features(root: Node) -> Features:
    jumps, peaks = _marks_of_calls(root)
    try:
        with np.errstate(all="ignore"):
            edges, pieces = smooth_pieces(root)
            bands = [_band(piece) for piece in pieces]
    except (NotSmoothError, ArithmeticError):
        return Features(True, 0, jumps, peaks, switches_in(root), 0.0)
    ends = [-math.inf, *edges, math.inf]
    own = [t for k, band in enumerate(bands) for t in band.peaks if ends[k] < t < ends[k + 1]]
    jumps, peaks = distinct(jumps, np.array(edges)), distinct(peaks, np.array(own))
    if any(is_call(node) and not line(node[1]) for node in operations(root)):
        # An argument such as |t − 3| is linear only within each piece.
        for piece, low, high in zip(pieces, ends, ends[1:], strict=False):
            inner = (marks[(low < marks) & (marks < high)] for marks in _marks_of_calls(piece))
            jumps, peaks = map(distinct, (jumps, peaks), inner)
    rate = _by_piece(np.array(edges), [band.rate for band in bands])
    return Features(False, max(band.degree for band in bands), jumps, peaks, (), rate)


features_of = lru_cache(256)(read_features)


def _marks_of_calls(root: Node) -> tuple[Array, Array]:
    """Return the jumps and peaks of the coefficients that are called at a linear function of t."""
    jumps, peaks = [np.zeros(0)], [np.zeros(0)]
    for node in filter(is_call, operations(root)):
        if argument := line(node[1]):
            traits, (offset, slope) = node[0]._traits(), argument
            jumps.append((traits.jumps - offset) / slope)
            peaks.append((traits.peaks - offset) / slope)
    return distinct(*jumps), distinct(*peaks)


def _at(rate: Rate, t: Array) -> Array | float:
    return rate(t) if callable(rate) else rate


def _combined(function: Callable[[Any, Any], Any], a: Rate, b: Rate) -> Rate:
    if callable(a) or callable(b):
        return lambda t: function(_at(a, t), _at(b, t))
    return float(function(a, b))


def _by_piece(edges: Array, rates: list[Rate]) -> Rate:
    if len(set(rates)) == 1:
        return rates[0]

    def rate(t: Array) -> Array:
        piece, values = edges.searchsorted(t), np.empty(len(t))
        for k in set(piece.tolist()):
            values[piece == k] = _at(rates[k], t[piece == k])
        return values

    return rate


def _band(node: Node) -> _Band:
    if not isinstance(node, tuple):
        return _Band(degree=int(varies(node)))
    function, first, last = node[0], node[1], node[-1]
    if is_call(node):
        return _of_call(function, first)
    if is_stepwise(node):
        return _Band()
    if function in _SAME:
        return _band(first)
    if function in (operator.add, operator.sub):
        a, b = _band(first), _band(last)
        rate = _combined(np.maximum, a.rate, b.rate)
        return _joined(a, b, rate, max(a.degree, b.degree))
    if function is operator.mul:
        return _of_factors(list(_factors(node)))
    if function is operator.truediv:
        return _product(_band(first), _reciprocal(last))
    if function is operator.pow and not varies(last):
        return _power(_band(first), last) if last.real >= 0 else _power(_reciprocal(first), -last)
    if function is operator.pow and not varies(first) and first.real > 0:
        return _band((np.exp, (operator.mul, np.log(first), last)))
    powers = polynomial(first)
    if function in _WAVES and powers and len(powers) <= 2:
        exponent = _WAVES[function] * (*powers, 0)[1]
        if function is np.exp and exponent.real:
            return _decay(powers[0].real, exponent)
        return _Band(_finite(abs(exponent)), grows=bool(exponent.real))
    # The jumps of a phase, as in cos(ωt + φ) with a table φ, leave the frequency as it is.
    if function in _WAVES and (slope := _slope_between_steps(first)) is not None:
        exponent = _WAVES[function] * slope
        if not exponent.real:
            return _Band(_finite(abs(exponent)))
    if function is np.exp and powers and powers[2].real < 0:
        return _gaussian(powers[1], powers[2])
    if function is sech:
        return _localised(line(first), _SECH_REACH, -math.inf)
    if function is np.tanh:
        return _localised(line(first), _TANH_REACH, 0.0)
    if function in (ERF, ERFC):  # Its slope is a Gaussian of the width 1/√2.
        return _localised(line((operator.mul, np.sqrt(2), first)), _GAUSSIAN_REACH, 0.0)
    raise NotSmoothError


def _slope_between_steps(node: Node) -> complex | None:
    """Return the ω of a formula ωt + φ(t) whose φ is stepwise; None for any other formula."""
    if is_stepwise(node):
        return 0.0
    if not isinstance(node, tuple):
        return 1.0
    function, parts = node[0], node[1:]
    if function is operator.mul:
        parts = tuple(sorted(parts, key=varies, reverse=True))
    if function in (operator.mul, operator.truediv) and not varies(parts[1]):
        arguments = [_slope_between_steps(parts[0]), parts[1]]
    elif function in (operator.add, operator.sub, *_SAME):
        arguments = list(map(_slope_between_steps, parts))
    else:
        return None
    return None if any(each is None for each in arguments) else function(*arguments)


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise NotSmoothError
    return float(value)


def _joined(a: _Band, b: _Band, rate: Rate, degree: int) -> _Band:
    return _Band(rate, degree, a.peaks + b.peaks, a.grows or b.grows, a.has_tails or b.has_tails)


def _factors(node: Node) -> Iterator[Node]:
    if isinstance(node, tuple) and node[0] is operator.mul:
        yield from _factors(node[1])
        yield from _factors(node[2])
    else:
        yield node


def _frequency(node: Node) -> float | None:
    """Return the ω of exp(iωt + c) or of its conjugate, with its sign; None for anything else."""
    if not isinstance(node, tuple):
        return None
    if node[0] is np.conj:
        return (inner := _frequency(node[1])) and -inner
    powers = polynomial(node[1]) if node[0] is np.exp else None
    return float(powers[1].imag) if powers and len(powers) == 2 and not powers[1].real else None


def _of_factors(factors: list[Node]) -> _Band:
    """Return the band of a product. Its phases may nearly cancel, as in a rotating frame."""
    frequencies = [_frequency(factor) for factor in factors]
    waves = _Band(_finite(abs(sum(omega for omega in frequencies if omega))))
    others = (_band(f) for f, omega in zip(factors, frequencies, strict=True) if not omega)
    return reduce(_product, others, waves)


def _product(a: _Band, b: _Band) -> _Band:
    # An exponential factor could lift the tail of a pulse, far from where its peak is declared.
    lifts_a_tail = (a.grows and b.has_tails) or (b.grows and a.has_tails)
    if lifts_a_tail or a.degree + b.degree > HIGHEST_DEGREE:
        raise NotSmoothError
    rate = _combined(operator.add, a.rate, b.rate) if a.rate and b.rate else a.rate or b.rate
    return _joined(a, b, rate, a.degree + b.degree)


def _power(base: _Band, exponent: Any) -> _Band:
    if exponent != abs(np.round(exponent)) or base.degree * abs(exponent) > HIGHEST_DEGREE:
        raise NotSmoothError
    if not (count := int(abs(exponent))):
        return _Band()
    if base.grows and base.has_tails:
        raise NotSmoothError
    return base._replace(rate=_combined(operator.mul, base.rate, count), degree=base.degree * count)


def _reciprocal(node: Node) -> _Band:
    """Return the band of 1/node."""
    if not isinstance(node, tuple):
        if varies(node):
            raise NotSmoothError
        return _Band()
    function, first, last = node[0], node[1], node[-1]
    if function is np.cosh:
        return _band((sech, first))
    if function is np.exp:
        return _band((np.exp, (operator.neg, first)))
    if function is operator.mul:
        return _product(_reciprocal(first), _reciprocal(last))
    if function is operator.pow and not varies(last):
        return _power(_reciprocal(first), last)
    if function is operator.add:  # 1/(c + exp(u)) is an edge like that of tanh((u − log c)/2).
        constant, other = sorted((first, last), key=varies)
        is_exponential = isinstance(other, tuple) and other[0] is np.exp
        if is_exponential and isinstance(constant, float) and constant > 0:
            shifted = operator.sub, other[1], np.log(constant)
            return _band((np.tanh, (operator.mul, np.float64(0.5), shifted)))
    raise NotSmoothError


def _decay(offset: float, exponent: complex) -> _Band:
    """Return the band of exp(offset + exponent·t), which needs no samples once it has died out."""
    slope, rate = float(exponent.real), _finite(abs(exponent))
    end = _finite((_UNDERFLOW - offset) / slope)
    is_alive = np.less if slope < 0 else np.greater
    return _Band(lambda t: np.where(is_alive(t, end), rate, -math.inf), peaks=(end,), grows=True)


def _gaussian(linear: complex, quadratic: complex) -> _Band:
    """Return the band of exp(linear·t + quadratic·t²), which may have a carrier and a chirp."""
    center, width = -linear.real / (2 * quadratic.real), (-2 * quadratic.real) ** -0.5
    carrier = abs(linear.imag + 2 * quadratic.imag * center)
    chirp = 2 * abs(quadratic.imag) * _GAUSSIAN_REACH * width
    return _localised((-center / width, 1 / width), _GAUSSIAN_REACH, -math.inf, carrier + chirp)


def _localised(
    argument: tuple[float, float] | None, reach: float, outside: float, carrier: float = 0.0
) -> _Band:
    """Return the band of a shape that changes only where |offset + slope·t| < reach."""
    if argument is None:
        raise NotSmoothError
    offset, slope = argument
    center, half = _finite(-offset / slope), _finite(reach / abs(slope))
    inside = _finite(abs(slope) + carrier)
    peaks = center - half, center, center + half
    return _Band(
        lambda t: np.where(np.abs(t - center) < half, inside, outside), peaks=peaks, has_tails=True
    )


def _of_call(coefficient: Any, argument: Node) -> _Band:
    traits = coefficient._traits()
    if traits.opaque or not (linear := line(argument)):
        raise NotSmoothError
    offset, slope = linear
    return _Band(
        lambda t: abs(slope) * coefficient._bandwidth(offset + slope * t),
        traits.degree,
        has_tails=True,
    )
