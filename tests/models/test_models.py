import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import BarycentricInterpolator

import qcm
from qcm.models.tree import from_tree, to_tree
from tests.helpers import UP, X, Y, Z, distance, integrate, random_hermitian

LOWER = np.array([[0.0, 1], [0, 0]])
GRID = {"x_min": -6, "x_max": 6, "points": 40}
MODELS = [
    qcm.Hamiltonian(terms=[Z, (sparse.csr_matrix(X), "cos(t)"), (Y, 0.5)]),
    qcm.Hamiltonian(terms=[Z, (LOWER, "exp(2j*t)"), (LOWER.T, "exp(-2j*t)")]),
    qcm.Hamiltonian(terms=[X, (np.diag([0, 1]), "-0.3j + t")], hermitian=False),
    qcm.RosenZener(k=1),
    qcm.RosenZener(k=7, v0=2, width=0.7),
    qcm.RosenZener(k=201, v0=1),
    qcm.RosenZener(f1=qcm.Gaussian(), f2="t", coupling=random_hermitian(4, 0)),
    qcm.Tridiagonal(
        diagonal=[np.arange(11), (np.ones(11), "t")],
        off_diagonal=[(np.arange(10) + 1j, "exp(1j*t)")],
    ),
    qcm.Tridiagonal(diagonal=[2.0]),
    qcm.Schrodinger1D(**GRID, mass=2, hbar=0.7, potential="x**2/2", drives=[("x", qcm.Cosine())]),
    qcm.Schrodinger1D(**GRID, accuracy=6, boundary="periodic", potential=np.arange(40) / 9),
    qcm.Schrodinger1D(**GRID, potential="exp(-(x - t)**2)", absorber=qcm.Absorber(2, 1)),
    qcm.LinearSystem(terms=[[[0, 1], [-1, 0]], (LOWER.T, "sin(t)")], form=[[0, 1], [-1, 0]]),
]


@pytest.mark.parametrize("model", MODELS)
def test_propagation_follows_the_generator(model):
    state, times = np.cos(np.arange(model.dim)) / model.dim**0.5, np.linspace(-0.5, 1, 4)
    at = 0.25 + 0.75 * np.cos(np.linspace(0, np.pi, 24))  # A polynomial is cheaper to call.
    samples = np.array([model.generator(t).toarray() for t in at])
    generator = BarycentricInterpolator(at, samples) if model.dim < 100 else model.generator
    result = qcm.propagate(model, state, times, tol=1e-7)
    assert distance(result.states, integrate(generator, state, times)) < 1e-7


@pytest.mark.parametrize("model", MODELS)
def test_models_are_values(model):
    for copy in (pickle.loads(pickle.dumps(model)), from_tree(to_tree(model))):
        assert copy == model
        assert hash(copy) == hash(model)
    assert sum(model == other for other in MODELS) == 1
    assert isinstance(model.generator(0.3), sparse.sparray)
    with pytest.raises(ValueError, match="frozen"):
        setattr(model, next(iter(type(model).model_fields)), None)
    with pytest.raises(ValueError, match="colour"):
        model.model_copy(update={"colour": 1})


def test_a_model_owns_its_arrays():
    dense, stored = X.copy(), sparse.csr_array(Z)
    model = qcm.Hamiltonian(terms=[dense, stored])
    dense[:], stored.data[:] = 7, 7
    assert np.array_equal(model.matrix(0).toarray(), X + Z)


def test_rosen_zener_is_the_papers():
    t, coupling = 0.3, np.eye(3, k=1) + np.eye(3, k=-1)
    expected = np.cos(5 * t) * np.kron(Z, np.eye(3)) - np.sin(5 * t) * np.kron(X, coupling)
    generator = qcm.RosenZener(k=3, width=2).generator(t).toarray()
    assert np.allclose(generator, -10j * expected / np.cosh(t / 2), rtol=0, atol=1e-14)


def test_tridiagonal_takes_the_upper_off_diagonal():
    model = qcm.Tridiagonal(diagonal=[[1, 2]], off_diagonal=[([1j], "2 + 1j*t")])
    assert np.array_equal(model.matrix(3).toarray(), [[1, -3 + 2j], [-3 - 2j, 2]])


@pytest.mark.parametrize("accuracy", [2, 4, 6, 8])
def test_order_of_the_finite_differences(accuracy):
    errors = []
    for points in (16, 32):
        ring = {"x_min": 0, "x_max": 2 * np.pi, "points": points, "boundary": "periodic"}
        model = qcm.Schrodinger1D(**ring, accuracy=accuracy, mass=2, hbar=3)
        wave = np.exp(1j * model.x)
        pairs = (model.matrix(0), 9 / 4), (model.momentum, 3)
        errors.append([np.abs(operator @ wave - value * wave).max() for operator, value in pairs])
    assert np.log2(np.divide(*errors)) == pytest.approx([accuracy] * 2, abs=0.1)


