"""Instantaneous kicks, against products of dense exponentials and SciPy's integrator."""

import pickle

import numpy as np
import pytest
from scipy import fft
from scipy.linalg import expm

import qcm
from qcm.stepping.options import Options
from qcm.stepping.problem import Problem
from tests.helpers import UP, X, Y, Z, distance, integrate, random_hermitian, turned

AT, STRENGTHS = np.array([0.4, 1.0, 1.7, 2.0]), np.array([0.9, -0.5, 1.3, 0.7])
KICKS, TIMES = qcm.Kicks(AT, STRENGTHS), np.array([0, 0.3, 1.0, 1.5, 2.0])
LOWER = np.array([[0.0, 1], [0, 0]])


def reference(generator, kicks, state, times):
    """`kicks` maps times to matrices. The times rise."""
    state, t, states = np.asarray(state, complex), times[0], {times[0]: state}
    for stop in sorted({*times[1:], *(s for s in kicks if times[0] < s <= times[-1])}):
        state, t = integrate(generator, state, [t, stop])[-1], stop
        states[stop] = state = kicks[stop] @ state if stop in kicks else state
    return np.array([states[t] for t in times])


def unitaries(operator, at=AT, strengths=STRENGTHS):
    return {t: expm(-1j * s * operator) for t, s in zip(at, strengths, strict=True)}


def on_rho(kicks):
    return {t: np.kron(u.conj(), u) for t, u in kicks.items()}


def dense(model, last=2.0):
    """The generator between the kicks, interpolated since `generator` is slow to call."""
    nodes = np.cos(np.pi * np.arange(32) / 31)
    samples = np.array([model.generator(last * (1 + u) / 2).toarray() for u in nodes])
    if (samples == samples[0]).all():
        return lambda t: samples[0]
    series = np.polynomial.chebyshev.chebfit(nodes, samples.reshape(32, -1), 31)
    waves = lambda t: np.cos(np.arange(32) * np.arccos(np.clip(2 * t / last - 1, -1, 1)))  # noqa: E731
    return lambda t: (waves(t) @ series).reshape(samples[0].shape)


def check(model, kicks, state, times=TIMES, **options):
    result = qcm.propagate(model, state, times, **options)
    exact = reference(dense(model, times[-1]), kicks, state, times)
    error = distance(result.states, exact) / np.linalg.norm(state, 2)
    assert error < (result.error_estimate or 1e-8) + 1e-11 < 1.1e-8
    return result


def rotor(points, count, strength=5.0, **more):
    drives = [("cos(x)", qcm.Kicks(np.arange(1, count + 1), strength))]
    ring = {"x_min": 0, "x_max": 2 * np.pi, "boundary": "periodic", "accuracy": "spectral"}
    return qcm.Schrodinger1D(**ring | more, points=points, drives=drives)


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}, {"method": "cf4"}, {"max_step": 0.1}])
@pytest.mark.parametrize("drive", [1.0, "cos(3*t)", lambda t: np.sin(t)])
def test_flights_and_kicks_alternate(drive, options):
    a, b, c = (random_hermitian(4, seed) for seed in range(3))
    model = qcm.Hamiltonian(terms=[a, (b, drive), (c, KICKS)])
    check(model, unitaries(c), np.eye(4)[:, :2], **options)


@pytest.mark.parametrize("dim", [5, 70])
@pytest.mark.parametrize("loss", [0, 0.3])
def test_kicks_that_are_summed_as_series(dim, loss):
    kick = random_hermitian(dim, 1, 2) - 1j * loss * np.diag(np.arange(dim) / dim)
    terms = [np.diag(np.cos(np.arange(dim))), (kick, qcm.Kicks(AT, abs(STRENGTHS)))]
    model = qcm.Hamiltonian(terms=terms, hermitian=not loss)
    check(model, unitaries(kick, AT, abs(STRENGTHS)), np.ones(dim))


