"""`period` and `floquet`."""

import numpy as np
import pytest
import qutip
from scipy import linalg

import qcm
import qcm.qutip
from qcm.stepping import flow
from tests.helpers import UP, X, Y, Z, distance, integrate, untraceable

OMEGA = 1.7
T = 2 * np.pi / OMEGA
# In the frame that turns with this field, H is constant.
CIRCULAR = [0.6 * Z, (X, qcm.Cosine(0.4, OMEGA)), (Y, qcm.Cosine(0.4, OMEGA, -np.pi / 2))]
TURNING = (0.6 - OMEGA / 2) * Z + 0.4 * X


def exact(times, state, more=0):
    frame = [linalg.expm(-0.5j * OMEGA * t * Z) for t in times]
    start = frame[0].conj() @ state
    pairs = zip(frame, np.subtract(times, times[0]), strict=True)
    return np.array([r @ linalg.expm(-1j * (TURNING + more) * t) @ start for r, t in pairs])


@pytest.mark.parametrize("state", [UP, np.eye(2)])
@pytest.mark.parametrize(
    "times",
    [np.arange(6) * 2000 * T, [0.3, 0.4, 17, 17, 2e4], np.linspace(50, -9000, 300), [1, 9000.5]],
)
def test_outputs_fall_anywhere(times, state):
    result = qcm.propagate(CIRCULAR, state, times, period=T)
    assert distance(result.states, exact(times, state)) <= result.error_estimate <= 1e-8
    assert result.stats["steps"] < 2000 and result.drift.max() < 1e-13


@pytest.mark.parametrize("rate", [-1e-3, 2e-3])
def test_loss_and_gain(rate):
    more, times = 1j * rate * np.diag([1, 0.2]), [0, 777, 3000]
    model = qcm.Hamiltonian(terms=[*CIRCULAR, more], hermitian=False)
    result = qcm.propagate(model, UP, times, period=T, tol=1e-6)
    assert distance(result.states, exact(times, UP, more)) <= result.error_estimate <= 1e-6


def test_an_open_system():
    model, times = qcm.Lindblad(hamiltonian=CIRCULAR, jumps=[0.1 * np.eye(2, k=1)]), [0, 31, 150]
    result = qcm.propagate(model, UP, times, period=T)
    turning = qcm.Lindblad(hamiltonian=TURNING, jumps=model.jumps).generator(0).toarray()
    for t, rho in zip(times, result.states, strict=True):
        frame = linalg.expm(-0.5j * OMEGA * t * Z)
        expected = frame @ linalg.expm(turning * t)[:, 0].reshape(2, 2).T @ frame.conj()
        assert np.linalg.norm(rho - expected) < 1e-8


def test_too_many_periods_warn():
    with pytest.warns(qcm.AccuracyWarning, match="double precision"):
        qcm.propagate(CIRCULAR, UP, [0, 1e9], period=T)


def test_a_propagator_mixes_short_and_long_moves():
    times, stepper = [0, 1, 500, 501, 1e4, 3, -800], qcm.Propagator(CIRCULAR, UP, period=T)
    states = [stepper.advance(t) for t in times]
    assert distance(states, exact(times, UP)) <= stepper.error_estimate <= 1e-8
    assert stepper.stats["steps"] < 3000


@pytest.mark.parametrize("options", [{}, {"dt": 0.05}])
def test_it_resumes(options, tmp_path, monkeypatch):
    monkeypatch.setattr(flow, "_FRAME_ENTRIES", 8)
    times, seen = np.linspace(0, 900, 14), []

    def stopping(t, state):
        seen.append(t)
        if len(seen) == 7:
            raise KeyboardInterrupt
        return t

    arguments, options = (
        (CIRCULAR, UP, times),
        {"period": T, "observables": {"t": stopping}, **options},
    )
    with pytest.raises(KeyboardInterrupt):
        qcm.propagate(*arguments, archive=tmp_path / "a.h5", **options)
    assert 1 < len(qcm.load(tmp_path / "a.h5").times) < len(times)
    resumed = qcm.resume(tmp_path / "a.h5", observables={"t": stopping})
    assert (resumed.states == qcm.propagate(*arguments, **options).states).all()


def test_sweeps_gradients_and_the_bridge():
    model, end = [*CIRCULAR, (Z, qcm.Parameter("d", 0))], 100.0
    swept = qcm.sweep(model, UP, [0, end], {"d": [0, 0.1]}, period=T).final_states
    assert swept[1] == pytest.approx(exact([0, end], UP, 0.1 * Z)[1], abs=1e-8)
    slope = qcm.gradient(model, UP, (0, end), qcm.Infidelity(UP), period=T)[1]["d"]
    low, high = (abs(exact([0, end], UP, d * Z)[1, 0]) ** 2 for d in (-1e-6, 1e-6))
    assert slope == pytest.approx((low - high) / 2e-6, rel=1e-6)
    h = [
        0.6 * qutip.sigmaz(),
        [qutip.sigmax(), "0.4*cos(1.7*t)"],
        [qutip.sigmay(), "0.4*sin(1.7*t)"],
    ]
    final = qcm.qutip.sesolve(h, qutip.basis(2, 0), [0, end], options={"period": T}).final_state
    assert final.full().ravel() == pytest.approx(swept[0], abs=2e-8)


