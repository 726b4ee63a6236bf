import numpy as np
import pytest
import qutip

import qcm.qutip
from benchmarks.families import untraceable
from qcm.qutip import mcsolve
from tests.qutip.own_tests import assert_qutips_tests_pass

A, TIMES = qutip.destroy(4), np.linspace(0, 2, 5)
N, H, KET = A.dag() * A, 0.3 * A.dag() ** 2 * A**2 + 0.5 * (A + A.dag()), qutip.basis(4, 2)
MIXED = 0.3 * qutip.fock_dm(4, 0) + 0.7 * qutip.coherent_dm(4, 1j)


def assert_near(result, exact):
    error = result.std_expect[0] / result.num_trajectories**0.5
    assert (abs(result.average_expect[0] - exact.expect[0]) < 4 * error + 1e-5).all()


@pytest.mark.parametrize("improved", [False, True])
@pytest.mark.parametrize("state", [KET, MIXED], ids=["ket", "mixed"])
def test_means_states_and_photocurrent(state, improved):
    problem = [H, [N, "cos(w*t)"]], state, TIMES, [0.5 * A, [N, "0.2*t"]]
    given = {"e_ops": [N, A, lambda t, ket: qutip.expect(N, ket)], "args": {"w": 2}}
    options = {"improved_sampling": improved, "store_states": True}
    result = mcsolve(*problem, **given, ntraj=600, seeds=1, options=options)
    assert_near(result, qcm.qutip.mesolve(*problem, **given))
    assert result.expect[2] == pytest.approx(result.expect[0])
    assert qutip.expect(A, result.states) == pytest.approx(result.expect[1])
    assert result.states[0] == (state if state.isoper else state.proj())
    assert result.average_final_state == result.states[-1]
    photons = np.sum(result.photocurrent[0] * np.diff(TIMES))
    assert photons == pytest.approx(0.25 * np.trapezoid(result.expect[0], TIMES), rel=0.15)
    if improved and state.isket:
        assert all(len(times) for times in result.col_times)


def test_seeds_repeat_the_runs():
    given = {"e_ops": {"n": N}, "options": {"keep_runs_results": True, "store_final_state": True}}
    first = mcsolve(H, KET, TIMES, A, ntraj=9, **given)
    again = mcsolve(H, KET, TIMES, A, ntraj=4, seeds=first.seeds[5:], **given)
    assert again.runs_expect[0] == pytest.approx(first.runs_expect[0][5:], abs=1e-9)
    assert again.col_which == first.col_which[5:]
    assert qutip.expect(N, again.runs_final_states) == pytest.approx(again.runs_expect[0][:, -1])


def test_it_stops_at_a_tolerance_or_in_time():
    options = {"store_final_state": True}
    result = mcsolve(
        H, KET, TIMES, A, e_ops=N, ntraj=10**9, seeds=2, target_tol=0.03, options=options
    )
    assert result.stats["end_condition"] == "target tolerance reached"
    assert 0.027 < result.std_expect[0].max() / result.num_trajectories**0.5 <= 0.03
    assert qutip.expect(N, result.final_state) == pytest.approx(result.expect[0][-1])
    result = mcsolve(H, KET, TIMES, A, e_ops=N, ntraj=10**9, timeout=0)
    assert (result.stats["end_condition"], result.num_trajectories) == ("timeout", 1)


def test_a_liouvillian_has_jumps_that_are_not_recorded():
    hidden = [0.4 * A.dag() + 0.2j * N, 0.3 * A**2]
    parts = [qutip.liouvillian(H, hidden), [qutip.lindblad_dissipator(A + 1), "0.2*t"]]
    problem = [*parts, [qutip.liouvillian(1j * (A - A.dag())), "sin(t)"]], KET, TIMES, [0.5 * A]
    result = mcsolve(*problem, e_ops=[A], ntraj=2000, seeds=3)
    assert_near(result, qcm.qutip.mesolve(*problem, e_ops=[A]))
    assert set(np.concatenate(result.col_which)) == {0}


@pytest.mark.parametrize(
    ("h", "c_op", "message"),
    [
        (-qutip.lindblad_dissipator(A), A, "negative rate"),
        ([[qutip.lindblad_dissipator(A), "1 - t"]], A, "cannot be negative"),
        (qutip.spre(N), A, "not in Lindblad's form"),
        (H + 0.1j * N, A, "gain"),
        (H, qutip.lindblad_dissipator(A), "superoperator"),
        (H, untraceable(lambda t: A + t * N), "not one fixed operator"),
    ],
)
def test_what_kets_cannot_do_is_refused(h, c_op, message):
    with pytest.raises(ValueError, match=message):
        mcsolve(h, KET, TIMES, [c_op], ntraj=2)


def test_qutips_own_tests(tmp_path):
    """Those that take a moment. `through_qcm` says how to run them all."""
    chosen = "_outputs or target_tol or timeout or bad_seed or unnormalized"
    assert_qutips_tests_pass("test_mcsolve.py", chosen, tmp_path)
