"""Levels are complete, ordered, orthonormal, and the same whatever is asked."""

import numpy as np
import pytest
from scipy import sparse

import qcm
from qcm.linalg.eigen import lanczos, subspace
from qcm.linalg.eigen import levels as eigen
from tests.helpers import X, Y, Z, on, random_hermitian


def spin_ring(sites, bonds, fields=()):
    terms = [on(k, s, sites) @ on((k + 1) % sites, s, sites) for s in bonds for k in range(sites)]
    terms += [on(k, field, sites) for field in fields for k in range(sites)]
    return qcm.Hamiltonian(terms=terms)


def line(points, potential, **fields):
    return qcm.Schrodinger1D(x_min=-8, x_max=8, points=points, potential=potential, **fields)


def plane(points, potential):
    axis = line(points, potential).matrix(0)
    return qcm.Hamiltonian(terms=[sparse.kronsum(axis, axis)])


def bosons(modes, levels):
    """Coupled modes, whose vacuum has the energy 0."""
    a = [on(k, np.diag(np.sqrt(np.arange(1.0, levels)), 1), modes) for k in range(modes)]
    hop = sum(a[k].T @ a[k + 1] for k in range(modes - 1))
    return qcm.Hamiltonian(
        terms=[sum((1 + k / 10) * m.T @ m for k, m in enumerate(a)), 0.1 * (hop + hop.T)]
    )


MODELS = {
    "double well": lambda: line(801, "(x**2 - 16)**2/2"),
    "barely split": lambda: line(201, "(x**2 - 16)**2/22"),
    "barely split, banded": lambda: line(201, "(x**2 - 16)**2/22", accuracy=4),
    "narrow bands": lambda: line(400, "400*cos(pi*x)**2"),
    "narrow bands, on a ring": lambda: line(256, "300*cos(pi*x)**2", boundary="periodic"),
    "few levels below a wall": lambda: line(40, "1e20*(abs(x) > 2)", accuracy=4),
    "ring": lambda: qcm.Schrodinger1D(x_min=0, x_max=6, points=64, boundary="periodic"),
    "plane": lambda: plane(16, "x**2/2"),
    "spectral, barely split": lambda: line(128, "(x**2 - 16)**2/22", accuracy="spectral"),
    "spectral, narrow bands": lambda: line(128, "60*cos(pi*x)**2", accuracy="spectral"),
    "spectral ring": lambda: line(128, 0, accuracy="spectral", boundary="periodic"),
    "spectral plane": lambda: qcm.SchrodingerND(
        axes={"x": (-5, 5, 16), "y": (-5, 5, 16)}, potential="(x**2 + y**2)/2"
    ),
    "diagonal": lambda: qcm.Hamiltonian(terms=[np.diag([-1, 1, 1, -1, 2])]),
    "complex chain": lambda: qcm.Tridiagonal(off_diagonal=[np.exp(1j * np.arange(40) ** 2)]),
    "Heisenberg": lambda: spin_ring(7, [X, Y, Z]),
    "weak complex field": lambda: spin_ring(8, [Z], [1e-3 * Y]),
    "two levels in all": lambda: qcm.Hamiltonian(terms=[on(3, Y, 8)]),
    "free spins": lambda: spin_ring(8, [], [X]),
    "bosons": lambda: bosons(4, 4),
    "dense": lambda: qcm.Hamiltonian(terms=[np.kron(np.eye(3), random_hermitian(30, 0))]),
    "two bands": lambda: qcm.RosenZener(k=60, f1=1, f2=0.3),
    "zero": lambda: qcm.Hamiltonian(terms=[np.zeros((3, 3))]),
    "one row": lambda: qcm.Hamiltonian(terms=[[[2.0]]]),
}


@pytest.fixture(params=["dense", "Lanczos, then dense"])
def either_way(request, monkeypatch):
    """Makes small models take the way of large ones too."""
    if request.param != "dense":
        monkeypatch.setattr(eigen, "_DENSE_ROWS", 60)


def check(model, expected, tolerance=1e-11):
    count, matrix = len(expected), model.matrix(0)
    energies, vectors = model.eigenstates(count)
    scale = max(abs(matrix).max(), 1)
    assert np.abs(energies - expected).max() < tolerance * scale
    assert (np.diff(energies) >= 0).all()
    assert np.abs(vectors.conj().T @ vectors - np.eye(count)).max() < 1e-10
    assert np.linalg.norm(matrix @ vectors - vectors * energies, axis=0).max() < 1e-11 * scale
    return vectors


def same_but_for_phases(a, b):
    return np.abs(a * np.sign(np.vecdot(a, b, axis=0)) - b).max() < 1e-9


@pytest.mark.parametrize("name", MODELS)
def test_against_dense_algebra_in_any_order(name, either_way):
    model = MODELS[name]()
    count = min(model.dim, 19)
    vectors = check(model, np.linalg.eigvalsh(model.matrix(0).toarray())[:count])
    for n in {n % count for n in (17, 4, 0, 1, 2)}:
        assert same_but_for_phases(MODELS[name]().eigenstate(n), vectors[:, n])
        assert same_but_for_phases(model.eigenstates(n + 1)[1], vectors[:, : n + 1])


def test_the_whole_spectrum(either_way):
    model = spin_ring(7, [X, Y, Z])
    check(model, np.linalg.eigvalsh(model.matrix(0).toarray()))