@pytest.mark.parametrize(
    ("term", "period"),
    [
        (0 * X, T / 2),
        (0 * X, 3.696),
        ((Z, qcm.Gaussian(1e-3, 700, 1e-6)), T),
        ((Z, qcm.Gaussian(1e-3, 1, 1e-6)), T),
        ((Z, "1e-3*(600 < t < 600.0001)"), T),
        ((Z, lambda t: 1e-9 * t), T),
        (lambda t: np.cos(t) * Z, T),
    ],
)
def test_a_wrong_period_is_refused(term, period):
    with pytest.raises(ValueError, match="period: H does not repeat"):
        qcm.propagate([*CIRCULAR, term], UP, [0, 1000], period=period)


@pytest.mark.parametrize(
    ("width", "options"),
    [
        (1e-6, {"breakpoints": [900, 900 + 1e-6]}),
        (5e-3, {"max_step": 5e-3}),
        (3e-3, {"resolution": 2e-3}),
    ],
)
def test_a_declared_pulse_breaks_the_period(width, options):
    model = [*CIRCULAR, (Z, untraceable(lambda t: 1.0 * (t > 900) * (t < 900 + width)))]
    stepper = qcm.Propagator(model, UP, period=T, **options)
    stepper.advance(100)
    with pytest.raises(ValueError, match="does not repeat"):
        stepper.advance(1000)


def test_many_outputs_can_outweigh_many_periods():
    model = [(np.kron(np.eye(10), m), f) for m, f in [(Z, 0.6), *CIRCULAR[1:]]]
    few, many = (
        qcm.propagate(model, np.eye(20)[0], np.linspace(0, 300, n), period=T, dt=0.1).stats["steps"]
        for n in (2, 301)
    )
    assert few < 100 and many == 3000


def test_floquet_against_the_turning_frame():
    found = qcm.floquet(CIRCULAR, T, t0=0.3)
    folded = (np.linalg.eigvalsh(TURNING) + OMEGA) % OMEGA - OMEGA / 2
    assert found.quasienergies == pytest.approx(np.sort(folded), abs=1e-8)
    assert found.propagator == pytest.approx(exact([0.3, 0.3 + T], np.eye(2))[1], abs=1e-8)
    phases = np.exp(-1j * T * found.quasienergies)
    assert found.propagator @ found.modes == pytest.approx(found.modes * phases, abs=1e-13)
    assert 0 < found.error_estimate <= 1e-8


def test_degenerate_modes_are_orthonormal():
    turn = linalg.expm(1j * np.kron(X + Y, np.eye(3, k=1) + np.eye(3, k=-1)))
    terms = [
        (turn @ np.kron(np.eye(3), m) @ turn.conj().T, f) for m, f in [(Z, 0.6), *CIRCULAR[1:]]
    ]
    found = qcm.floquet(terms, T)
    assert np.ptp(found.quasienergies[:3]) < 1e-8
    assert found.modes.conj().T @ found.modes == pytest.approx(np.eye(6), abs=1e-14)


def test_one_period_of_a_table_and_walls():
    kicked = [(Z, qcm.Piecewise([0, 1, 2], [1, 0])), (X, qcm.Piecewise([0, 1, 2], [0, 0.5]))]
    angle = np.arccos(np.cos(1) * np.cos(0.5))
    assert qcm.floquet(kicked, 2).quasienergies == pytest.approx([-angle / 2, angle / 2])
    box = qcm.Schrodinger1D(x_min=0, x_max=9, points=10, hbar=2, potential=[np.inf, *[0] * 9])
    found = qcm.floquet(box, 0.1)
    assert found.quasienergies == pytest.approx(box.eigenstates(9)[0]) and not found.modes[0].any()


@pytest.mark.parametrize(
    ("model", "period", "message"),
    [
        (CIRCULAR, 1.0, "does not repeat"),
        ([*CIRCULAR, (Z, qcm.Piecewise([0, 0.5], [1]))], 1.0, "does not repeat"),
        (CIRCULAR, -T, "period: expected a positive"),
        (qcm.Lindblad(hamiltonian=CIRCULAR), T, "needs a Hermitian H"),
    ],
)
def test_floquet_refuses(model, period, message):
    with pytest.raises(ValueError, match=message):
        qcm.floquet(model, period)


def test_an_oscillator_in_unequal_units_gives_no_false_alarm():
    """The norm of its propagator is the frequency, though nothing grows."""
    still, spring = np.array([[0, 1], [-9e4, -1]]), np.array([[0, 0], [-1e3, 0]])
    model, times = qcm.LinearSystem(terms=[still, (spring, "cos(100*pi*t)")]), [0, 0.811]
    result = qcm.propagate(model, [1, 0], times, period=0.02, tol=1e-7)
    assert distance(result.states, integrate(model.generator, [1, 0], times)) < 1e-7


@pytest.mark.parametrize("wrap", [untraceable, lambda f: f])
def test_a_stepper_sees_that_a_function_has_changed(wrap):
    drive = {"amplitude": 0.4}
    along_x = wrap(lambda t: drive["amplitude"] * np.cos(OMEGA * t))
    stepper = qcm.Propagator([0.6 * Z, (X, along_x)], UP, period=T)
    middle, drive["amplitude"] = stepper.advance(20.2 * T), 0.8
    true = integrate(
        lambda t: -1j * (0.6 * Z + 0.8 * np.cos(OMEGA * t) * X), middle, [20.2 * T, 40.5 * T]
    )
    assert distance([stepper.advance(40.5 * T)], true[1:]) < 1e-8