def test_the_state_at_a_kick_is_the_one_after_it():
    result = qcm.propagate([(X, qcm.Kicks([0, 1, 2], [5, 0.3, 0.4]))], UP, [0, 0.5, 1, 1, 2])
    assert distance(result.states, [turned(a) for a in (0, 0, 0.3, 0.3, 0.7)]) < 1e-14


@pytest.mark.parametrize("options", [{}, {"dt": 0.05}, {"method": "cf4"}, {"period": 0.3}])
@pytest.mark.parametrize("start", [0, -3])
def test_times_that_differ_by_rounding_are_one(start, options):
    at, times = start + 0.1 * np.arange(1, 301), (10 * start + np.arange(301)) / 10
    assert (at > times[1:]).any()
    model, exact = [(X, qcm.Kicks(at, 0.1))], np.array([turned(0.1 * n) for n in range(301)])
    assert distance(qcm.propagate(model, UP, times, **options).states, exact) < 1e-10
    back = qcm.propagate(model, exact[-1], times[::-1], **options)
    assert distance(back.states, exact[::-1]) < 1e-10


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}])
@pytest.mark.parametrize("drive", [1.0, "cos(3*t)"])
def test_backward_runs_and_the_stepper(drive, options):
    model = qcm.Hamiltonian(terms=[(Z, drive), (X, KICKS)])
    states = check(model, unitaries(X), UP, **options).states
    back = qcm.propagate(model, states[-1], TIMES[::-1], **options)
    assert distance(back.states, states[::-1]) < 2e-8
    assert distance([qcm.propagator(model, (0, 2), **options) @ UP], states[-1:]) < 2e-8
    stepper, order = qcm.Propagator(model, UP, **options), [2, 2, 4, 2, 1, 3, 0]
    assert distance([stepper.advance(TIMES[k]) for k in order], states[order]) < 2e-8


def test_simultaneous_kicks_are_one_exponential():
    terms = [(X, qcm.Kicks(0.1 + 0.2, 0.7)), (Z, qcm.Kicks([0.3, 0.5], 0.4))]
    exact = expm(-0.4j * Z) @ expm(-1j * (0.7 * X + 0.4 * Z))
    assert qcm.propagator(terms, (0, 1)) == pytest.approx(exact, abs=1e-14)


def test_sums_products_and_conjugates():
    ramp, later = qcm.Sampled([0, 2], [1, 2], "linear"), qcm.Kicks([1.0, 3.0], 0.2j)
    f = (ramp * KICKS - later) * qcm.Expression("exp(1j*t)") / 2 + qcm.Cosine(0.3, 2)
    model = qcm.Hamiltonian(terms=[Z, (LOWER, f), (LOWER.T, f.conj())])
    at = np.append(AT, 3.0)
    s = (np.append(ramp(AT) * STRENGTHS, 0) - 0.2j * np.isin(at, [1, 3])) * np.exp(1j * at) / 2
    kicks = {t: expm(-1j * (z * LOWER + z.conj() * LOWER.T)) for t, z in zip(at, s, strict=True)}
    assert model.matrix(1).toarray() == pytest.approx(Z + 0.3 * np.cos(2) * X)
    result = check(model, kicks, UP, [0, 1, 3.5], observables={"E": model})
    assert result.expect["E"][0] == pytest.approx(1)
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qcm.Kicks([1, 1], 1), "strictly rising"),
        (lambda: qcm.Kicks([], 1), "at least one"),
        (lambda: qcm.Kicks([1, 2], [1, 2, 3]), "one number, or 2"),
        (lambda: qcm.Kicks([1], np.nan), "finite"),
        (lambda: qcm.Kicks([qcm.Parameter("T", 1)], 1), "time of a kick"),
        (lambda: qcm.Kicks([1], qcm.Cosine()), "f \\* Kicks"),
        (lambda: KICKS(1.0), "Kicks is a sum of delta"),
        (lambda: qcm.Expression("exp(k)", {"k": KICKS}), "Kicks is a sum of delta"),
        (lambda: qcm.Hamiltonian(terms=[(X, KICKS**2)]), "no meaning"),
        (lambda: qcm.Hamiltonian(terms=[(X, (1 + KICKS) * qcm.Kicks(7, 1))]), "no meaning"),
        (lambda: qcm.Hamiltonian(terms=[lambda t: t * Z, (LOWER, KICKS)]), "not Hermitian at"),
        (lambda: qcm.propagate([(X, lambda t: KICKS(t))], UP, [0, 1]), "Kicks is a sum"),
        (lambda: qcm.propagate([lambda t: KICKS(t) * X], UP, [0, 1]), "Kicks is a sum"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("run", [qcm.propagate, qcm.trajectories])
def test_a_kick_in_a_jump_is_refused(run):
    with pytest.raises(ValueError, match="Kicks cannot be part of a jump"):
        run(qcm.Lindblad(hamiltonian=[Z, (X, KICKS)], jumps=[(LOWER, KICKS)]), UP, [0, 1])


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}])
def test_a_driver_that_knows_no_kicks_fails(options):
    stepper = qcm.Propagator([Z, (X, KICKS)], UP, **options)._stepper
    stepper.engage(1.0)
    start = stepper.space, stepper.position, stepper.norm
    with pytest.raises(ValueError, match="Kicks is a sum"):
        stepper._driver = Problem(stepper.model._system, Options(**options)).driver(*start)
        list(stepper.through(TIMES))


