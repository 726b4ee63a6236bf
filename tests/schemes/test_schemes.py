import numpy as np
import pytest

import qcm
from qcm.methods.runge_kutta import collocation
from qcm.schemes import order, pade, tables
from qcm.schemes.quadrature import sampling


@pytest.mark.parametrize("name", tables.RATIONAL)
def test_a_name_tells_the_maps_and_the_order(name):
    maps, expected = map(int, name.removeprefix("cay").removeprefix("pade").split("_"))
    scheme = qcm.Scheme(*tables.RATIONAL[name])
    assert (scheme.maps, scheme.order) == (maps, expected)


@pytest.mark.parametrize(
    ("table", "expected"), [(tables.CF4, 4), (tables.CF6_FIVE, 6), (tables.CF6, 6)]
)
def test_commutator_free_tables(table, expected):
    assert qcm.Scheme(table, degree=4).order == expected


@pytest.mark.parametrize("name", [name for name in tables.RATIONAL if name != "cay1_2"])
def test_a_reversed_product_is_caught(name):
    table, degree = tables.RATIONAL[name]
    assert qcm.Scheme(table[::-1], degree).order == 2


@pytest.mark.parametrize("row", range(13))
@pytest.mark.parametrize("column", range(3))
def test_a_changed_digit_is_caught(row, column):
    table = np.array(tables.RATIONAL["cay13_6"][0])
    table[row, column] += 1e-11
    assert order.order(table.tolist(), 1) < 6


def test_cay7_4_misses_only_words_of_one_alpha1_and_two_alpha2():
    missed = order.defects(tables.RATIONAL["cay7_4"][0], 1, 5)
    assert set(missed) == {(1, 2, 2), (2, 1, 2), (2, 2, 1)}


def test_too_short_an_approximant_lowers_the_order():
    assert qcm.Scheme(tables.CF6_FIVE, degree=2).order == 4


@pytest.mark.parametrize(
    ("weights", "message"),
    [([[0.9]], "sum to 1"), ([[0.5], [0.5, 0]], "one length"), ([[np.nan]], "finite")],
)
def test_bad_tables(weights, message):
    with pytest.raises(ValueError, match=message):
        qcm.Scheme(weights=weights)


@pytest.mark.parametrize("degree", range(1, 9))
@pytest.mark.parametrize("damped", [False, True])
def test_factors_multiply_to_the_approximant(degree, damped):
    k = np.array([0, 0.3, -2, 40, 1e5, -3j])
    scale, shift, alpha, beta = pade.factors(degree, damped)
    product = np.prod(alpha / (1 + 1j * (np.outer(k, scale) + shift)) + beta, axis=1)
    top = np.polyval(pade.numerator(degree - damped, degree)[::-1], -1j * k)
    bottom = np.polyval(pade.numerator(degree, degree - damped)[::-1], 1j * k)
    assert np.abs(product - top / bottom).max() < 1e-13


@pytest.mark.parametrize("nodes", range(2, 8))
def test_orders_of_the_rules(nodes):
    rules = qcm.Quadrature.gauss, qcm.Quadrature.lobatto, qcm.Quadrature.newton_cotes
    assert [rule(nodes).order for rule in rules] == [2 * nodes, 2 * nodes - 2, nodes + nodes % 2]


def test_gauss_alphas_are_those_of_the_paper():
    expected = [[0, 1, 0], [-(15**0.5) / 3, 0, 15**0.5 / 3], [10 / 3, -20 / 3, 10 / 3]]
    assert np.allclose(sampling(None, 3)[1], expected, rtol=0, atol=1e-13)
    assert np.allclose(sampling(None, 2)[1], [[0.5, 0.5], [-(3**0.5), 3**0.5]], rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("nodes", "weights", "message"),
    [
        ([0, 1], [1], "2 nodes but 1 weights"),
        ([-1, 1], [0.5, 0.5], r"\[0, 1\]"),
        ([0, 1], [1, 1], "sum of 1"),
    ],
)
def test_bad_rules(nodes, weights, message):
    with pytest.raises(ValueError, match=message):
        qcm.Quadrature(nodes=nodes, weights=weights)


def test_rules_are_real_where_numpy_gives_complex_roots(monkeypatch):
    """As it does from version 2.5."""
    eigvals = np.linalg.eigvals
    monkeypatch.setattr(np.linalg, "eigvals", lambda matrix: eigvals(matrix) + 0j)
    inner = (1 - 0.2**0.5) / 2
    assert qcm.Quadrature.lobatto(4).nodes == pytest.approx([0, inner, 1 - inner, 1])
    assert collocation.__wrapped__(2, damped=True)._weights == pytest.approx([3 / 4, 1 / 4])
