"""Grids with several coupled surfaces, against matrices built by hand and dense algebra."""

import numpy as np
import pytest
from scipy import linalg
from scipy.integrate import solve_ivp

import qcm
from qcm.linalg.splits.blocks import Blocks

LINE = {"x_min": -7, "x_max": 7, "points": 42, "boundary": "periodic"}
SPECTRAL = {**LINE, "accuracy": "spectral"}
TWO = [["x**2/2", "0.4*exp(-x**2 + 1j*x)"], ["0.4*exp(-x**2 - 1j*x)", "(x - 1)**2/2 + 1"]]
THREE = [["x**2/2", 0.3, 0], [0.3, "x**2/3", "0.2j*x"], [0, "-0.2j*x", "x**2/2 - x"]]
DIPOLE = [[0, "0.3*x"], ["0.3*x", 0]]


def dense_run(model, state, end):
    """By an explicit method on `model.matrix`, which other tests here compare with their own."""
    pairs = [(t.matrix.tocsr().toarray(), t.coefficient) for t in model._terms()]
    return integrated(lambda t: sum(f(t) * m for m, f in pairs) / model.hbar, state, end)


def integrated(matrix, state, end):
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}
    return solve_ivp(lambda t, y: -1j * matrix(t) @ y, (0, end), state + 0j, **options).y[:, -1]