def test_the_bridge_refuses_kicks():
    pytest.importorskip("qutip")
    import qcm.qutip

    for model in ([Z, (X, KICKS)], qcm.Lindblad(hamiltonian=[(X, 2 * KICKS)], jumps=[LOWER])):
        with pytest.raises(ValueError, match="Kicks is a sum"):
            qcm.qutip.to_qobjevo(model)


def test_the_other_models():
    sites, state = np.arange(6.0), np.eye(6)[0]
    chain = qcm.Tridiagonal(diagonal=[sites], off_diagonal=[(np.ones(5), 1j * KICKS)])
    check(chain, unitaries(1j * (np.eye(6, k=1) - np.eye(6, k=-1))), state)
    mixing = np.kron(X, np.eye(3, k=1) + np.eye(3, k=-1))
    check(qcm.RosenZener(k=3, v0=1, f2=KICKS), unitaries(mixing), state)


@pytest.mark.parametrize("options", [{}, {"dt": 0.004}])
@pytest.mark.parametrize(
    "more",
    [
        {"hbar": 0.7, "potential": 2.0},
        {"boundary": "dirichlet"},
        {"potential": "sin(x)"},
        {"potential": "sin(x - t)"},
        {"accuracy": 4},
        {"absorber": qcm.Absorber(1, 2)},
    ],
)
def test_grids(more, options):
    model = rotor(12, 2, 1.5, **more)
    kicks = unitaries(np.diag(np.cos(model.x)) / model.hbar, [1, 2], [1.5, 1.5])
    times, state = [0, 0.5, 1, 2], model.gaussian(3, 0.8)
    still, moving = model.generator(0).toarray(), more.get("potential") == "sin(x - t)"

    def generator(t):
        return still - 1j * moving * np.diag(np.sin(model.x - t) - np.sin(model.x))

    states = qcm.propagate(model, state, times, **options).states
    assert distance(states, reference(generator, kicks, state, times)) < 1e-8


def test_a_plane():
    drives = [("cos(x)*sin(y)", qcm.Kicks([1], 2))]
    axes = {"x": (0, 6, 6), "y": (0, 5, 5)}
    model = qcm.SchrodingerND(axes=axes, accuracy="spectral", drives=drives)
    x, y = model.coordinates.values()
    kick = np.diag(np.exp(-2j * np.outer(np.cos(x), np.sin(y)).ravel()))
    flight = expm(model.generator(0).toarray())
    assert qcm.propagator(model, (0, 2)) == pytest.approx(flight @ kick @ flight, abs=1e-12)


