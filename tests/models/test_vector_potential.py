"""Vector potentials: two gauges give the same physics, and fields give their closed forms."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import qcm
from qcm.linalg.eigen import lanczos
from tests.models.test_surfaces import dense_run, integrated

PULSE, FIELD = "0.6*sin(2*t)", "1.2*cos(2*t)"  # A, and dA/dt = −E
PLANE = {"x": (-6, 6, 30), "y": (-6, 6, 28)}
SYMMETRIC = ("-y/2", "x/2")


def line(accuracy, boundary="dirichlet", **fields):
    grid = {"x_min": -9, "x_max": 9, "points": 64, "potential": "x**2/2", "hbar": 0.9, "mass": 1.2}
    return qcm.Schrodinger1D(**grid | fields, accuracy=accuracy, boundary=boundary)


@pytest.mark.parametrize("accuracy", [2, 6, "spectral"])
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
@pytest.mark.parametrize(
    "pulse",
    [PULSE, qcm.Expression(PULSE), lambda t: 0.6 * np.sin(2 * t), lambda x, t: 0.6 * np.sin(2 * t)],
    ids=["text", "coefficient", "function", "function of x and t"],
)
def test_velocity_and_length_gauge(accuracy, boundary, pulse):
    velocity = line(accuracy, boundary, vector_potential=pulse)
    length = line(accuracy, boundary, drives=[("x", FIELD)])
    start = length.gaussian(1, 0.7)
    first, second = (qcm.propagate(m, start, [0, 1], tol=1e-9) for m in (velocity, length))
    gauge = np.exp(1j * 0.6 * np.sin(2) * length.x / 0.9)
    assert not velocity._system.varying
    assert np.linalg.norm(first.final_state - gauge * second.final_state) < 1e-8
    if accuracy != "spectral":
        assert first.grid_error == pytest.approx(second.grid_error, rel=0.2)


@pytest.mark.parametrize("ramp", ["0.7*t", qcm.Sampled([0, 200], [0, 140], "linear")])
def test_bloch_oscillations_under_a_ramp(ramp):
    """On a ring of spacing 1, the uniform state keeps its shape, with the energy 1 − cos A(t)."""
    ring = qcm.Schrodinger1D(
        x_min=0, x_max=50, points=50, boundary="periodic", vector_potential=ramp
    )
    start = np.ones(50) / 50**0.5
    final = qcm.propagate(ring, start, [0, 200], tol=1e-8).final_state
    assert np.linalg.norm(final - np.exp(-1j * (200 - np.sin(140) / 0.7)) * start) < 1e-8


@pytest.mark.parametrize("accuracy", [2, "spectral"])
def test_a_period_and_a_density_matrix(accuracy):
    model = line(accuracy, points=12, vector_potential=PULSE)
    start = model.gaussian(1, 1.5)
    exact = dense_run(model, start, 7)
    ket = qcm.propagate(model, start, [0, 7], period=np.pi, tol=1e-7).final_state
    rho = qcm.propagate(qcm.Lindblad(hamiltonian=model), start, [0, 7], tol=1e-7).final_state
    assert np.linalg.norm(ket - exact) < 1e-7
    assert np.linalg.norm(rho - np.outer(exact, exact.conj())) < 1e-7


def test_a_line_stays_tridiagonal():
    model = line(2, points=500, vector_potential=f"{PULSE} + x")
    result = qcm.propagate(model, model.gaussian(1, 0.7), [0, 0.1], dt=0.05)
    assert result.stats["solver"] == "tridiagonal" and not model._system.varying


@pytest.mark.parametrize("accuracy", [4, "spectral"])
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
@pytest.mark.parametrize("form", ["text", "function"])
def test_a_gauge_that_depends_on_position_and_time(accuracy, boundary, form):
    """With χ = exp(−x²/2)·sin t, A gains ∂χ/∂x and V loses ∂χ/∂t."""
    text = "-x*exp(-x**2/2)*sin(t)"
    given = text if form == "text" else lambda x, t: -x * np.exp(-(x**2) / 2) * np.sin(t)
    potential = "x**2/2 - exp(-x**2/2)*cos(t)"
    plain = line(accuracy, boundary)
    gauged = line(accuracy, boundary, vector_potential=given, potential=potential)
    start = plain.gaussian(1, 0.7)
    # On a busy machine, the threads of BLAS would wait for each other in every small dense solve.
    with threadpool_limits(1):
        first, second = (qcm.propagate(m, start, [0, 0.3], dt=0.01) for m in (plain, gauged))
    gauge = np.exp(1j * np.exp(-(plain.x**2) / 2) * np.sin(0.3) / 0.9)
    assert np.linalg.norm(gauge * first.final_state - second.final_state) < 2e-7


@pytest.mark.parametrize("accuracy", [2, 4, "spectral"])
def test_landau_and_symmetric_gauge(accuracy):
    gauges = SYMMETRIC, {"x": "-y"}, (lambda x, y: -y / 2 + np.cos(x) * y, "x/2 + sin(x)")
    models = [qcm.SchrodingerND(axes=PLANE, vector_potential=A, accuracy=accuracy) for A in gauges]
    x, y = np.ix_(*models[0].coordinates.values())
    start, runs = models[0].gaussian((1, 0), 1, (0, 1)), []
    for model, chi in zip(models, (0 * x * y, -x * y / 2, y * np.sin(x)), strict=True):
        gauge = np.exp(1j * chi).ravel()
        result = qcm.propagate(model, gauge * start, [0, 0.5], tol=1e-7)
        runs.append((result.final_state / gauge, result.grid_error))
    for state, error in runs[1:]:
        assert np.linalg.norm(state - runs[0][0]) < 2e-7
        assert accuracy == "spectral" or error == pytest.approx(runs[0][1], rel=0.1)


@pytest.mark.parametrize(("method", "order"), [("split4", 4), ("split6", 6)])
def test_a_splitting_of_four_layers_keeps_its_order(method, order):
    model = qcm.SchrodingerND(
        axes={"x": (-3, 3, 6), "y": (-3, 3, 7)},
        potential=[["x*y/3", "0.3*x"], ["0.3*x", "x"]],
        drives=[("x", "sin(t)")],
        vector_potential=("-y/2*cos(t)", "x/2"),
        surfaces=2,
    )
    assert len(model._system.operators.layers) == 3
    start = model.gaussian(0.5, 1)
    exact = dense_run(model, start, 1)
    runs = (qcm.propagate(model, start, [0, 1], dt=dt, method=method) for dt in (0.25, 0.125))
    coarse, fine = (np.linalg.norm(run.final_state - exact) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("accuracy", [8, "spectral"])
def test_a_field_that_grows_in_time_against_the_terms_by_hand(accuracy):
    fields = {"axes": {"x": (-6, 6, 26), "y": (-6, 6, 26)}, "accuracy": accuracy}
    plain = qcm.SchrodingerND(**fields, potential="(x**2 + y**2)/2")
    model = plain.model_copy(update={"vector_potential": {"x": "-0.4*y*t"}})
    y, still = plain.position["y"], plain.matrix(0)
    mixed, square = y @ plain.momentum["x"].tocsr(), y @ y
    start = plain.gaussian((0.5, 0), 0.7)
    exact = integrated(lambda t: still + 0.4 * t * mixed + 0.08 * t**2 * square, start, 0.3)
    result = qcm.propagate(model, start, [0, 0.3], tol=1e-6, resolution=0.1)
    assert np.linalg.norm(result.final_state - exact) < (2e-6 if accuracy == "spectral" else 1e-4)
    assert np.linalg.norm(qcm.propagate(plain, start, [0, 0.3]).final_state - exact) > 5e-3


@pytest.mark.parametrize("accuracy", [8, "spectral"])
@pytest.mark.parametrize("form", ["number", "text", "array"])
def test_flux_through_a_ring(accuracy, form):
    x = np.arange(48) * np.pi / 24
    given = {"number": 0.3, "text": "0.3 + cos(x)", "array": 0.3 + np.cos(x)}[form]
    ring = {"x_min": 0, "x_max": 2 * np.pi, "points": 48, "boundary": "periodic"}
    energies, vectors = qcm.Schrodinger1D(
        **ring, accuracy=accuracy, vector_potential=given
    ).eigenstates(3)
    assert energies == pytest.approx((np.array([0, 1, -1]) - 0.3) ** 2 / 2, abs=1e-8)
    phase = np.exp(1j * np.sin(x) * (form != "number"))
    assert abs(np.vdot(phase, vectors[:, 0])) == pytest.approx(48**0.5, abs=1e-9)


def test_a_rotating_trap_has_the_levels_of_fock_and_darwin():
    """H − ΩL is (p − A)²/2 − Ω²r²/2, with A = Ω(−y, x)."""
    axes = {"x": (-6, 6, 32), "y": (-6, 6, 32)}
    model = qcm.SchrodingerND(
        axes=axes, potential="(1 - 0.3**2)*(x**2 + y**2)/2", vector_potential=("-0.3*y", "0.3*x")
    )
    assert model.eigenstates(4)[0] == pytest.approx([1, 1.7, 2.3, 2.4], abs=1e-8)


def test_a_landau_level_takes_few_factorisations(monkeypatch):
    shifts, resolvent = [], lanczos._resolvent
    monkeypatch.setattr(lanczos, "_resolvent", lambda *a: shifts.append(a) or resolvent(*a))
    monkeypatch.setattr("qcm.linalg.eigen.levels._DENSE_ROWS", 100)
    axes = {"x": (-8, 8, 28), "y": (-8, 8, 28)}
    model = qcm.SchrodingerND(axes=axes, vector_potential=SYMMETRIC, accuracy=2)
    energies, vectors = model.eigenstates(50)
    matrix = model.matrix(0).toarray()
    assert energies == pytest.approx(np.linalg.eigvalsh(matrix)[:50], abs=1e-12)
    assert matrix @ vectors == pytest.approx(vectors * energies, abs=1e-12)
    assert vectors.conj().T @ vectors == pytest.approx(np.eye(50), abs=1e-12)
    assert len(shifts) < 20
    assert np.array_equal(model.eigenstate(9), vectors[:, 9])


@pytest.mark.parametrize("accuracy", [2, "spectral"])
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
@pytest.mark.parametrize("absorber", [None, qcm.Absorber(6, 0.5)])
def test_gradients_and_sweeps_by_the_amplitude(accuracy, boundary, absorber):
    pulse = qcm.Expression("a*sin(2*t)", {"a": qcm.Parameter("a", 0.6)})
    model = line(accuracy, boundary, vector_potential=pulse, absorber=absorber, points=40)
    start = model.gaussian(1, 0.7)
    found = qcm.gradient(model, start, [0, 1], qcm.Expectation(model.position), tol=1e-8)
    values = [0.6 - 1e-4, 0.6 + 1e-4]
    finals = [dense_run(model.with_parameters(a=a), start, 1) for a in values]
    means = [abs(final) ** 2 @ model.x for final in finals]
    assert found[1]["a"] == pytest.approx((means[1] - means[0]) / 2e-4, abs=1e-6)
    swept = qcm.sweep(model, start, [0, 1], {"a": values}, observables={"x": "x"}, tol=1e-8)
    assert swept.expect["x"][:, -1] == pytest.approx(means, abs=1e-7)


def test_the_gradient_by_a_drive_in_a_magnetic_field():
    model = qcm.SchrodingerND(
        axes={"x": (-4, 4, 10), "y": (-4, 4, 9)},
        drives=[("x", qcm.Parameter("e", 0.3) * qcm.Expression("cos(t)"))],
        vector_potential=SYMMETRIC,
    )
    start, y = model.gaussian(0, 1), model.position["y"]
    found = qcm.gradient(model, start, [0, 1], qcm.Expectation(y), tol=1e-8, method="split6")
    finals = [dense_run(model.with_parameters(e=e), start, 1) for e in (0.2999, 0.3001)]
    low, high = (np.vdot(final, y @ final).real for final in finals)
    assert found[1]["e"] == pytest.approx((high - low) / 2e-4, abs=1e-7)


@pytest.mark.parametrize("accuracy", [2, "spectral"])
def test_the_grids_error_follows_the_kinetic_momentum(accuracy):
    """A packet at rest in A = 3 has a fast phase, which the grid handles exactly."""
    plain, moving = line(accuracy), line(accuracy, vector_potential=3)
    start, times = plain.gaussian(1, 0.3), np.linspace(1, 0, 21)
    expected = qcm.propagate(plain, start, times).grid_error
    result = qcm.propagate(moving, start * np.exp(3j * plain.x / 0.9), times)
    assert expected > 1e-6 and result.grid_error == pytest.approx(expected, rel=0.05)


RAMP = np.linspace(0, 1, 28) * np.ones((30, 1))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": "-y"}, "along x: it does not fit the periodic axis y, since it differs by 12"),
        ({"x": "-y*sin(t)"}, "does not fit the periodic axis y"),
        ({"x": lambda x, y: y}, "does not fit the periodic axis y"),
        ({"x": RAMP}, "does not fit the periodic axis y"),
        ({"y": "y"}, "along y: it does not fit the periodic axis y"),
        ("x", "one component for each of x, y"),
        (("x", 0, 0), "one component for each of x, y"),
        ({"z": 1}, "one component for each of x, y"),
        (("1j*x", 0), "along x: expected real"),
        ((np.ones(5), 0), r"along x: expected shape \(30, 28\)"),
        (("q", 0), "along x: .*unknown name 'q'"),
    ],
)
def test_bad_vector_potentials(given, message):
    with pytest.raises(ValueError, match=message):
        qcm.SchrodingerND(axes=PLANE, boundary=("dirichlet", "periodic"), vector_potential=given)


@pytest.mark.parametrize("accuracy", [2, "spectral"])
@pytest.mark.parametrize(
    ("given", "message"),
    [("exp(1j*t)", "expected real"), (lambda t: 1j * t, "expected real"), ("x*t", "does not fit")],
)
def test_faults_that_show_in_time(accuracy, given, message):
    with pytest.raises(ValueError, match=f"vector_potential.*{message}"):
        model = line(accuracy, "periodic", vector_potential=given)
        qcm.propagate(model, model.gaussian(0, 1), [0, 1])


@pytest.mark.parametrize(("given", "flux"), [(0.5, 0.5), ("0.3 + cos(x)", 0.3), ("cos(t)/4", 0.25)])
def test_the_levels_of_a_fine_ring_need_no_lanczos(given, flux, monkeypatch):
    """Without a preconditioner, the work would grow with the highest energy of the grid."""
    monkeypatch.delattr(lanczos, "by_bounded_products")
    ring = {"x_min": 0, "x_max": 2 * np.pi, "points": 1024, "potential": 0, "hbar": 1, "mass": 1}
    model = line("spectral", "periodic", **ring, vector_potential=given)
    energies, vectors = model.eigenstates(4)
    assert energies == pytest.approx(np.sort((np.arange(-3, 4) - flux) ** 2 / 2)[:4], abs=1e-11)
    assert vectors.conj().T @ vectors == pytest.approx(np.eye(4), abs=1e-12)


def test_a_periodic_potential_that_passes_through_zero():
    """Just after t = 0 its values are rounding alone, which is not periodic."""
    ring = {"x_min": 0, "x_max": 2 * np.pi, "points": 12, "potential": 0}
    forms = "sin(x - t) - sin(x)", "-2*cos(x - t/2)*sin(t/2)"
    models = [line(2, "periodic", **ring, vector_potential=form) for form in forms]
    first, second = (qcm.propagate(m, np.eye(12)[3], [0, 0.2], dt=0.1) for m in models)
    assert first.final_state == pytest.approx(second.final_state, abs=1e-13)


@pytest.mark.parametrize("field", ["potential", "vector_potential"])
def test_kicks_belong_in_a_drive(field):
    with pytest.raises(ValueError, match=f"{field}: Kicks cannot .* drive"):
        line(2, **{field: qcm.Kicks([1], 0.5)})