def by_hand(fields, rows):
    plain = qcm.Schrodinger1D(**fields)
    local = np.block([[np.diag(v + 0 * plain.x) for v in row] for row in rows(plain.x)])
    return np.kron(np.eye(len(local) // plain.dim), plain.matrix(0).toarray()) + local


def two(x):
    coupling = 0.4 * np.exp(-(x**2) + 1j * x)
    return [[x**2 / 2, coupling], [coupling.conj(), (x - 1) ** 2 / 2 + 1]]


@pytest.mark.parametrize("accuracy", [2, 6, "spectral"])
@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_the_matrix_in_every_spelling(accuracy, boundary):
    fields = {**LINE, "accuracy": accuracy, "boundary": boundary, "hbar": 0.7}
    x = qcm.Schrodinger1D(**fields).x
    functions = [[lambda x, i=i, j=j: two(x)[i][j] for j in (0, 1)] for i in (0, 1)]
    for potential in TWO, two(x), np.array(two(x)), functions:
        model = qcm.Schrodinger1D(**fields, surfaces=2, potential=potential)
        assert model.matrix(0).toarray() == pytest.approx(by_hand(fields, two), abs=1e-12)
    assert (model.shape, model.dim) == ((2, 42), 84)
    single = qcm.Schrodinger1D(**fields, surfaces=2, potential="x", drives=[(np.eye(2)[::-1], 3)])
    expected = by_hand(fields, lambda x: [[x, 3], [3, x]])
    assert single.matrix(0).toarray() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("surfaces", [2, 3, 5])
@pytest.mark.parametrize("size", [1e-3, 1, 300])
@pytest.mark.parametrize("loss", [0, 0.3])
def test_the_exponential_at_each_point_and_its_derivative(surfaces, size, loss):
    rng, points = np.random.default_rng(0), 141
    blocks = rng.normal(size=(2, surfaces, surfaces, points, 2)) @ [1, 1j]
    blocks = size * (blocks + blocks.swapaxes(1, 2).conj())
    blocks[0, 0, 0] -= 1j * loss
    x, weights = rng.normal(size=(2, surfaces * points)) + 0j, np.array([0.7, -0.4])
    turned, exponentials = x.copy(), Blocks(blocks)
    exponentials.turn(turned, weights)
    slopes = exponentials.derivative(x, weights, 1)
    for point in 0, 7, 127, 128, 140:
        local = -1j * blocks[..., point]
        unitary, slope = linalg.expm_frechet(np.tensordot(weights, local, 1), local[1])
        before, error = x[:, point::points], 5e-14 * (1 + size)
        assert turned[:, point::points] == pytest.approx(before @ unitary.T, abs=error)
        assert slopes[:, point::points] == pytest.approx(before @ slope.T, abs=size * error)


@pytest.mark.parametrize("method", ["auto", "split4", "split6", "cf4", "pade6_4"])
@pytest.mark.parametrize("absorber", [None, qcm.Absorber(3, 1)])
@pytest.mark.parametrize("potential", [TWO, THREE])
def test_a_driven_run(method, absorber, potential):
    k = len(potential)
    drives = [(np.pad(DIPOLE, (0, k - 2), constant_values="0").tolist(), "cos(2*t)"), ("x", "t/9")]
    model = qcm.Schrodinger1D(
        **SPECTRAL, surfaces=k, potential=potential, drives=drives, absorber=absorber, hbar=1.3
    )
    start = model.gaussian(1, 0.7, 1, surface=1)
    result = qcm.propagate(model, start.reshape(model.shape), [0, 1, 2], tol=1e-7, method=method)
    assert np.linalg.norm(result.final_state - dense_run(model, start, 2)) < 1e-7
    if method.startswith("split"):
        assert result.stats["solver"] == "spectral transform"


@pytest.mark.parametrize("fields", [LINE, SPECTRAL])
@pytest.mark.parametrize("options", [{"tol": 1e-7, "resolution": 0.1}, {"dt": 0.02}])
@pytest.mark.parametrize("name", ["rotating", "function", "moving", "single"])
def test_potentials_in_time(fields, options, name):
    def ripple(x, t):
        return 0.3 * x * np.exp(2j * t) if name != "moving" else np.exp(-((x - t) ** 2))

    upper, lower = {
        "moving": ["exp(-(x - t)**2)"] * 2,
        "function": [ripple, lambda x, t: 0.3 * x * np.exp(-2j * t)],
    }.get(name, ["0.3*x*exp(2j*t)", "0.3*x*exp(-2j*t)"])
    well = "x**2/2 + x*sin(t)"
    potential = well if name == "single" else [[well, upper], [lower, well]]
    model = qcm.Schrodinger1D(**fields, surfaces=2, potential=potential)
    x, free = model.x, by_hand(fields, lambda x: [[0, 0], [0, 0]])

    def matrix(t):
        coupling = np.kron([[0, name != "single"], [0, 0]], np.diag(ripple(x, t)))
        return free + np.diag(np.tile(x**2 / 2 + x * np.sin(t), 2)) + coupling + coupling.conj().T

    start = model.gaussian(1, 0.7)
    result = qcm.propagate(model, start, [0, 1], **options)
    assert np.linalg.norm(result.final_state - integrated(matrix, start, 1)) < 1e-7
    assert bool(model._system.traced(0, 1).varying) == (name == "moving")


def test_a_line_stays_a_narrow_band():
    model = qcm.Schrodinger1D(x_min=-7, x_max=7, points=900, surfaces=2, potential=TWO)
    result = qcm.propagate(model, model.gaussian(1, 0.7), [0, 0.1], dt=0.05)
    assert result.stats["solver"] == "banded"
    assert model._system.operators.analysis["structure"].bandwidth <= 3


def test_a_wall_on_one_surface():
    potential = [["where(x > 0, inf, 0)", 0.5], [0.5, 0]]
    model = qcm.Schrodinger1D(**LINE, surfaces=2, potential=potential)
    is_open = np.append(model.x <= 0, model.x < 99)
    expected = by_hand(LINE, lambda x: [[0, 0.5], [0.5, 0]])[is_open][:, is_open]
    assert model.eigenstates(3)[0] == pytest.approx(np.linalg.eigvalsh(expected)[:3])
    start = model.gaussian(2, 1, surface=1)
    final = qcm.propagate(model, start, [0, 1], tol=1e-8).final_state
    assert final[is_open] == pytest.approx(linalg.expm(-1j * expected) @ start[is_open], abs=1e-8)
    assert abs(final[~is_open]).max() < 1e-14
    with pytest.raises(ValueError, match="inside a wall"):
        model.gaussian(2, 1)
    with pytest.raises(ValueError, match=r"inside a wall.*on surface 0"):
        qcm.propagate(model, np.roll(start, 42), [0, 1])


@pytest.mark.parametrize("points", [42, 520])
@pytest.mark.parametrize("coupling", [0.3, 0.3j])
def test_eigenstates_of_two_coupled_oscillators(points, coupling):
    potential = [["x**2/2", coupling], [np.conj(coupling), "x**2/2"]]
    model = qcm.Schrodinger1D(**SPECTRAL | {"points": points}, surfaces=2, potential=potential)
    energies, vectors = model.eigenstates(4)
    assert energies == pytest.approx([0.2, 0.8, 1.2, 1.8], abs=1e-9)
    assert model.matrix(0) @ vectors == pytest.approx(vectors * energies, abs=1e-9)


@pytest.mark.parametrize("method", ["auto", "split6"])
@pytest.mark.parametrize("absorber", [None, qcm.Absorber(3, 1)])
def test_gradients(method, absorber):
    drives = [(DIPOLE, qcm.Expression("a*cos(2*t)", {"a": qcm.Parameter("a", 0.8)}))]
    drives.append(([[0, 0], [0, 1]], qcm.Parameter("b", 0.3)))
    model = qcm.Schrodinger1D(
        **SPECTRAL, surfaces=2, potential=TWO, drives=drives, absorber=absorber
    )
    start, upper = model.gaussian(1, 0.7), model.operator([[0, 0], [0, 1]])
    found = qcm.gradient(model, start, [0, 1], qcm.Expectation(upper), tol=1e-8, method=method)

    def value(**values):
        final = dense_run(model.with_parameters(**values), start, 1)
        return np.vdot(final, upper @ final).real

    for name, at in ("a", 0.8), ("b", 0.3):
        slope = (value(**{name: at + 1e-4}) - value(**{name: at - 1e-4})) / 2e-4
        assert found[1][name] == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize("accuracy", [4, "spectral"])
def test_the_grids_error_is_that_of_the_same_packet_on_one_surface(accuracy):
    fields = {**LINE, "points": 24, "accuracy": accuracy, "potential": "x**2/2"}
    plain = qcm.Schrodinger1D(**fields)
    spin = qcm.Schrodinger1D(**fields, surfaces=2, drives=[([[0, 1], [1, 0]], 1)])
    runs = [qcm.propagate(m, m.gaussian(2, 0.7), np.linspace(0, 2, 21)) for m in (plain, spin)]
    assert runs[0].grid_error > 1e-4
    assert runs[1].grid_error == pytest.approx(runs[0].grid_error, rel=0.05)


def test_a_plane_with_spin():
    fields = {"axes": {"x": (-5, 5, 14), "y": (-5, 5, 12)}, "potential": "(x**2 + y**2)/2"}
    plain = qcm.SchrodingerND(**fields)
    spin = qcm.SchrodingerND(**fields, surfaces=2, drives=[([[0, -1j], [1j, 0]], "cos(t)")])
    assert spin.shape == (2, 14, 12)
    words = {"x": "x", "p": "momentum y"}
    one, both = (
        qcm.propagate(m, m.gaussian((1, 0), 0.8, (0, 1)), [0, 1], observables=words, tol=1e-8)
        for m in (plain, spin)
    )
    turned = np.kron([np.cos(np.sin(1)), np.sin(np.sin(1))], one.final_state)
    assert both.final_state == pytest.approx(turned, abs=2e-8)
    for name in words:
        assert both.expect[name] == pytest.approx(one.expect[name], abs=1e-7)


@pytest.mark.parametrize("accuracy", [2, "spectral"])
def test_decay_from_the_upper_surface(accuracy):
    fields = {"x_min": -4, "x_max": 4, "points": 12, "accuracy": accuracy, "surfaces": 2}
    grid = qcm.Schrodinger1D(**fields, potential=[["x**2/2", 0], [0, "x**2"]])
    model = qcm.Lindblad(hamiltonian=grid, jumps=[grid.operator([[0, 0.8], [0, 0]])])
    start, words = grid.gaussian(0.5, 0.8, surface=1), {"upper": [[0, 0], [0, 1]]}
    result = qcm.propagate(model, start, [0, 1], observables=words, tol=1e-7)
    assert result.expect["upper"][-1] == pytest.approx(np.exp(-0.64), abs=1e-7)


def test_trajectories_with_loss_on_one_of_two_coupled_surfaces():
    grid = qcm.Schrodinger1D(**SPECTRAL | {"points": 16}, surfaces=2, potential=TWO)
    model = qcm.Lindblad(hamiltonian=grid, jumps=[grid.operator([[0, 0.8], [0, 0]])])
    problem = model, grid.gaussian(0.5, 0.8, surface=1), [0, 1]
    words = {"upper": [[0, 0], [0, 1]], "x": "x", "energy": "energy"}
    exact = qcm.propagate(*problem, observables=words)
    runs = qcm.trajectories(*problem, count=40, seed=1, observables=words, tol=1e-3)
    for name in words:
        distance = abs(runs.expect[name] - exact.expect[name])[-1]
        assert distance < 4 * runs.standard_error[name][-1]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (
            {"potential": [["x", 1], [2, "x"]]},
            r"not Hermitian, for \[0\]\[1\] is 1 and \[1\]\[0\] is 2",
        ),
        ({"potential": [["x", 1j], [1j, "x"]]}, "not Hermitian"),
        ({"potential": [["1j*x", 0], [0, 0]]}, r"potential\[0\]\[0\]: expected real"),
        ({"potential": [["x", 0], [0]]}, r"2 rows of 2; got rows of the lengths \[2, 1\]"),
        ({"potential": THREE}, "2 rows of 2"),
        ({"potential": TWO, "surfaces": 1}, "with surfaces=1"),
        ({"potential": np.eye(3)}, r"a matrix of the shape \(2, 2\).*got \(3, 3\)"),
        ({"potential": ["x", "-x"]}, "a matrix of profiles"),
        (
            {"potential": [["x", np.ones(5)], [0, 0]]},
            r"potential\[0\]\[1\]: expected shape \(42,\)",
        ),
        ({"potential": [["x", "y"], ["y", 0]]}, r"potential\[0\]\[1\]: .*unknown name 'y'"),
        ({"potential": [[0, np.inf], [np.inf, 0]]}, "only be on the diagonal"),
        ({"drives": [([[0, "x"], [0, 0]], "t")]}, "drive 0: it is not Hermitian"),
        ({"potential": np.eye(2), "surfaces": 1}, "needs surfaces=2"),
        ({"surfaces": 0}, "surfaces"),
    ],
)
def test_bad_fields(fields, message):
    with pytest.raises(ValueError, match=message):
        qcm.Schrodinger1D(**LINE, **{"surfaces": 2} | fields)


