"""Input that is easy to get wrong gets the right advice, and sound input gets none."""

import numpy as np
import pytest
import qutip

import qcm
from tests.helpers import UP, X, Y, Z

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOWER = np.array([[0, 0], [1.0, 0]])
GRID = {"x_min": -0.7, "x_max": 0.7, "points": 141}  # The middle point is 1e-16, and not 0.


@pytest.mark.parametrize(
    "rho",
    [np.diag([0.8, 0.2]), np.diag([1, 0]), (np.eye(2) + 0.6 * Y) / 2, qutip.thermal_dm(2, 0.3)],
)
def test_a_density_matrix_is_columns_and_warns(rho):
    with pytest.warns(UserWarning, match="density matrix.*qcm.Lindblad.*qcm.propagator") as caught:
        final = qcm.propagate([X], rho, [0, 0.6]).final_state
    assert caught[0].filename == __file__
    u = np.cos(0.6) * np.eye(2) - 1j * np.sin(0.6) * X
    assert np.allclose(final, u @ qutip.Qobj(rho).full())
    with pytest.warns(UserWarning, match="density"):
        qcm.Propagator([X], rho)


@pytest.mark.parametrize(
    "columns", [np.eye(2), np.diag([2, -1]), [[1, 1], [0, 0]], np.diag([0.8, 0.2]) ** 0.5, [[1]]]
)
def test_other_columns_are_quiet(columns):
    final = qcm.propagate([np.eye(len(columns))], columns, [0, np.pi]).final_state
    assert np.allclose(final, -np.array(columns))


def in_single_precision():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6)))[0].astype("c8")
    return basis @ np.diag(np.arange(6, dtype="f4")) @ basis.conj().T


@pytest.mark.parametrize(
    "terms",
    [
        lambda h: [h],
        lambda h: [np.eye(6), (h, "cos(t)")],
        lambda h: [lambda t: t * h.astype(complex)],
        lambda h: [(np.eye(6, k=1, dtype="f4") / 3, "t"), (np.eye(6, k=-1) / 3, "t")],
    ],
)
def test_single_precision_is_named(terms):
    with pytest.raises(ValueError, match="single precision") as caught:
        qcm.propagate(terms(in_single_precision()), np.eye(6)[0], [0, 1])
    assert "conjugate" not in str(caught.value)


def test_single_precision_in_another_group():
    with pytest.raises(ValueError, match=r"A\*J \+ JA = 0.*single precision"):
        qcm.LinearSystem(terms=[1j * in_single_precision()], form=np.eye(6))


@pytest.mark.parametrize("terms", [[1e9 * Z, LOWER], [1e9 * Z, (LOWER, "1 + t")], [X + LOWER]])
def test_a_missing_conjugate_is_not_rounding_however_weak(terms):
    with pytest.raises(ValueError, match="add the conjugate term"):
        qcm.propagate(terms, UP, [0, 1e-9])


@pytest.mark.parametrize(
    "fields",
    [
        {"potential": "-1/abs(x)"},
        {"potential": "1/x**2 + 50*x"},
        {"potential": "-abs(x)**-0.5"},
        {"potential": "log(abs(x))"},
        {"potential": "1/(x - 0.1)"},
        {"potential": "tan(pi*x/1.4)"},
        {"potential": "-cos(t)/abs(x)"},
        {"potential": lambda x: -1 / abs(x)},
        {"potential": -1 / np.abs(np.linspace(-0.7, 0.7, 141))},
        {"drives": [("1/x", "t")]},
    ],
    ids=range(10),
)
def test_a_pole_beside_a_grid_point(fields):
    with pytest.warns(UserWarning, match="(potential|drive 0) is .* at x = .*pole"):
        qcm.Schrodinger1D(**GRID, **fields).eigenstate(0)


def test_a_pole_on_a_chain():
    with pytest.warns(UserWarning, match="diagonal term 0 is -9.01e.15 at index 70"):
        qcm.Tridiagonal(diagonal=[-1 / np.abs(np.linspace(-0.7, 0.7, 141))])


@pytest.mark.parametrize(
    "fields",
    [
        {"potential": "-1/sqrt(x**2 + 1e-8)"},
        {"potential": "-1/abs(x - 0.005)"},
        {"potential": "1e10*(abs(x) > 0.5) + x**2"},
        {"potential": "1e12*(abs(x) < 0.001) - x**2"},
        {"potential": "exp(400*x)"},
        {"potential": "-1/x + 1/x**2", "x_min": 1e-5, "x_max": 60, "points": 1200},
        {"potential": np.random.default_rng(0).normal(size=50_000), "points": 50_000},
    ],
    ids=range(7),
)
def test_steep_potentials_are_quiet(fields, recwarn):
    qcm.Schrodinger1D(**GRID | fields)
    assert not recwarn.list


RADIAL = {"x_max": 60, "points": 3000, "mass": 0.5}


@pytest.mark.parametrize("start", [1e-9, 1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize("fields", [{"potential": "-2/x"}, {"drives": [("1/x", -2)]}])
def test_a_radial_grid_that_starts_too_near_the_origin(start, fields):
    with pytest.warns(UserWarning, match="so near a pole.*one spacing from the origin"):
        qcm.Schrodinger1D(x_min=start, **RADIAL, **fields)


def test_a_radial_grid_that_follows_the_advice(recwarn):
    hydrogen = qcm.Schrodinger1D(x_min=0.02, **RADIAL, potential="-2/x")
    assert hydrogen.eigenstates(2)[0] == pytest.approx([-1, -1 / 4], abs=1e-3)
    assert not recwarn.list


def test_other_points_too_near_an_attractive_pole():
    r = np.linspace(1e-7, 60, 3000)
    with pytest.warns(UserWarning, match="index 0: .*so near a pole"):
        qcm.Tridiagonal(diagonal=[5000 - 2 / r], off_diagonal=[np.full(2999, -2500.0)])
    with pytest.warns(UserWarning, match="so near a pole"):
        axes = dict.fromkeys("xyz", (-5, 5, 21))
        qcm.SchrodingerND(axes=axes, potential="-1/sqrt((x - 1e-4)**2 + y**2 + z**2)")


@pytest.mark.parametrize("text", ["p", "px", "p_x", "P**2/2", "x*p + p*x"])
def test_a_momentum_in_a_profile_is_named(text):
    for fields in {"drives": [(text, "t")]}, {"potential": text}:
        with pytest.raises(ValueError, match="looks like a momentum") as refusal:
            qcm.Schrodinger1D(**GRID, **fields)
        assert "did you mean" not in str(refusal.value)


def test_a_function_of_momentum_gets_a_warning():
    with pytest.warns(UserWarning, match="'p' looks like a momentum"):
        qcm.Schrodinger1D(**GRID, potential=lambda x, p: x * p)


def test_time_in_the_profile_of_a_drive():
    with pytest.raises(ValueError, match="time belongs in a coefficient"):
        qcm.Schrodinger1D(**GRID, drives=[("x*cos(t)", 1)])


def test_one_level_in_each_band_needs_a_coupling(recwarn):
    with pytest.warns(UserWarning, match=r"coupling=\[\[1\]\]"):
        qcm.RosenZener(k=1)
    # Rosen and Zener: the probability is sin²(π·v)·sech²(π·detuning).
    model = qcm.RosenZener(coupling=[[1]], f1=0.2, f2=qcm.Sech(0.3, 0, 1))
    final = qcm.propagate(model, UP, [-25, 25]).final_state
    assert abs(final[1]) == pytest.approx(np.sin(0.3 * np.pi) / np.cosh(0.2 * np.pi))
    assert not recwarn.list
