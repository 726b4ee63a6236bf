"""Trajectories against exact laws, with fixed seeds."""

import numpy as np
import pytest
from scipy import linalg, sparse, stats

import qcm
from qcm.jumps.streams import keys_of, uniform

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
LOWER, EXCITED = np.array([[0, 1], [0, 0]]), np.diag([0, 1])
BOTH_MOVERS = pytest.mark.parametrize("method", ["auto", "cf6"])


def driven_cavity(levels=6):
    """A complex drive, a Python function, and a rate that varies with a complex amplitude."""
    a = np.diag(np.sqrt(np.arange(1, levels)), 1)
    drive = qcm.Expression("0.8*exp(1j*t)")
    terms = [0.3 * a.T @ a.T @ a @ a, (a, drive), (a.T, "0.8*exp(-1j*t)"), (a.T @ a, np.cos)]
    jumps = [0.7 * a, (a.T @ a, "0.4*sin(t)*exp(2j*t)")]
    return qcm.Lindblad(hamiltonian=terms, jumps=jumps), {"n": a.T @ a, "a": a}


def first_jumps(runs):
    return np.array([record.times[0] if len(record.times) else np.inf for record in runs.jumps])


def first_numbers(runs):
    return uniform(keys_of(runs.seed, 0, runs.count), 1)


def assert_follows_the_master_equation(model, state, times, observables, count, **options):
    runs = qcm.trajectories(model, state, times, count, 5, observables=observables, **options)
    exact = qcm.propagate(model, state, times, observables=observables, tol=1e-6)
    for name, mean in runs.expect.items():
        assert (abs(mean - exact.expect[name]) < 4 * runs.standard_error[name] + 1e-5).all()
        assert runs.standard_error[name][-1] < 0.15 * abs(mean).max()
    return runs


def test_the_streams_are_uniform_independent_and_fixed_for_good():
    keys = keys_of(3, 0, 4000)
    numbers = np.array([uniform(keys, n) for n in range(6)])
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 0.01
    assert abs(np.corrcoef([*numbers[:, 1:], numbers[0, :-1]]) - np.eye(7)).max() < 0.06
    assert np.array_equal(keys_of(3, 1000, 5), keys[1000:1005])
    assert uniform(np.zeros(1, np.uint64), 0) == ((0xE220A8397B1DCDAF >> 12) + 0.5) / 2**52


@BOTH_MOVERS
def test_a_jump_comes_where_the_norm_meets_its_number(method):
    """The rate is t², so the chance of no jump is exp(−t³/3)."""
    model = qcm.Lindblad(hamiltonian=[Z], jumps=[(LOWER, "t")])
    runs = qcm.trajectories(model, [0, 1], [0, 1, 4], 25, 1, method=method)
    assert first_jumps(runs) == pytest.approx(np.cbrt(-3 * np.log(first_numbers(runs))), abs=1e-7)


def test_waiting_times_and_branching():
    jumps = [np.sqrt(rate) * np.outer(np.eye(3)[k], [0, 0, 1]) for k, rate in enumerate([0.5, 1.5])]
    model = qcm.Lindblad(hamiltonian=[np.diag([0, 1, 3])], jumps=jumps)
    runs = qcm.trajectories(model, [0, 0, 1], [0, 20], 4000, 2, keep=True)
    assert stats.kstest(first_jumps(runs), "expon", args=(0, 1 / 2)).pvalue > 0.01
    channels = np.concatenate([record.channels for record in runs.jumps])
    assert len(channels) == 4000 and stats.binomtest(channels.sum(), 4000, 0.75).pvalue > 0.01
    assert abs(runs.final_states) == pytest.approx(np.eye(3)[channels])


def test_antibunching_over_ten_thousand_jumps_in_one_trajectory():
    """After each photon the atom starts afresh, so the waits are independent and follow one law."""
    model = qcm.Lindblad(hamiltonian=[X], jumps=[LOWER])
    runs = qcm.trajectories(model, [1, 0], [0, 24000], 1, 3)
    waits = np.diff(runs.jumps[0].times)
    rates, modes = np.linalg.eig(-1j * X - EXCITED / 2)

    def law(t):
        kets = (np.exp(np.outer(t, rates)) * np.linalg.inv(modes)[:, 0]) @ modes.T
        return 1 - np.linalg.norm(kets, axis=1) ** 2

    assert len(waits) > 10**4 and stats.kstest(waits, law).pvalue > 0.01
    assert (
        np.mean(waits < 0.2) < 0.05 * 0.2 / waits.mean()
    )  # Random photons would give 20 times it.
    assert runs.error_estimate < 1e-6