@pytest.mark.parametrize("absorber", [None, qcm.Absorber(3, 1)])
def test_a_potential_that_is_not_hermitian_for_a_moment(absorber):
    potential = [[0, 0], ["exp(-(50*(t - 0.6))**2)", 0]]
    model = qcm.Schrodinger1D(**SPECTRAL, surfaces=2, potential=potential, absorber=absorber)
    with pytest.raises(ValueError, match=r"potential at t = .*not Hermitian"):
        qcm.propagate(model, model.gaussian(0, 1), [0, 10])


def test_bad_states():
    model = qcm.Schrodinger1D(**LINE, surfaces=2)
    with pytest.raises(ValueError, match="surface: expected a whole number from 0 to 1"):
        model.gaussian(0, 1, surface=2)
    with pytest.raises(ValueError, match=r"expected shape \(2, 42\) or \(84,\)"):
        qcm.propagate(model, np.ones(42), [0, 1])


@pytest.mark.parametrize("surfaces", [1, 2])
@pytest.mark.parametrize("is_kicked", [False, True])
def test_the_gradient_of_a_short_run_with_an_absorber(surfaces, is_kicked):
    """Such a run takes exact exponentials, which the gradient must repeat without a matrix."""
    u, end = qcm.Parameter("u", 0.5), 0.1
    model = qcm.Schrodinger1D(
        x_min=0,
        x_max=6,
        points=12,
        accuracy="spectral",
        surfaces=surfaces,
        absorber=qcm.Absorber(2, 1),
        drives=[("cos(x)", qcm.Kicks([end], u) if is_kicked else u)],
    )
    start, target = model.gaussian(2, 0.6, 1), model.gaussian(3, 0.8)
    free, drive = model.with_parameters(u=0).matrix(0).toarray(), model.operator("cos(x)").toarray()

    def infidelity(u):
        if is_kicked:
            whole = linalg.expm(-1j * u * drive) @ linalg.expm(-1j * end * free)
        else:
            whole = linalg.expm(-1j * end * (free + u * drive))
        return 1 - abs(target.conj() @ whole @ start) ** 2

    value, slopes = qcm.gradient(model, start, (0, end), qcm.Infidelity(target))
    assert value == pytest.approx(infidelity(0.5), abs=1e-8)
    assert slopes["u"] == pytest.approx((infidelity(0.5001) - infidelity(0.4999)) / 2e-4, abs=1e-8)


def test_operator_points_to_the_momentum():
    with pytest.raises(ValueError, match=r"The operator is model\.momentum"):
        qcm.Schrodinger1D(x_min=0, x_max=1, points=4).operator("momentum")
