"""Rates that may be zero or negative, and jumps that are sums of terms."""

import pickle

import numpy as np
import pytest
import qutip
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space

import qcm
import qcm.qutip
from qcm import Parameter
from qcm.models.tree import from_tree, to_tree
from tests.helpers import X, Y, Z

LOWER = np.array([[0.0, 1], [0, 0]])
RHO = np.array([[0.3, 0.2j], [-0.2j, 0.7]])
PLUS = np.full((2, 2), 0.5)
TIMES = np.linspace(0, 2, 5)


def ladder(levels):
    a = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    return a, a.T @ a


def liouvillian(h, jumps, rates):
    """On ρ in C order."""
    one = np.eye(len(h))
    total = -1j * (np.kron(h, one) - np.kron(one, h.conj()))
    for jump, rate in zip(jumps, rates, strict=True):
        decay = jump.conj().T @ jump
        total += rate * (np.kron(jump, jump.conj()) - np.kron(decay, one) / 2)
        total -= rate * np.kron(one, decay.T) / 2
    return total


def solved(parts, rho, times):
    """`parts` gives H, the jumps and the rates at a time."""

    def slope(t, x):
        return liouvillian(*parts(t)) @ x

    span, options = (times[0], times[-1]), {"rtol": 1e-12, "atol": 1e-14, "method": "DOP853"}
    found = solve_ivp(slope, span, rho.ravel() + 0j, t_eval=times, **options)
    return found.y.T.reshape(-1, *rho.shape)


def squeezed(levels, size=0.4, mean=0.1):
    """A bath whose squeezing turns, and a dephasing that is negative for part of the time."""
    a, n = ladder(levels)
    turning = size * qcm.Expression("exp(2j*t)")
    model = qcm.Lindblad(
        hamiltonian=[n, (a + a.T, "0.5*cos(t)")],
        jumps=[[a, (a.T, turning), (np.eye(levels), "0.3*t"), 0.1 * n], n / levels],
        rates=["0.5 + 0.2*t", mean + qcm.Cosine(0.4, 3)],
    )
    size, mean = (getattr(each, "value", each) for each in (size, mean))

    def parts(t):
        jump = a + size * np.exp(2j * t) * a.T + 0.3 * t * np.eye(levels) + 0.1 * n
        rates = 0.5 + 0.2 * t, mean + 0.4 * np.cos(3 * t)
        return n + 0.5 * np.cos(t) * (a + a.T), [jump, n / levels], rates

    return model, parts


@pytest.mark.parametrize(
    ("levels", "options"), [(2, {}), (7, {}), (3, {"method": "pade6_4"}), (3, {"dt": 0.02})]
)
def test_against_a_dense_solver(levels, options):
    (model, parts), rho = squeezed(levels), np.pad(RHO, (0, levels - 2))
    result = qcm.propagate(model, rho, TIMES, **options)
    assert result.states == pytest.approx(solved(parts, rho, TIMES), abs=1e-8)
    stacked = np.arange(levels**2).reshape(levels, levels).ravel("F")
    expected = liouvillian(*parts(0.7))[np.ix_(stacked, stacked)]
    assert model.generator(0.7).toarray() == pytest.approx(expected, abs=1e-14)
    assert from_tree(to_tree(model)) == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("rate", [0.7, 0, -0.3, "-0.3", lambda t: -0.3, Parameter("g", -0.3)])
def test_a_constant_rate(rate):
    model = qcm.Lindblad(hamiltonian=[Z], jumps=[(LOWER, 2j)], rates=[rate])
    excited = qcm.propagate(model, RHO, TIMES).states[:, 1, 1]
    assert excited == pytest.approx(0.7 * np.exp(-4 * model.rates[0](0) * TIMES), abs=1e-8)