def test_a_rotor_takes_one_step_and_two_transforms_for_a_kick(monkeypatch):
    model, calls = rotor(1024, 1000), []
    state = start = np.ones(1024) / 32
    flight, kick = np.exp(-0.5j * fft.fftfreq(1024, 1 / 1024) ** 2), np.exp(-5j * np.cos(model.x))
    for _ in range(1000):
        state = kick * fft.ifft(flight * fft.fft(state))
    for name in ("fft", "ifft"):
        real = getattr(fft, name)
        monkeypatch.setattr(fft, name, lambda *a, f=real, **k: calls.append(1) or f(*a, **k))
    result = qcm.propagate(model, start, np.arange(1001))
    assert np.linalg.norm(result.final_state - state) < result.error_estimate < 1e-9
    assert result.stats["steps"] == 1000 and len(calls) <= 2000


@pytest.mark.parametrize("options", [{}, {"dt": 0.005}])
@pytest.mark.parametrize(("dim", "drive"), [(2, 1.0), (4, "cos(t)"), (10, 1.0)])
def test_density_matrices(dim, drive, options):
    a, kick = np.diag(np.sqrt(np.arange(1, dim)), 1), random_hermitian(dim, 0, 2)
    model = qcm.Lindblad(hamiltonian=[(a.T @ a, drive), (kick, KICKS)], jumps=[0.4 * a])
    rho = np.diag(np.eye(dim)[1])
    exact = reference(dense(model), on_rho(unitaries(kick)), rho.ravel("F"), TIMES)
    states = qcm.propagate(model, rho, TIMES, **options).states
    assert distance(states.mT.reshape(5, -1), exact) < 1e-8
    if dim < 10:
        whole = qcm.propagator(model, (0, 2), **options)
        assert whole @ rho.ravel("F") == pytest.approx(exact[-1], abs=2e-8)


@pytest.mark.parametrize("strength", [0.8, -0.8])
def test_a_lossy_kick_on_a_density_matrix(strength):
    kick = X - 1j * LOWER.T @ LOWER
    closed = qcm.Hamiltonian(terms=[Z, (kick, qcm.Kicks(AT, strength))], hermitian=False)
    model = qcm.Lindblad(hamiltonian=closed, jumps=[LOWER])
    kicks = on_rho(unitaries(kick, AT, [strength] * 4))
    exact = reference(dense(model), kicks, [1, 0, 0, 0], TIMES)
    assert distance(qcm.propagate(model, UP, TIMES).states.mT.reshape(5, -1), exact) < 1e-8


def test_the_reachable_part_includes_what_kicks_reach():
    kick = np.zeros((6, 6))
    kick[:2, :2] = X
    closed = qcm.Hamiltonian(terms=[np.diag(np.arange(6.0)), (kick, KICKS)])
    result = check(closed, unitaries(kick), np.eye(6)[0])
    mixed = qcm.propagate(qcm.Lindblad(hamiltonian=closed), np.eye(6)[0], TIMES)
    assert (result.stats["rows"], mixed.stats["rows"]) == (2, 4)
    psi = result.final_state
    assert mixed.final_state == pytest.approx(np.outer(psi, psi.conj()), abs=1e-12)


J, SHEAR = np.array([[0.0, 1], [-1, 0]]), np.array([[0.0, 0], [1, 0]])


@pytest.mark.parametrize("drive", [1.0, "1 + 0.1*cos(2*t)"])
@pytest.mark.parametrize(("strength", "count"), [(-0.9, 60), (2.5, 6)])
def test_errors_under_kicks_that_amplify(strength, count, drive):
    """The first is stable, though the norms of its kicks multiply to 10¹¹. The second is not."""
    at = np.arange(1.0, count + 1)
    model = qcm.LinearSystem(terms=[(J, drive), (SHEAR, qcm.Kicks(at, strength))], form=J)
    kicks, times = dict.fromkeys(at, expm(strength * SHEAR)), [0, 2.5, count]
    result = qcm.propagate(model, UP, times, tol=1e-5, drift_limit=1)
    exact = reference(lambda t: J * model.terms[0][1](t), kicks, UP, times)
    assert result.states.dtype == float
    assert distance(result.states, exact) < result.error_estimate + 1e-9 < 1e-5