def test_the_mean_is_the_master_equations():
    model, observables = driven_cavity()
    runs = assert_follows_the_master_equation(
        model, np.eye(6)[2], np.linspace(0, 4, 9), observables, 3000, keep=True
    )
    for name, each in runs.each.items():
        assert runs.expect[name] == pytest.approx(each.mean(axis=0))
        assert runs.standard_error[name] == pytest.approx(each.std(axis=0, ddof=1) / 3000**0.5)


def test_a_density_matrix_is_sampled_and_its_trace_is_kept():
    model = qcm.Lindblad(hamiltonian=[X], jumps=[0.5 * LOWER])
    rho = np.array([[0.5, 0.3j], [-0.3j, 1.5]])
    assert_follows_the_master_equation(model, rho, [0, 1, 1, 2], {"z": Z, "1": np.eye(2)}, 3000)


def test_loss_in_h_ends_trajectories():
    lossy = qcm.Hamiltonian(terms=[X - 0.2j * EXCITED], hermitian=False)
    model = qcm.Lindblad(hamiltonian=lossy, jumps=[LOWER])
    runs = assert_follows_the_master_equation(
        model, [1, 0], [0, 2, 4], {"trace": np.eye(2), "e": EXCITED}, 2000
    )
    lost = [record for record in runs.jumps if -1 in record.channels]
    assert len(lost) == round(2000 * (1 - runs.expect["trace"][-1]))
    assert all(record.channels[-1] == -1 for record in lost)


@BOTH_MOVERS
def test_tol_bounds_the_bias(method):
    """With the same seed, the sampling error drops out of the difference."""
    (model, _), count = driven_cavity(), 200 if method == "auto" else 6
    problem = model, np.eye(6)[2], np.linspace(0, 4, 5), count, 4
    fine = qcm.trajectories(*problem, keep=True, tol=1e-10)
    for tol in (1e-3, 1e-6):
        runs = qcm.trajectories(*problem, keep=True, tol=tol, method=method)
        ours, true = (
            each.final_states.T @ each.final_states.conj() / count for each in (runs, fine)
        )
        assert np.linalg.norm(ours - true, "nuc") < tol and runs.error_estimate < tol
        assert abs(runs.final_states - fine.final_states).max() < 10 * tol


def test_each_trajectory_is_exact_for_its_own_jumps():
    """A jump leads to a fast pair of levels, which the path without jumps never meets."""
    h = linalg.block_diag(0.1 * X, 300 * X + 40 * Z)
    jumps = [np.outer(np.eye(4)[2], np.eye(4)[0]), np.outer(np.eye(4)[1], np.eye(4)[3])]
    model, g = qcm.Lindblad(hamiltonian=[h], jumps=jumps), -1j * h - np.diag([0.5, 0, 0, 0.5])
    for method in ("auto", "cf6"):
        runs = qcm.trajectories(model, np.eye(4)[0], [0, 3], 10, 6, keep=True, method=method)
        assert runs.stats["jumps"] > 10
        for (times, channels), final in zip(runs.jumps, runs.final_states, strict=True):
            ket = np.eye(4)[0]
            for wait, jump in zip(np.diff([0, *times, 3]), [*channels, None], strict=True):
                ket = linalg.expm(g * wait) @ ket
                ket = ket if jump is None else jumps[jump] @ ket
            assert final == pytest.approx(ket / np.linalg.norm(ket), abs=1e-6)


@BOTH_MOVERS
def test_a_dark_state_and_a_rate_that_is_zero_for_a_while(method):
    model = qcm.Lindblad(hamiltonian=[Z], jumps=[(LOWER, qcm.Piecewise([0, 5, 6, 9], [0, 1, 0]))])
    assert qcm.trajectories(model, [1, 0], [0, 9], 20, 1, method=method).stats["jumps"] == 0
    runs = qcm.trajectories(model, [0, 1], [0, 9], 20, 1, method=method)
    waits = -np.log(first_numbers(runs))
    assert first_jumps(runs) == pytest.approx(np.where(waits < 1, 5 + waits, np.inf), abs=1e-7)