def test_a_product_with_its_conjugate_is_a_real_rate():
    g = qcm.Expression("(1 + t)*exp(1j*t)")
    model = qcm.Lindblad(hamiltonian=[Z], jumps=[LOWER], rates=[g * g.conj()])
    assert qcm.propagate(model, RHO, [0, 1]).final_state[1, 1] == pytest.approx(
        0.7 / np.e ** (7 / 3)
    )
    with pytest.raises(ValueError, match=r"rate 0: expected a real rate, got .* at t ="):
        qcm.propagate(model.model_copy(update={"rates": [g]}), RHO, [0, 1])


def revival(depth, levels=2):
    """The coherence falls to exp(−depth) at t = π/2, and is back at t = π."""
    z, x = (np.pad(m, (0, levels - 2)) for m in (Z, X))
    coupling = np.diag(np.arange(levels - 1) > 0, 1) * 1.0
    h = [z + coupling + coupling.T * (levels > 2), (z, "3*cos(9*t)"), (x, "1e-5*sin(t)")]
    model = qcm.Lindblad(hamiltonian=h, jumps=[z], rates=[f"{depth / 2}*cos(t)"])
    return model, lambda t: (model.hamiltonian.matrix(t).toarray(), [z], [depth / 2 * np.cos(t)])


@pytest.mark.parametrize("levels", [2, 7])
@pytest.mark.parametrize("period", [None, 2 * np.pi])
def test_errors_made_before_a_revival_are_allowed_for(levels, period):
    (model, parts), rho = revival(9, levels), np.pad(PLUS, (0, levels - 2))
    result = qcm.propagate(model, rho, [0, np.pi], tol=1e-5, period=period)
    error = np.linalg.norm(result.final_state - solved(parts, rho, [0, np.pi])[-1])
    assert error <= result.error_estimate <= 1e-5


@pytest.mark.parametrize("rate", [-12, Parameter("g", -12), "-12 + cos(t)", "-24*(t > 1)"])
def test_amplified_rounding_warns(rate):
    """The state is the fixed point of the flow, from which any rounding runs away."""
    turn = expm(0.3j * X + 0.2j * Y)
    z = turn @ Z @ turn.conj().T
    model = qcm.Lindblad(hamiltonian=[z], jumps=[z], rates=[rate])
    with pytest.warns(qcm.AccuracyWarning, match="amplifie"):
        qcm.propagate(model, turn[:, 0], TIMES)


def test_only_a_negative_rate_counts_as_growth():
    def growth(rate, jump=LOWER):
        model = qcm.Lindblad(hamiltonian=[Z, (X, "cos(t)")], jumps=[jump], rates=rate)
        stepper = qcm.Propagator(model, RHO)
        stepper.advance(2)
        return stepper._stepper.position.growth

    assert growth(None, [LOWER, (LOWER.T, "exp(1j*t)")]) == 0
    assert growth(["sin(t)**2"]) == growth([Parameter("g", 1)]) == 0
    assert growth(["cos(t)"]) == pytest.approx(-2 * np.cos(2) * 2, rel=1e-3)


def test_the_reachable_part():
    a, n = ladder(30)
    model = qcm.Lindblad(hamiltonian=[n], jumps=[[a, (a @ n, "0.1j*t")]], rates=["cos(2*t)"])
    result = qcm.propagate(model, np.eye(30)[2], TIMES)
    a, n = a[:3, :3], n[:3, :3]
    expected = solved(
        lambda t: (n, [a + 0.1j * t * a @ n], [np.cos(2 * t)]), n * (n > 1) / 2, TIMES
    )
    assert result.stats["rows"] <= 9
    assert result.states[:, :3, :3] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("driven", [0, 1])
@pytest.mark.parametrize("rate", [0.0, -0.2])
def test_the_gradient_by_a_rate(rate, driven):
    h = [Z, *[(Z, "cos(t)")] * driven]
    model = qcm.Lindblad(hamiltonian=h, jumps=[LOWER], rates=[Parameter("g", rate)])
    _, slopes = qcm.gradient(model, RHO, (0, 2), qcm.Expectation(np.diag([0, 1])))
    assert slopes["g"] == pytest.approx(-2 * 0.7 * np.exp(-2 * rate), abs=1e-8)


