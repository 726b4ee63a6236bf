"""Against differences of an independent solver, and closed forms."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

import qcm
from benchmarks import control, derivatives, reference
from qcm import Parameter
from qcm.linalg.products import adjoints
from qcm.linalg.products.adjoints import Cotangent, through_series
from qcm.linalg.products.families import family_of
from qcm.methods import splitting
from qcm.studies import adjoint
from tests.helpers import UP, X, Y, Z, random_hermitian, spin_terms

END = 2.0
JUMPS = np.linspace(0, END, 5)  # of every table here
LOWER = np.diag(np.sqrt([1.0, 2, 3]), 1)
PULSES = {
    "number": lambda: Parameter("a", 0.6),
    "cosine": lambda: qcm.Cosine(Parameter("a", 0.8), Parameter("w", 3), Parameter("p", 0.2)),
    "bumps": lambda: (
        qcm.Gaussian(Parameter("a", 1), Parameter("c", 0.8), Parameter("s", 0.4))
        - qcm.Sech(0.5, Parameter("c", 0.8), Parameter("r", 0.3))
    ),
    "text": lambda: qcm.Expression("tanh(a*t)/(1 + b*t)", {"a": Parameter("a", 2), "b": 0.5}),
    "slices": lambda: qcm.Piecewise(JUMPS, Parameter("u", [1, -0.5, 0.3, 0.8])),
    "samples": lambda: qcm.Sampled(JUMPS, Parameter("u", [1, -0.5, 0.3, 0.8, 0]), "cubic"),
    "spline": lambda: qcm.BSpline(0, END, Parameter("u", [1, -2])) * qcm.Cosine(omega=4),
    "zero": lambda: qcm.BSpline(0, END, Parameter("u", [0, 0])) * np.cos,
}


def grid(f, **fields):
    fields = {"x_min": -4, "x_max": 4, "points": 24, "potential": "x**2/2 + x**3/20", **fields}
    return qcm.Schrodinger1D(drives=[("x", f)], **fields)


def dense(f, dim=4, **fields):
    still, driven = (random_hermitian(dim, seed) / dim**0.5 for seed in (0, 1))
    return qcm.Hamiltonian(terms=[still, (driven, f), *fields.pop("more", [])], **fields)


MODELS = {
    "qubit": lambda f: qcm.Hamiltonian(terms=[Z, (X, f), (Y, "sin(t)")]),
    "dense": dense,
    "complex": lambda f: qcm.Tridiagonal(diagonal=[0, 1, 3], off_diagonal=[([1, 2], 1j * f + 0.3)]),
    "bands": lambda f: qcm.RosenZener(k=3, v0=1, f2=f),
    "chain": grid,
    "spectral": lambda f: grid(f, accuracy="spectral"),
    "absorbing": lambda f: grid(f, accuracy="spectral", absorber=qcm.Absorber(1, 2)),
    "lossy": lambda f: dense(f, more=[(-1j * LOWER.T @ LOWER, 0.1 * f * f)], hermitian=False),
    "open": lambda f: qcm.Lindblad(hamiltonian=dense(f), jumps=[(LOWER, 0.3 + 0.2j * f)]),
}


def channels(model):
    """The model as terms for the reference solver; ρ is flat."""
    if not isinstance(model, qcm.Lindblad):
        return [(t.matrix.tocsr(), t.coefficient) for t in model._terms()]
    one = sparse.eye_array(model.dim)
    terms = [
        (sparse.kron(m, one) - sparse.kron(one, m.T), f) for m, f in channels(model.hamiltonian)
    ]
    for jump, g in model.jumps:
        decay = jump.conj().T @ jump
        both = (
            sparse.kron(jump, jump.conj())
            - (sparse.kron(decay, one) + sparse.kron(one, decay.T)) / 2
        )
        terms.append((1j * both, lambda t, g=g: np.abs(g(t)) ** 2))
    return terms


def columns(dim, count, seed):
    return np.linalg.qr(random_hermitian(dim, seed))[0][:, :count]


def objectives(kind, model, state):
    """For qcm; and a function of the final state and of a time average."""
    target, operator = columns(model.dim, state.shape[1], 5), random_hermitian(model.dim, 6)
    is_open = isinstance(model, qcm.Lindblad)

    def mean(x, operator=operator):
        return (np.trace(operator @ x) if is_open else np.vdot(x, operator @ x) / x.shape[1]).real

    def infidelity(x, _):
        if is_open:
            return 1 - mean(x, target @ target.conj().T)
        return 1 - abs(np.vdot(target, x) / x.shape[1]) ** 2

    def quartic(x):
        return np.sum(np.abs(x) ** 4) + x.flat[1].real, 4 * np.abs(x) ** 2 * x + np.eye(
            1, x.size, 1
        ).reshape(x.shape)

    return {
        "infidelity": (qcm.Infidelity(target), infidelity),
        "own": (qcm.Objective(quartic), lambda x, _: quartic(x)[0]),
        "sum": (
            2 * qcm.Expectation(operator) - qcm.Average(operator) / 4,
            lambda x, average: 2 * mean(x) - average(mean) / 4,
        ),
    }[kind]


def independent_value(model, state, function, step):
    nodes, weights = np.polynomial.legendre.leggauss(24)
    times = np.concatenate([(a + b + (b - a) * nodes) / 2 for a, b in pairwise(JUMPS)])
    is_open = isinstance(model, qcm.Lindblad)
    first = np.outer(state, state.conj()) if is_open else state
    flat = first.ravel() if is_open else first
    states = reference.solve(channels(model), flat, [0, *times, END], step, JUMPS)
    states = states.reshape(-1, *first.shape)
    return function(states[-1], lambda f: np.tile(weights, 4) @ [*map(f, states[1:-1])] / 8)


def along_a_direction(value_of, model, slopes):
    """The difference quotient, what the slopes predict, and their norm. All parameters move."""
    rng, parameters = np.random.default_rng(0), model.parameters
    direction = {name: rng.uniform(0.5, 1, np.shape(p.value)) for name, p in parameters.items()}

    def at(size):
        moved = {name: p.value + size * direction[name] for name, p in parameters.items()}
        return value_of(model.with_parameters(**moved))

    quotient = (8 * (at(1e-3) - at(-1e-3)) - (at(2e-3) - at(-2e-3))) / 12e-3
    predicted = sum(np.sum(slopes[name] * direction[name]) for name in parameters)
    return quotient, predicted, np.linalg.norm(np.hstack([*slopes.values()]))


def check(model, kind, count=1, step=0.01, **options):
    state = columns(
        model.dim, 1 if isinstance(model, qcm.Lindblad) else min(count, model.dim - 1), 4
    )
    cost, function = objectives(kind, model, state)
    value, slopes = qcm.gradient(model, state, (0, END), cost, **options)
    assert value == pytest.approx(independent_value(model, state, function, step), abs=1e-7)
    quotient, predicted, size = along_a_direction(
        lambda moved: independent_value(moved, state, function, step), model, slopes
    )
    assert abs(predicted - quotient) < 1e-6 * size


@settings(max_examples=45)
@given(*map(st.sampled_from, ([*MODELS], [*PULSES], ["infidelity", "own", "sum"], [1, 2])))
def test_against_differences_of_another_solver(model, pulse, kind, count):
    check(MODELS[model](PULSES[pulse]()), kind, count)


def square_lattice(f, side=30):
    hop = sparse.eye_array(side, k=1) + sparse.eye_array(side, k=-1)
    return qcm.Hamiltonian(
        terms=[sparse.kronsum(hop, hop), (sparse.diags_array(np.cos(np.arange(side**2))), f)]
    )


def stiff(f):
    return dense(f, more=[np.diag([0, 0, 0, -3e3j])], hermitian=False)


@pytest.mark.parametrize(
    ("model", "pulse", "method", "solver"),
    [
        (MODELS["qubit"], "cosine", "pade20_6", "two-level"),
        (grid, "cosine", "cay5_4", "tridiagonal"),
        (lambda f: grid(f, accuracy=4), "spline", "pade6_4", "banded"),
        (square_lattice, "number", "pade4_4", "sparse LU"),
        (lambda f: dense(f, 64), "cosine", "pade6_4", "dense LU"),
        (lambda f: dense(f, 64), "cosine", "cf4", "Chebyshev"),
        (MODELS["lossy"], "bumps", "cf6", "Taylor, in pieces"),
        (
            lambda f: dense(f, 64, more=[-0.1j * np.eye(64, k=1)], hermitian=False),
            "bumps",
            "cf6",
            "Taylor",
        ),
        (MODELS["lossy"], "bumps", "rkgl4", "banded, pivoted"),
        (dense, "text", "split4", "dense transform"),
        (lambda f: grid(f, accuracy="spectral", points=270), "text", "auto", "spectral transform"),
        (MODELS["open"], "samples", "auto", "matrix-free"),
        (lambda f: dense(f, more=[lambda t: t * LOWER.T @ LOWER]), "cosine", "auto", "banded"),
    ],
)
@pytest.mark.parametrize("kind", ["infidelity", "sum"])
def test_with_long_fixed_steps_it_is_the_derivative_of_the_value(
    model, pulse, method, solver, kind
):
    model, options = model(PULSES[pulse]()), {"dt": 0.3, "method": method}
    state = columns(min(model.dim, 24), 1, 4).repeat(-(-model.dim // 24), axis=0)[: model.dim]
    cost = qcm.Infidelity(np.roll(state, 1) / np.linalg.norm(state))
    if kind == "sum":
        cost = qcm.Average(sparse.diags_array(np.sin(np.arange(model.dim))))
    assert qcm.propagate(model, state, (0, END), **options).stats["solver"] == solver
    slopes = qcm.gradient(model, state, (0, END), cost, **options)[1]
    quotient, predicted, size = along_a_direction(
        lambda moved: qcm.gradient(moved, state, (0, END), cost, **options)[0], model, slopes
    )
    assert abs(predicted - quotient) < 1e-7 * size


def twisted_chain(sites, height=9):
    """Each kind of entry has a parameter: the diagonal, and both parts of the couplings."""
    levels, hops = np.cos(np.arange(sites)), 1 + np.sin(np.arange(sites - 1)) / 2
    pulse = PULSES["cosine"]() + 1j * Parameter("b", 0.3)
    diagonal = [height * levels**2, (levels, PULSES["slices"]())]
    return qcm.Tridiagonal(diagonal=diagonal, off_diagonal=[(hops, pulse)])


def spin_row(sites):
    pulses = PULSES["slices"](), PULSES["cosine"](), Parameter("b", 0.3)
    return qcm.Hamiltonian(terms=[*zip(spin_terms(sites), pulses, strict=True)])


@pytest.mark.parametrize(
    ("build", "size", "options"),
    [
        (twisted_chain, 43, {"method": "pade6_4", "dt": 0.3}),
        (twisted_chain, 43, {"method": "pade20_6", "tol": 1e-11}),  # centred on the energy
        (twisted_chain, 515, {"method": "cf4", "dt": 0.1}),
        (lambda n: twisted_chain(n, 400), 515, {"method": "cf4", "dt": 0.5}),
        (spin_row, 5, {"method": "split4", "dt": 0.3}),
        (spin_row, 12, {"method": "split4", "dt": 0.5}),
    ],
)
def test_steps_that_are_undone_without_frames(build, size, options, monkeypatch):
    model, rng = build(size), np.random.default_rng(0)
    state, target = np.linalg.qr(rng.normal(size=(2, model.dim, 2, 2)) @ [1, 1j])[0]

    def infidelity(moved):
        final = qcm.propagate(moved, state, (0, END), **options).final_state
        return 1 - abs(np.vdot(target, final) / 2) ** 2

    for name in ("_in_frames", "reverse_series"):
        monkeypatch.delattr(adjoints, name)
    monkeypatch.delattr(splitting, "retrace")
    slopes = qcm.gradient(model, state, (0, END), qcm.Infidelity(target), **options)[1]
    quotient, predicted, size = along_a_direction(infidelity, model, slopes)
    assert abs(predicted - quotient) < 1e-7 * size


@pytest.mark.parametrize(
    ("model", "pulse", "method"),
    [
        (lambda f: dense(f, more=[np.diag([0, 0, 0, 2e3])]), "slices", "eigenbasis"),
        (lambda f: grid(f, points=100), "cosine", "pade20_6"),
    ],
)
def test_the_methods_that_auto_chooses(model, pulse, method):
    model = model(PULSES[pulse]())
    state = model.eigenstates(2)[1] @ [0.6, 0.8]
    assert qcm.propagate(model, state, (0, END)).stats["method"] == method
    cost, function = objectives("infidelity", model, state[:, None])
    slopes = qcm.gradient(model, state, (0, END), cost)[1]
    quotient, predicted, size = along_a_direction(
        lambda moved: independent_value(moved, state[:, None], function, 2e-4), model, slopes
    )
    assert abs(predicted - quotient) < 1e-6 * size


def test_series_on_a_spectral_grid():
    operators, x, final = MODELS["spectral"]("t")._system.operators, *columns(24, 2, 0).T[:, None]
    weights, (still, driven) = np.array([[2.0, 0.7]]), -1j * operators.stack()
    step, change = linalg.expm_frechet(2 * still + 0.7 * driven, driven)
    back = Cotangent(None, x @ step.T, final, (1,), None, 1e-16, None)
    done = through_series(family_of(operators, 1), weights, 1, back)
    assert done.adjoint == pytest.approx(final @ step.conj(), abs=1e-12)
    assert done.slopes[0, 1] == pytest.approx(np.vdot(final, x @ change.T).real, rel=1e-10)


def test_a_stiff_decay_and_its_layer():
    """The excited level is gone within 1/Γ, so its mean population is 1/ΓT."""
    model = qcm.Lindblad(hamiltonian=[Z], jumps=[(np.eye(2, k=-1), Parameter("g", 100))])
    value, slopes = qcm.gradient(model, UP, (0, END), qcm.Average(np.diag([1, 0])))
    assert (value, slopes["g"]) == pytest.approx((1e-4 / END, -2e-6 / END), rel=1e-6)


def test_a_stiff_loss_under_a_drive():
    check(stiff(PULSES["cosine"]()), "infidelity", step=5e-4, tol=1e-7)


@pytest.mark.parametrize("method", ["auto", "cay3_4"])
@pytest.mark.parametrize(
    ("text", "area"), [("1", None), ("exp(-(t - 1)**2*1e10)", 1e-5 * np.pi**0.5)]
)
def test_at_zero_drive_the_steps_follow_the_adjoint(method, text, area):
    """ψ stands still, and d⟨X⟩/da = 2∫f(t)·sin(ΔE·(T − t))dt."""
    gap, drive = 60, qcm.Expression(f"a*{text}", {"a": Parameter("a", 0)})
    expected = 2 * area * np.sin(gap) if area else 2 * (1 - np.cos(gap * END)) / gap
    terms = [gap / 2 * Z, (X, drive)]
    slopes = qcm.gradient(terms, UP, (0, END), qcm.Expectation(X), method=method)[1]
    assert slopes["a"] == pytest.approx(expected, rel=1e-6)


def test_an_imaginary_drive_that_is_zero():
    drive = Parameter("a", 0)
    terms = [(np.eye(2, k=1), -1j * drive), (np.eye(2, k=-1), 1j * drive)]
    assert qcm.gradient(terms, UP, (END, 0), qcm.Expectation(X))[1]["a"] == pytest.approx(-2 * END)


def test_a_real_flow_that_grows():
    model = qcm.LinearSystem(terms=[(X, Parameter("rate", 1.5))], form=Z)
    slope = qcm.gradient(model, UP, (0, END), qcm.Objective(lambda x: (x[0], UP)))[1]["rate"]
    assert slope == pytest.approx(END * linalg.expm(1.5 * END * X)[0, 1], rel=1e-7)


@pytest.mark.parametrize("case", [control.cnot, control.fock])
def test_the_benchmarks(case):
    slopes, exact = control.gradient_with_qcm(case())(), control.exact_gradient(case())
    assert np.linalg.norm(slopes - exact) < 1e-9 * np.linalg.norm(exact)


@pytest.mark.parametrize("seed", [0, 4, 5, 6, 110])
def test_the_survey(seed):
    outcome = derivatives.trial(seed)
    assert outcome.error < 1 and not outcome.warned


@pytest.mark.parametrize("order", [0, 1, 2])
def test_penalty(order):
    values = np.array([1.0, 3, 2, 7])
    terms, differences = (
        [(X, qcm.Piecewise(JUMPS, Parameter("u", values)))],
        np.diff(np.eye(4), order, 0),
    )
    value, slopes = qcm.gradient(terms, UP, (0, END), sum([3 * qcm.Penalty("u", order)]))
    assert value == pytest.approx(3 * np.mean((differences @ values) ** 2))
    assert slopes["u"] == pytest.approx(6 * differences.T @ differences @ values / (4 - order))


def test_checkpoints_change_nothing(monkeypatch):
    arguments = (
        MODELS["open"](PULSES["cosine"]()),
        np.eye(4)[1],
        (0, END),
        qcm.Infidelity(np.eye(4)[0]),
    )
    expected = qcm.gradient(*arguments, dt=0.02)
    for name, value in {"_CHUNK": 1, "_CHECKPOINTS": 1, "_FEWEST_CHECKPOINTS": 3}.items():
        monkeypatch.setattr(adjoint, name, value)
    assert qcm.gradient(*arguments, dt=0.02)[1] == pytest.approx(expected[1], rel=1e-11)


@pytest.mark.parametrize(
    ("model", "counts"),
    [
        (lambda: grid(PULSES["cosine"](), points=200, accuracy=4), (10, 6000, 24_000)),
        (lambda: twisted_chain(43), (10, 30_000, 240_000)),  # No frames: a full leg sets the peak.
    ],
)
def test_memory_does_not_grow_with_the_steps(model, counts):
    model, peaks = model(), []
    state = np.full(model.dim, model.dim**-0.5)
    for steps in counts:
        tracemalloc.start()
        qcm.gradient(model, state, (0, END), qcm.Infidelity(state), dt=END / steps, method="cay1_2")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


QUBIT = [Z, (X, Parameter("a", 1))]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": [Z]}, "has no parameters"),
        ({"span": (0, 1, 2)}, "two different times"),
        ({"objective": Z}, "objective: expected Infidelity"),
        ({"objective": qcm.Infidelity([1, 0, 0])}, r"target of shape \(2,\), got \(3,\)"),
        ({"objective": qcm.Infidelity([1, 1])}, "orthonormal columns, but column 0 has norm 1.41"),
        ({"objective": qcm.Infidelity([[1, 1], [0, 0]]), "state": np.eye(2)}, "0 and 1 overlap"),
        ({"objective": qcm.Average(np.eye(3))}, r"Average: expected an operator of shape \(2, 2\)"),
        ({"objective": qcm.Penalty("b")}, "unknown parameter 'b'; the model has 'a'"),
        ({"objective": qcm.Penalty("a", 1)}, "need 2 values"),
        ({"objective": qcm.Objective(lambda x: 1.0)}, r"return \(J, g\)"),
        ({"objective": qcm.Objective(lambda x: (1.0, [1]))}, "g of shape"),
        ({"method": "mag4"}, "mag4 has no gradient"),
        (
            {"model": [(X, qcm.Expression("sqrt(a)", {"a": Parameter("a", 0)}))]},
            "no finite derivative",
        ),
        (
            {"model": [(np.eye(2, k=1), Parameter("a", 1)), np.eye(2, k=-1)]},
            "'a' changes.*not Hermitian",
        ),
    ],
)
def test_refusals(changes, message):
    arguments = {"model": QUBIT, "state": UP, "span": (0, 1), "objective": qcm.Expectation(Z)}
    with pytest.raises(ValueError, match=message):
        qcm.gradient(**arguments | changes)


def test_an_operator_must_be_hermitian():
    with pytest.raises(ValueError, match="Hermitian"):
        qcm.Expectation(LOWER)