def test_amplified_rounding_warns_and_a_complex_kick_makes_a_complex_result():
    model = qcm.LinearSystem(terms=[J, (SHEAR, qcm.Kicks(range(1, 31), 2.5))])
    with pytest.warns(qcm.AccuracyWarning, match="amplifies"):
        qcm.propagate(model, UP, [0, 30])
    check(qcm.LinearSystem(terms=[J, (SHEAR, 1j * KICKS)]), unitaries(-SHEAR), UP)
    with pytest.raises(ValueError, match="with Kicks, and terms that may amplify"):
        qcm.propagate(rotor(300, 2, absorber=qcm.Absorber(1, 1)), np.ones(300), [2, 0])


def twice_a_period(count):
    ends = np.arange(1.0, count + 1)
    return [(Z, qcm.Cosine(1, 2 * np.pi)), (X, qcm.Kicks(ends, 0.7)), (Y, qcm.Kicks(ends - 0.7, 1))]


def test_period():
    model, times = twice_a_period(2000), np.array([0, 1000, 1500 - 0.7, 1999.5])
    kicks = {0.3: expm(-1j * Y), 1: expm(-0.7j * X)}
    u = reference(lambda t: -1j * np.cos(2 * np.pi * t) * Z, kicks, np.eye(2), [0, 0.3, 0.5, 1])
    rests = zip(u[[0, 0, 1, 2]], [0, 1000, 1499, 1999], strict=True)
    exact = np.array([rest @ np.linalg.matrix_power(u[3], n) @ UP for rest, n in rests])
    result = qcm.propagate(model, UP, times, period=1)
    assert distance(result.states, exact) < 1e-8 and result.stats["steps"] < 1000
    back = qcm.propagate(model, exact[-1], times[::-1], period=1)
    assert distance(back.states, exact[::-1]) < 1e-8
    for count in (1, 2000):
        assert qcm.floquet(twice_a_period(count), 1).propagator == pytest.approx(u[3], abs=1e-8)


@pytest.mark.parametrize("span", [(0, 5), (5, 0)])
@pytest.mark.parametrize(
    ("at", "strengths"),
    [
        ([1, 2, 3, 4], 1),
        ([2, 3, 4, 5], 1),
        ([1, 2, 4, 5], 1),
        ([1, 2, 2.5, 3, 4, 5], 1),
        ([1, 2, 3 + 1e-9, 4, 5], 1),
        ([1, 2, 3, 4, 5], [1, 1, 1 + 1e-7, 1, 1]),
    ],
)
def test_kicks_that_do_not_repeat(at, strengths, span):
    with pytest.raises(ValueError, match="Kicks do not repeat"):
        qcm.propagate([Z, (X, qcm.Kicks(at, strengths))], UP, span, period=1)


@pytest.mark.parametrize("at", [[0], [0, 0.5], [1, 1.5], [2]])
def test_floquet_refuses_a_period_that_lacks_a_kick(at):
    with pytest.raises(ValueError, match=r"period: .*[kK]ick"):
        qcm.floquet([Z, (X, qcm.Kicks(at, 1))], 1)


@pytest.mark.parametrize("dim", [2, 11])
def test_the_periodic_state(dim):
    a = np.diag(np.sqrt(np.arange(1, dim)), 1)
    model = qcm.Lindblad(hamiltonian=[a.T @ a, (a + a.T, qcm.Kicks([0, 1], 0.5))], jumps=[a])
    kick = on_rho(unitaries(a + a.T, [1], [0.5]))[1]
    whole = np.linalg.matrix_power(kick @ expm(model.generator(0).toarray()), 128)
    found = qcm.steady_state(model, period=1)
    assert found.state.ravel("F") == pytest.approx(whole[:, 0], abs=1e-8)
    with pytest.raises(ValueError, match="term 1 depends on time"):
        qcm.steady_state(model)