@pytest.mark.parametrize("size", [0.0, 0.4])
def test_the_gradient_by_the_terms_of_a_jump(size):
    rho, n = np.pad(RHO, (0, 1)), ladder(3)[1]
    model, _ = squeezed(3, Parameter("size", size), Parameter("mean", 0))
    _, slopes = qcm.gradient(model, rho, (0, 2), qcm.Expectation(n))

    def value(size, mean):
        return np.trace(n @ solved(squeezed(3, size, mean)[1], rho, [0, 2])[-1]).real

    for name, (ds, dm) in {"size": (1e-4, 0), "mean": (0, 1e-4)}.items():
        difference = value(size + ds, dm) - value(size - ds, -dm)
        assert slopes[name] == pytest.approx(difference / 2e-4, abs=1e-7)


def test_a_sweep_through_zero():
    model, _ = squeezed(2, Parameter("size", 0), Parameter("mean", 0))
    over = {"size": [0, 0.5], "mean": [-1, 0, 1]}
    result = qcm.sweep(model, RHO, [0, 2], over)
    for i, j in np.ndindex(2, 3):
        expected = solved(squeezed(2, over["size"][i], over["mean"][j])[1], RHO, [0, 2])[-1]
        assert result.final_states[i, j] == pytest.approx(expected, abs=1e-8)


def test_a_sweep_in_the_lanes_leaves_out_the_points_that_amplify():
    turn = expm(0.3j * X + 0.2j * Y)
    z = turn @ Z @ turn.conj().T
    model = qcm.Lindblad(hamiltonian=[(z, "cos(t)")], jumps=[z], rates=[Parameter("g", 1)])
    with pytest.warns(qcm.AccuracyWarning, match="amplifie"):
        result = qcm.sweep(model, turn[:, 0], [0, 2], {"g": [0, 1, -12]})
    assert result.final_states[1] == pytest.approx(np.outer(turn[:, 0], turn[:, 0].conj()))


def test_resume_checks_the_rates_and_the_terms(tmp_path):
    def model(size=1, rate=1):
        jump = [LOWER, (Z, lambda t: size * np.cos(t))]
        return qcm.Lindblad(hamiltonian=[Z], jumps=[jump], rates=[lambda t: rate * np.cos(t)])

    def stop(t, rho):
        if t == 2 and is_interrupted:
            raise KeyboardInterrupt
        return 0.0

    path, is_interrupted = tmp_path / "a.h5", True
    with pytest.raises(KeyboardInterrupt):
        qcm.propagate(model(), RHO, TIMES, observables={"stop": stop}, archive=path)
    is_interrupted = False
    for other in (model(size=1.001), model(rate=1.001)):
        with pytest.raises(ValueError, match="model is not the same"):
            qcm.resume(path, other, observables={"stop": stop})
    expected = solved(lambda t: (Z, [LOWER + np.cos(t) * Z], [np.cos(t)]), RHO, TIMES)
    result = qcm.resume(path, model(), observables={"stop": stop})
    assert result.states == pytest.approx(expected, abs=1e-8)


def test_a_model_without_rates_is_described_as_before():
    tree = to_tree(qcm.Lindblad(hamiltonian=[Z], jumps=[[LOWER]]))
    assert list(tree) == ["kind", "hamiltonian", "jumps", "dims"]
    assert tree["jumps"][0][1] == {"kind": "Constant", "value": 1.0}


def test_the_bridge():
    model, _ = squeezed(3)
    assert qcm.qutip.compare(model, np.pad(RHO, (0, 1)), TIMES).distance < 1e-8
    assert qcm.qutip.to_qobjevo(model)(0.7).full() == pytest.approx(model.generator(0.7).toarray())
    c_op = qutip.QobjEvo([qutip.sigmam(), [qutip.sigmaz(), lambda t: np.cos(t)]])
    model = qcm.Lindblad(hamiltonian=[Z], jumps=[c_op])
    expected = qutip.liouvillian(qutip.sigmaz(), [c_op(0.7)]).full()
    assert model.generator(0.7).toarray() == pytest.approx(expected)


