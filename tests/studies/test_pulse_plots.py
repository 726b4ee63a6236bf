"""The picture of an optimised complex pulse."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qcm
from qcm import Parameter
from tests.helpers import UP, Z

RAISE = np.eye(2, k=1)


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def plotted(g, *more):
    terms = [(RAISE, g), (RAISE.T, g.conj()), (RAISE / 2, 2 * g), (RAISE.T, g.conj()), *more]
    best = qcm.optimize(terms, UP, (0, 1), qcm.Infidelity([0, 1]), iterations=0)
    left, right = best.plot("pulses").figure.axes
    return left, right, [text.get_text() for text in right.get_legend().get_texts()]


def test_amplitude_and_phase_are_shown_once():
    phi = qcm.Sampled([0, 1], Parameter("phi", [0, 9]), "linear")
    g = qcm.Expression("(1 + t)*exp(1j*phi)", {"phi": phi})
    left, right, names = plotted(g, (Z, qcm.Cosine(Parameter("d", 1))))
    assert names == ["phi: amplitude", "d", "phi: phase"]
    t, amplitude = left.lines[0].get_data()
    assert amplitude == pytest.approx(1 + t) and right.lines[0].get_ydata() == pytest.approx(9 * t)


@pytest.mark.parametrize(
    ("stem", "count", "name"),
    [("c", 2, "c0 c1"), ("c", 12, "c0 … c11"), ("harmonic_", 3, "term 0")],
)
def test_the_name_is_short(stem, count, name):
    waves = (Parameter(f"{stem}{k}", 0.1) * qcm.Cosine(omega=k) for k in range(count))
    g = qcm.Expression("exp(1j*phi)", {"phi": sum(waves)})
    assert plotted(g)[2] == [f"{name}: amplitude", f"{name}: phase"]