@pytest.mark.parametrize("jumps", [None, [0.5 * LOWER]])
def test_correlations(jumps):
    closed = qcm.Hamiltonian(terms=[Z, (X, KICKS)])
    mixed = qcm.Lindblad(hamiltonian=closed, jumps=jumps)
    kicks, delays = on_rho(unitaries(X)), np.array([0, 0.5, 1])
    table = qcm.correlation(mixed if jumps else closed, UP, delays, Y, X, times=[0, 1])
    rhos = reference(dense(mixed), kicks, [1, 0, 0, 0], [0, 1])
    for t, rho, row in zip([0, 1], rhos, table, strict=True):
        moved = reference(dense(mixed), kicks, np.kron(np.eye(2), X) @ rho, t + delays)
        assert row == pytest.approx(moved @ Y.ravel(), abs=1e-8)


def test_trajectories():
    model, seen = qcm.Lindblad(hamiltonian=[Z, (X, KICKS)], jumps=[LOWER]), {"Z": Z}
    runs = qcm.trajectories(model, UP, TIMES, 60, seed=1, observables=seen, keep=True)
    mean = qcm.propagate(model, UP, TIMES, observables=seen).expect["Z"]
    assert (abs(runs.expect["Z"] - mean) <= 4 * runs.standard_error["Z"] + 1e-6).all()
    assert any(len(jumps.times) for jumps in runs.jumps)
    for jumps, final in zip(runs.jumps[:12], runs.final_states, strict=False):
        events = unitaries(X) | dict.fromkeys(jumps.times, LOWER)
        psi = reference(lambda t: -1j * Z - LOWER.T @ LOWER / 2, events, UP, [0, 2])[-1]
        assert abs(np.vdot(psi, final)) == pytest.approx(np.linalg.norm(psi), abs=1e-6)
    lossy = qcm.Hamiltonian(terms=[(-1j * LOWER.T @ LOWER, qcm.Kicks(1, 1))], hermitian=False)
    with pytest.raises(ValueError, match="Kicks on a term with loss"):
        qcm.trajectories(qcm.Lindblad(hamiltonian=lossy), UP, TIMES)


def test_sweeps():
    angles = np.linspace(0, 1, 10)
    model = qcm.Hamiltonian(terms=[(X, "t"), (X, qcm.Kicks([1, 2], qcm.Parameter("s", 0)))])
    found = qcm.sweep(model, UP, [0, 2], {"s": angles}, observables={"Z": Z})
    assert found.expect["Z"][:, -1] == pytest.approx(np.cos(4 + 4 * angles), abs=2e-8)


def tunable(kind):
    s, a = qcm.Parameter("s", [0.9, 0, 1.3, 0.7]), qcm.Parameter("a", 0.6)
    f = a * qcm.Kicks(AT, s) * qcm.Expression("exp(1j*t)")
    terms = [(Z, qcm.Cosine(a, 2)), (LOWER, f), (LOWER.T, f.conj()), (Z, qcm.Kicks([1, 1.2], a))]
    if kind == "lossy":
        return qcm.Hamiltonian(terms=[*terms, (-1j * Z, qcm.Kicks(0.5, a))], hermitian=False)
    if kind == "grid":
        return rotor(8, 4, s, potential="sin(x)")
    closed = qcm.Hamiltonian(terms=terms)
    return qcm.Lindblad(hamiltonian=closed, jumps=[0.5 * LOWER]) if kind == "open" else closed


@pytest.mark.parametrize(
    ("kind", "span", "options"),
    [
        ("closed", (0, 2), {}),
        ("closed", (2, 0.4), {}),
        ("closed", (0, 2), {"dt": 0.05}),
        ("lossy", (0, 2), {}),
        ("open", (0, 2), {}),
        ("grid", (0, 3.5), {}),
    ],
)
@pytest.mark.parametrize("objective", [qcm.Expectation, qcm.Average])
def test_gradients(kind, span, options, objective):
    model = tunable(kind)
    state, operator = np.eye(model.dim)[0], random_hermitian(model.dim, 3)
    value, slopes = qcm.gradient(model, state, span, objective(operator), **options)
    if objective is qcm.Expectation:
        run = qcm.propagate(model, state, span, observables={"o": operator}, **options)
        assert value == pytest.approx(run.expect["o"][-1], abs=1e-7)
    shifts = {k: np.cos(1 + np.arange(np.size(v))).reshape(np.shape(v)) for k, v in slopes.items()}

    def shifted(h):
        values = {name: p.value + h * shifts[name] for name, p in model.parameters.items()}
        moved = model.with_parameters(**values)
        return qcm.gradient(moved, state, span, objective(operator), **options)[0]

    expected = (shifted(2e-4) - shifted(-2e-4)) / 4e-4
    assert sum(np.sum(slopes[k] * shifts[k]) for k in slopes) == pytest.approx(expected, abs=2e-5)