def settled(h, jumps, rates):
    rho = null_space(liouvillian(h, jumps, rates))[:, 0].reshape(h.shape)
    return rho / rho.trace()


def constant(rate, shift=0.5):
    jump = [LOWER, (np.eye(2), 1j * Parameter("s", shift))]
    return qcm.Lindblad(hamiltonian=[Z + X], jumps=[jump, Z], rates=[2, Parameter("g", rate)])


@pytest.mark.parametrize("rate", [0.3, 0, -0.1])
def test_steady_states_and_spectra(rate):
    parts = Z + X, [LOWER + 0.5j * np.eye(2), Z], [2, rate]
    rho = settled(*parts)
    assert qcm.steady_state(constant(rate)).state == pytest.approx(rho, abs=1e-8)
    source = (LOWER @ rho - np.trace(LOWER @ rho) * rho).ravel()
    moved = np.linalg.solve(1.5j * np.eye(4) - liouvillian(*parts), source).reshape(2, 2)
    expected = 2 * np.trace(LOWER.T @ moved).real
    assert qcm.spectrum(constant(rate), [1.5], LOWER.T, LOWER) == pytest.approx([expected])
    moved = (expm(0.8 * liouvillian(*parts)) @ (LOWER @ rho).ravel()).reshape(2, 2)
    found = qcm.correlation(constant(rate), None, [0.8], LOWER.T, LOWER)
    assert found == pytest.approx([np.trace(LOWER.T @ moved)], abs=1e-8)


def test_steady_sweeps():
    result = qcm.sweep(constant(0), None, "steady", {"s": [0, 1], "g": [-0.1, 0.2]})
    expected = settled(Z + X, [LOWER + 1j * np.eye(2), Z], [2, -0.1])
    assert result.final_states[1, 0] == pytest.approx(expected, abs=1e-8)
    plain = constant(0).model_copy(update={"jumps": [LOWER, Z]})
    with pytest.warns(UserWarning, match="no steady state"):
        result = qcm.sweep(plain, None, "steady", {"g": [-0.1, 0, -3]})
    assert result.final_states[0] == pytest.approx(settled(Z + X, [LOWER, Z], [2, -0.1]))


def periodic(mean, levels=2):
    a, n = ladder(levels)
    jumps = [[a, (n, "0.3*exp(1j*t)")]]
    return qcm.Lindblad(hamiltonian=[n + a + a.T], jumps=jumps, rates=[f"{mean} + cos(t)"])


@pytest.mark.parametrize(("mean", "levels"), [(0.5, 2), (1.5, 11)])
def test_periodic_states(mean, levels):
    model = periodic(mean, levels)
    rho = qcm.steady_state(model, period=2 * np.pi, tol=1e-6).state
    assert qcm.propagate(model, rho, [0, 2 * np.pi]).final_state == pytest.approx(rho, abs=2e-6)


def test_a_system_that_runs_away_has_no_steady_state():
    with pytest.raises(ValueError, match=r"rates: .* grows at the rate"):
        qcm.steady_state(constant(-3))
    with pytest.raises(ValueError, match=r"rates: .* grows at the rate"):
        qcm.spectrum(constant(-3), [0], X, X)
    with pytest.raises(ValueError, match=r"rate 0 is -1\.1 at t = 3\.1.* grows by"):
        qcm.steady_state(periodic(-0.1), period=2 * np.pi)
    with pytest.raises(ValueError, match="up to 10 levels"):
        qcm.steady_state(periodic(0.5, 11), period=2 * np.pi)
    a, n = ladder(25)
    with pytest.raises(ValueError, match="up to 24 levels"):
        qcm.steady_state(qcm.Lindblad(hamiltonian=[n], jumps=[a, n], rates=[1, -0.01]))


def test_a_correlation_through_a_revival():
    (model, parts), half = revival(9), np.pi / 2
    table = qcm.correlation(model, PLUS, [half], X, np.eye(2), times=[0, half], tol=1e-4)
    expected = [np.trace(X @ rho) for rho in solved(parts, PLUS, [0, half, np.pi])[1:]]
    assert table[:, 0] == pytest.approx(expected, abs=1e-4)