def test_a_large_ring():
    model = qcm.Schrodinger1D(x_min=0, x_max=4000, points=4000, boundary="periodic")
    check(model, 1 - np.cos(2 * np.pi * np.array([0, 1, 1, 2, 2, 3]) / 4000), 1e-15)


def landau(points):
    """In a box. The lowest level holds some twenty states, split by every power of ten."""
    grid = qcm.SchrodingerND(
        axes=dict.fromkeys("xy", (-7, 7, points)), boundary="periodic", potential="(x*x + y*y)/8"
    )
    x, p = grid.position, grid.momentum
    return sparse.csr_array(grid.matrix(0) - (x["x"] @ p["y"] - x["y"] @ p["x"]) / 2)


@pytest.mark.parametrize("dense_pays", [0, np.inf])
def test_a_cluster_of_levels_is_resolved_once(dense_pays, monkeypatch):
    """Lanczos alone takes many hundreds of steps for each of these levels."""
    monkeypatch.setattr(subspace, "_DENSE_PAYS", dense_pays)
    matrix, steps = landau(22), []
    monkeypatch.setattr(matrix, "dot", lambda x: steps.append(1) or matrix @ x)
    first = lanczos.by_products(matrix, 2)
    for_two = len(steps)
    rows = lanczos.by_products(matrix, 12)
    assert len(steps) - for_two < for_two + 100 < 1500
    assert np.array_equal(rows[:2], first)
    energies = np.linalg.eigvalsh(matrix.toarray())[:12]
    assert np.abs(matrix @ rows.T - rows.T * energies).max() < 1e-12
    assert np.abs(rows.conj() @ rows.T - np.eye(12)).max() < 1e-13


@pytest.mark.parametrize("name", ["Heisenberg", "free spins", "two levels in all", "dense"])
def test_subspace_iteration_misses_no_degenerate_level(name, monkeypatch):
    monkeypatch.setattr(subspace, "_DENSE_PAYS", 0)
    monkeypatch.setattr(lanczos, "_BLOCK_PRODUCTS", 10**4)
    monkeypatch.setattr(lanczos._Ritz, "is_in_a_cluster", lambda _: True)
    matrix = MODELS[name]().matrix(0)
    rows = lanczos.by_products(matrix, 45)
    energies = np.linalg.eigvalsh(matrix.toarray())[:45]
    assert np.abs(matrix @ rows.T - rows.T * energies).max() < 1e-11


def test_many_free_spins():
    check(spin_ring(12, [], [X]), [-12] + 12 * [-10] + 2 * [-8])


def test_a_large_ground_state_of_energy_zero():
    energies, vectors = bosons(4, 6).eigenstates(2)
    one_boson = np.diag([1, 1.1, 1.2, 1.3]) + 0.1 * (np.eye(4, k=1) + np.eye(4, k=-1))
    assert energies == pytest.approx([0, np.linalg.eigvalsh(one_boson)[0]], abs=1e-12)
    assert vectors[0, 0] == pytest.approx(1, abs=1e-12)


def test_a_high_level_of_a_long_chain():
    sites, n = np.arange(1, 30_001), 20_000
    wave = np.sqrt(2 / 30_001) * np.sin(np.pi * (n + 1) * sites / 30_001)
    assert same_but_for_phases(qcm.Tridiagonal(off_diagonal=[-np.ones(29_999)]).eigenstate(n), wave)


@pytest.mark.parametrize("accuracy", [2, 4])
@pytest.mark.parametrize("height", [1e14, 1e30])
def test_levels_between_high_walls(accuracy, height):
    model = line(200, f"{height}*(abs(x) > 3)", accuracy=accuracy)
    inside = np.abs(model.x) <= 3
    energies, vectors = np.linalg.eigh(model.matrix(0).toarray()[inside][:, inside])
    ours = model.eigenstates(12)
    assert ours[0] == pytest.approx(energies[:12], abs=1e-8)
    assert same_but_for_phases(ours[1][inside], vectors[:, :12])


@pytest.mark.parametrize("accuracy", [2, 4])
def test_levels_above_a_deep_hole(accuracy):
    model = line(200, "-1e15*(x < -7.99)", accuracy=accuracy)
    rest = np.linalg.eigvalsh(model.matrix(0).toarray()[1:, 1:])
    assert model.eigenstates(12)[0][1:] == pytest.approx(rest[:11], abs=1e-9)


@pytest.mark.parametrize("name", ["ring", "Heisenberg"])
def test_rounding_does_not_pick_the_basis_of_a_degenerate_level(name, either_way):
    matrix = MODELS[name]().matrix(0)
    a, b = (
        qcm.Hamiltonian(terms=[matrix + z * sparse.eye_array(matrix.shape[0])]) for z in (0, 0.1)
    )
    assert same_but_for_phases(a.eigenstates(9)[1], b.eigenstates(9)[1])


def test_time_units_and_loss():
    model = line(801, "(x - t)**2/2", hbar=0.5, accuracy=8, absorber=qcm.Absorber(1, 1))
    energies, vectors = model.eigenstates(3, t=1)
    assert energies == pytest.approx([0.25, 0.75, 1.25], abs=1e-9)
    assert vectors[:, 0] == pytest.approx(model.gaussian(1, 0.5), abs=1e-9)


@pytest.mark.parametrize("count", [0, 3, 1.0, "1"])
def test_a_bad_count(count):
    with pytest.raises(ValueError, match="count: expected a whole number from 1 to 2"):
        qcm.Hamiltonian(terms=[X]).eigenstates(count)
