"""ρ: what rounding adds in a window, of the numbers and of the times."""

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.matrices.norms import frobenius
from qcm.methods.diagonalisation import Diagonalisation
from qcm.methods.squaring import Squaring
from qcm.stepping.local_error import NEGLIGIBLE, Setting

_SOLVE_ROUNDING = 0.25  # of ε, for each solve: their errors are dithered, and partly cancel
_BIAS = 0.25  # of ε·t: the nodes of equal steps can all be rounded the same way
_ILL_CONDITIONED = 100  # times the rounding of a series: a basis that loses more is given up


def _by_entries(setting: Setting, end: Array, maps: float, sizes: Array) -> float:
    """ε·(maps + T·‖H‖), where `sizes` stands for the norms of the terms."""
    phase = setting.duration * float(np.abs(setting.snapshot.weights) @ sizes)
    size = max(frobenius(setting.start), frobenius(end)) / setting.scale.frobenius
    return EPS * (maps + phase) * float(size)


def of_arithmetic(setting: Setting, end: Array) -> float:
    """A solve perturbs each entry of H in its last digit; a series, H as a whole."""
    method, family = setting.method, setting.snapshot.family
    if isinstance(method, Diagonalisation | Squaring):
        return method.rounding / setting.scale.frobenius
    maps = setting.window.fine * method.maps
    if method.response.rational is None:
        return _by_entries(setting, end, maps, family.operators.norms)
    return _by_entries(setting, end, _SOLVE_ROUNDING * maps, family.survey(end)[1])


def is_ill_conditioned(setting: Setting, end: Array, error: float) -> bool:
    """Whether an eigenbasis has lost digits that are needed, and that a series would keep."""
    operators = setting.snapshot.family.operators
    if not isinstance(setting.method, Diagonalisation) or operators.hermitian:
        return False
    usual = _by_entries(setting, end, setting.window.fine, operators.norms)
    return error > max(setting.share, _ILL_CONDITIONED * usual)


def of_the_clock(setting: Setting, end: Array) -> float:
    """A node off by δ errs by h·δ·Ḣ. Such errors add in quadrature, but for a common shift."""
    steps, slopes = setting.window.steps, setting.slopes
    net = np.minimum(np.ptp(setting.signals, axis=1), 2 * slopes.sum(axis=1))
    travel = np.sqrt(2 * np.vecdot(slopes, slopes)) + _BIAS * net
    slip = EPS * max(abs(steps.first), abs(steps.last)) / setting.scale.frobenius
    bound, operators = (
        slip * float(travel.sum() * frobenius(end)),
        setting.snapshot.family.operators,
    )
    if bound < NEGLIGIBLE * setting.share or len(travel) != operators.count:
        return bound  # The second is for an H that does not separate.
    return slip * float(frobenius(operators.apply(travel / operators.norms, 0.0, end)))