def test_trajectories():
    (model, parts), rho = squeezed(3, mean=0.4), np.diag([0, 1.0, 0])
    a, n = ladder(3)
    observables = {"n": n, "x": a + a.T}
    runs = qcm.trajectories(model, rho[1], TIMES, count=3000, seed=1, observables=observables)
    for name, operator in observables.items():
        expected = np.einsum("ij,tji->t", operator, solved(parts, rho, TIMES)).real
        assert (abs(runs.expect[name] - expected) <= 4 * runs.standard_error[name] + 1e-6).all()


SM, SZ = qutip.sigmam(), qutip.sigmaz()


@pytest.mark.parametrize("c_op", [[SM, [SZ, "0.7*cos(t)"]], lambda t: SM + 0.7 * np.cos(t) * SZ])
def test_mcsolve_takes_a_sum(c_op):
    problem = qutip.sigmax(), qutip.basis(2, 0), TIMES, [c_op]
    runs = qcm.qutip.mcsolve(*problem, e_ops=[qutip.sigmaz()], ntraj=2000, seeds=1)
    expected = qcm.qutip.mesolve(*problem, e_ops=[qutip.sigmaz()]).expect[0]
    assert runs.expect[0] == pytest.approx(expected, abs=4 / 2000**0.5)


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}])
@pytest.mark.parametrize(
    "rate", [-0.1, "0.99 + cos(300*t)", 1 - qcm.Gaussian(2, 0.37, 1e-6), lambda t: 1.5 - t]
)
def test_trajectories_refuse_a_negative_rate(rate, options):
    model = qcm.Lindblad(hamiltonian=[Z], jumps=[X, LOWER], rates=[1, rate])
    with pytest.raises(ValueError, match=r"rates: rate 1 is -.* cannot be negative"):
        qcm.trajectories(model, [0, 1], TIMES, count=2, **options)


@pytest.mark.parametrize(
    ("jump", "rate", "name"),
    [
        (LOWER, "1/(t - 0.5)", "rate 0"),
        ((LOWER, "1/(t - 0.5)"), 2, "jump 0"),
        ((LOWER, "1 + t"), "1/(t - 0.5)", "jump 0 or its rate"),
    ],
)
def test_a_pole_is_blamed_on_what_varies(jump, rate, name):
    model = qcm.Lindblad(hamiltonian=[X], jumps=[jump], rates=[rate])
    with pytest.raises(ValueError, match=f"^{name} is singular near t = 0.5"):
        qcm.propagate(model, RHO, [0, 1])


def test_kicks_are_refused_as_a_rate():
    with pytest.raises(ValueError, match="rate 1: Kicks cannot be a rate"):
        qcm.Lindblad(hamiltonian=[X], jumps=[Z, LOWER], rates=[1, 0.1 + qcm.Kicks([1], 2)])


def test_a_closed_model_refuses_a_density_matrix_as_its_target():
    with pytest.raises(ValueError, match="density matrix, which needs a Lindblad model"):
        qcm.gradient([(X, Parameter("u", 1))], [1, 0], (0, 1), qcm.Infidelity(PLUS))


def test_a_step_that_diverges_is_reported_for_a_gate_and_a_channel():
    model = qcm.Lindblad(hamiltonian=[(X, Parameter("u", 1))], jumps=[LOWER], rates=[30])
    gate = qcm.Infidelity(X)
    with pytest.warns(qcm.AccuracyWarning, match="dt = 0.25 is too long"):
        qcm.gradient(model, np.eye(2), (0, 0.5), gate, dt=0.25)
    with pytest.warns(qcm.AccuracyWarning, match="dt = 0.25 is too long"):
        qcm.propagator(model, (0, 0.5), dt=0.25)
    value, _ = qcm.gradient(model, np.eye(2), (0, 0.5), gate, dt=0.01)
    channel = expm(0.5 * liouvillian(X, [LOWER], [30]))
    assert value == pytest.approx(1 - np.trace(np.kron(X, X) @ channel).real / 4, abs=1e-8)