def test_an_average_sees_the_state_on_both_sides_of_a_kick():
    model = [(X, qcm.Kicks(1, qcm.Parameter("s", 0.3)))]
    value, slopes = qcm.gradient(model, UP, (0, 4), qcm.Average(Z))
    assert (value, slopes["s"]) == pytest.approx((0.25 + 0.75 * np.cos(0.6), -1.5 * np.sin(0.6)))


def test_a_strength_that_cannot_change_is_refused():
    model = [Z, (LOWER, qcm.Kicks(1, qcm.Parameter("s", 0)))]
    with pytest.raises(ValueError, match="once the parameter 's' changes"):
        qcm.gradient(model, UP, (0, 1), qcm.Expectation(Z))


def test_optimize():
    model = qcm.Hamiltonian(terms=[Z, (X, qcm.Kicks([1, 2], qcm.Parameter("s", [0.1, 0.2])))])
    best = qcm.optimize(model, UP, (0, 2), qcm.Infidelity([0, 1]), goal=1e-10)
    kicks = unitaries(X, [1, 2], best.parameters["s"])
    assert abs(reference(lambda t: -1j * Z, kicks, UP, [0, 2])[-1, 0]) < 2e-5
    assert best.plot().lines[0].get_ydata() == pytest.approx(best.parameters["s"])


def test_kicks_between_surfaces():
    s = qcm.Parameter("s", 0.8)
    drives = [([[0, "cos(x)"], ["cos(x)", 0]], qcm.Kicks([1, 2], s))]
    ring = {"x_min": 0, "x_max": 2 * np.pi, "boundary": "periodic", "accuracy": "spectral"}
    model = qcm.Schrodinger1D(**ring, points=8, surfaces=2, drives=drives, vector_potential=0.3)
    kick, state, seen = np.kron(X, np.diag(np.cos(model.x))), np.eye(16)[0], np.kron(Z, np.eye(8))
    check(model, unitaries(kick, [1, 2], [0.8, 0.8]), state)
    values = []
    for strength in (0.8 - 1e-5, 0.8 + 1e-5):
        period = expm(-1j * strength * kick) @ expm(model.generator(0).toarray())
        values.append(np.vdot(final := period @ period @ state, seen @ final).real)
    slope = qcm.gradient(model, state, (0, 2), qcm.Expectation(seen))[1]["s"]
    assert slope == pytest.approx((values[1] - values[0]) / 2e-5, abs=1e-7)


@pytest.mark.parametrize("accuracy", [2, "spectral"])
def test_a_kick_in_a_vector_potential_is_refused(accuracy):
    with pytest.raises(ValueError, match="Kicks"):
        model = qcm.Schrodinger1D(
            x_min=0, x_max=1, points=8, accuracy=accuracy, vector_potential=KICKS
        )
        qcm.propagate(model, np.ones(8), [0, 2])


def test_kicks_with_rates():
    jumps = [[LOWER, (Z, "0.3*t")], Z]
    model = qcm.Lindblad(hamiltonian=[Z, (X, KICKS)], jumps=jumps, rates=["1 + t", -0.2])
    exact = reference(dense(model), on_rho(unitaries(X)), [1, 0, 0, 0], TIMES)
    assert distance(qcm.propagate(model, UP, TIMES).states.mT.reshape(5, -1), exact) < 1e-8
    with pytest.raises(ValueError, match="Kicks"):
        qcm.propagate(qcm.Lindblad(hamiltonian=[Z], jumps=[LOWER], rates=[KICKS]), UP, TIMES)