def test_profiles_in_every_form():
    forms = (
        "abs(x)",
        np.abs,
        lambda x: x if x > 0 else -x,
        np.abs(np.linspace(-6, 6, 40)),
        lambda x, t: abs(x),
    )
    first, *others = (qcm.Schrodinger1D(**GRID, potential=v).matrix(1).toarray() for v in forms)
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize(("points", "accuracy"), [(300, 2), (300, 4), (3000, 8)])
def test_oscillator_eigenstates(points, accuracy):
    model = qcm.Schrodinger1D(
        x_min=-9, x_max=9, points=points, accuracy=accuracy, potential="x^2/2"
    )
    assert np.linalg.norm(model.eigenstate(0) - model.gaussian(0, 0.5**0.5)) < 3e-4
    state = model.eigenstate(3)
    energy = np.vdot(state, model.matrix(0) @ state)
    assert energy == pytest.approx(3.5, abs=5e-3)
    assert np.linalg.norm(model.matrix(0) @ state - energy * state) < 1e-9


def test_eigenstate_of_a_wide_operator():
    rng = np.random.default_rng(0)
    half = sparse.random_array((600, 600), density=0.01, random_state=rng)
    matrix = (half + half.T).toarray()
    vector = qcm.Hamiltonian(terms=[matrix]).eigenstate(2)
    assert abs(np.vdot(vector, np.linalg.eigh(matrix)[1][:, 2])) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: qcm.Hamiltonian(terms=[X, np.eye(3)]),
            r"term 1: expected shape \(2, 2\).*\(3, 3\)",
        ),
        (lambda: qcm.Hamiltonian(terms=[np.ones((2, 3))]), "square"),
        (lambda: qcm.Hamiltonian(terms=[]), "expected a list"),
        (lambda: qcm.Hamiltonian(terms=[X], dims=(2, 3)), r"\[2, 3\].*6.*2"),
        (lambda: qcm.Hamiltonian(terms=[Z, LOWER]), "not Hermitian.*hermitian=False"),
        (lambda: qcm.Hamiltonian(terms=[1e-30 * LOWER, (X, "t")]), "not Hermitian"),
        (lambda: qcm.Hamiltonian(terms=[X, (Z * np.nan, "t")]), "term 1.*NaN"),
        (lambda: qcm.Hamiltonian(terms=[sparse.csr_array([[np.inf]])]), "term 0.*infinity"),
        (lambda: qcm.Hamiltonian(terms=[(X, np.ones(5))]), "term 0.*Sampled"),
        (lambda: qcm.Hamiltonian(terms=[(X, "x")]), "(?s)term 0.*unknown name 'x'"),
        (lambda: qcm.RosenZener(k=0), "greater than or equal to 1"),
        (lambda: qcm.RosenZener(k=2.5), "whole number"),
        (lambda: qcm.RosenZener(k=10**13), "GiB of memory"),
        (lambda: qcm.RosenZener(k=3, coupling=X), r"\(3, 3\).*\(2, 2\)"),
        (
            lambda: qcm.Tridiagonal(diagonal=[[1, 2]], off_diagonal=[[1, 2]]),
            "expected length 1.*got 2",
        ),
        (lambda: qcm.Tridiagonal(diagonal=[[1j, 2]]), "not Hermitian"),
        (lambda: qcm.Schrodinger1D(x_min=1, x_max=0, points=9), "x_min < x_max"),
        (lambda: qcm.Schrodinger1D(**GRID, potential=np.ones(3)), r"potential.*\(40,\).*\(3,\)"),
        (lambda: qcm.Schrodinger1D(**GRID, potential="log(x)"), "potential.*NaN"),
        (lambda: qcm.Schrodinger1D(**GRID, drives=[("x*t", 1)]), "drive 0.*unknown name 't'"),
        (lambda: qcm.Schrodinger1D(**GRID, absorber=qcm.Absorber(7, 1)), "half the grid"),
        (lambda: qcm.Schrodinger1D(**GRID, accuracy=3), "2, 4, 6 or 8"),
        (lambda: qcm.LinearSystem(terms=[np.eye(2)], form=Z), r"A\*J \+ JA = 0"),
        (lambda: qcm.LinearSystem(terms=[X], form=LOWER), "invertible"),
        (lambda: qcm.RosenZener().eigenstate(100), "from 0 to 99"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("steps", [{"dt": 0.1}, {"tol": 1e-6}])
@pytest.mark.parametrize(
    "terms",
    [
        [(LOWER, "exp(1j*t)"), (LOWER.T, "exp(1j*t)")],
        [(X, lambda t: 1 if t < 0.7 else 1 + 1e-9j)],
        [lambda t: X + (t > 0.7) * LOWER],
        [LOWER, lambda t: Z],
        [(np.diag([0, -1j]), "t"), (X, "1e6")],
    ],
)
def test_the_sum_is_checked_at_every_time(terms, steps):
    with pytest.raises(ValueError, match=r"not Hermitian at t = .*term"):
        qcm.propagate(terms, UP, [0, 1], **steps)


def test_a_function_may_complete_a_fixed_term():
    result = qcm.propagate([LOWER, lambda t: LOWER.T], UP, [0, 1])
    assert np.linalg.norm(result.final_state - [np.cos(1), -1j * np.sin(1)]) < 1e-8