def test_a_narrow_pulse_and_a_function_h():
    pulse = qcm.Gaussian(amplitude=np.pi / 2 / (1e-4 * np.sqrt(2 * np.pi)), center=3, width=1e-4)
    for h in ([(X, pulse)], [lambda t: Z + float(2.9 < t < 3) * 5 * np.pi * X]):
        model = qcm.Lindblad(hamiltonian=h, jumps=[LOWER])
        assert_follows_the_master_equation(model, [1, 0], [0, 2, 3.5, 4], {"e": EXCITED}, 1000)


@pytest.mark.parametrize(("accuracy", "points"), [("spectral", 64), (2, 3000)])
def test_a_particle_whose_position_is_watched(accuracy, points):
    """Both grids go to the general drivers: one is spectral, and the other stiff."""
    grid = qcm.Schrodinger1D(
        x_min=-9, x_max=9, points=points, potential="x**2/2", accuracy=accuracy
    )
    model = qcm.Lindblad(hamiltonian=grid, jumps=[sparse.diags_array(grid.x)])
    problem = model, grid.gaussian(center=2, width=0.7), [0, 0.5, 1], 2, 1
    runs = qcm.trajectories(*problem, observables={"x": sparse.diags_array(grid.x)}, keep=True)
    assert runs.stats["method"] == "auto" and runs.stats["jumps"] > 0
    lossy = [grid.matrix(0) - 0.5j * sparse.diags_array(grid.x**2)]
    lossy = qcm.Hamiltonian(terms=lossy, hermitian=False)
    keys = keys_of(1, 0, 2)
    for k, (record, final) in enumerate(zip(runs.jumps, runs.final_states, strict=True)):
        ket, t = problem[1], 0
        for n, end in enumerate(record.times):
            ket = qcm.propagate(lossy, ket, [t, end]).final_state
            assert np.vdot(ket, ket).real == pytest.approx(uniform(keys, 2 * n + 1)[k], abs=1e-6)
            ket, t = grid.x * ket / np.linalg.norm(grid.x * ket), end
        ket = qcm.propagate(lossy, ket, [t, 1]).final_state
        assert np.linalg.norm(final - ket / np.linalg.norm(ket)) < 1e-6


def test_sixteen_spins():
    def on(k, matrix):
        left, right = sparse.eye_array(2**k), sparse.eye_array(2 ** (15 - k))
        return sparse.kron(sparse.kron(left, matrix, "csr"), right, "csr")

    number = sum(on(k, EXCITED) for k in range(16))
    terms = [(number, qcm.Parameter("field", 0.1))]
    model = qcm.Lindblad(hamiltonian=terms, jumps=[on(k, LOWER) for k in range(16)])
    model, up = model.with_parameters(field=0.2), np.eye(1, 2**16, 2**16 - 1)[0]
    runs = qcm.trajectories(model, up, [0, 0.1], 2, 1, observables={"n": number})
    assert runs.expect["n"][-1] == pytest.approx(16 - runs.stats["jumps"] / 2) != 16
    with pytest.raises(ValueError, match=r"density matrix of 65536 levels.*qcm.trajectories"):
        qcm.propagate(model, up, [0, 1])


@pytest.mark.parametrize("coupling", [0, 3e3])
def test_a_very_fast_decay_of_a_nearly_empty_level(coupling):
    """Level 2 decays at 10⁸, so level 0 leaks through it to level 1 at 4·coupling²/10⁸."""
    ket = np.eye(3)
    h = coupling * (np.outer(ket[0], ket[2]) + np.outer(ket[2], ket[0]))
    jumps = [0.5 * np.outer(ket[1], ket[0]), 1e4 * np.outer(ket[1], ket[2])]
    model, observed = qcm.Lindblad(hamiltonian=[h], jumps=jumps), {"left": np.diag(ket[0])}
    runs = qcm.trajectories(model, ket[0], [0, 2], 100, seed=1, observables=observed, tol=1e-4)
    left = np.exp(-2 * (0.25 + 4e-8 * coupling**2))
    assert abs(runs.expect["left"][-1] - left) < 3 * runs.standard_error["left"][-1]
    assert runs.stats["steps"] < 1e5
