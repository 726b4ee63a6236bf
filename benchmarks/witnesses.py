"""Problems that need one rule of step control each, for the rules that the survey seldom needs.

The witness of a guard is within `tol` with the guard, and silently misses `tol` without it. The
witness of a tuning rule costs at least twice the work without the rule. `WITNESSES` lists them by
the names in `ablation.VARIANTS`. The defaults lie well inside the range in which that holds.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import pi
from scipy import linalg, special

import qcm
from benchmarks.survey import Outcome

X = np.array([[0.0, 1], [1, 0]])
EXCITED = np.diag([0.0, 1])

# A pair of levels beside a third. Steps treat two levels alone in closed form, and centre them
# between their energies, so that neither of the two would count as far from the state.
X_OF_THREE = np.pad(X, (0, 1))
SECOND, THIRD = np.diag([0.0, 1, 0]), np.diag([0.0, 0, 1])


class Witness(NamedTuple):
    """A problem and its exact final state. It runs like a trial of the survey."""

    model: Any
    state: Any
    times: Any
    exact: Any
    tol: float
    method: str = "auto"

    def run(self) -> Outcome:
        started = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = qcm.propagate(
                self.model, self.state, self.times, tol=self.tol, method=self.method
            )
        return Outcome(
            seed=0,
            family="witness",
            method=self.method,
            stepped=False,
            tol=self.tol,
            error=float(linalg.norm(result.final_state - self.exact) / linalg.norm(self.state)),
            estimate=result.error_estimate,
            doubt=0.0,
            warned=any(issubclass(w.category, qcm.AccuracyWarning) for w in caught),
            seconds=time.process_time() - started,
        )


def _ramped_coupling(turns: int, admixture: float, tol: float, method: str) -> Witness:
    """A coupling to a far level is ramped up from zero, and the state follows it adiabatically.

    The far level's phase makes a whole number of `turns` between two outputs, which are so close
    that they set the step. The state ends with the amplitude `admixture` in that level.
    """
    intervals = 2000
    energy = 2 * pi * turns * intervals
    terms = [energy * EXCITED, (admixture * energy * X, "t")]
    exact = np.array([1, -admixture]) * np.exp(1j * admixture**2 * energy / 3)
    return Witness(terms, [1, 0], np.linspace(0, 1, intervals + 1), exact, tol, method)


def level_seen_alike(turns: int = 36, admixture: float = 2.5e-8) -> Witness:
    """A far level that the fine and the coarse run get wrong by nearly the same amount.

    When the level makes whole turns in a step, the errors of all steps add in phase. At 36 turns,
    the error of cf6 in steps h happens to be within a twentieth of its error in steps 2h.
    """
    return _ramped_coupling(turns, admixture, 1e-8, "cf6")


def level_that_stands_still(turns: int = 4, admixture: float = 1e-6) -> Witness:
    """A far level that makes whole turns in each of the two exponentials of cf4.

    Every exponential is then the identity on that level, as under a stroboscope. Both runs leave
    the level empty, and they agree exactly.
    """
    return _ramped_coupling(turns, admixture, 1e-7, "cf4")


def sudden_crossing(rate: float = 3e5, start: float = -0.25, amplitude: float = 3e-3) -> Witness:
    """A Landau–Zener sweep through resonance at t = 0, after a long wait in the dark.

    The steps grow during the wait, until two of them cover the sweep. The transition takes the time
    1/√rate, so both runs see only the small admixtures far from resonance. The exact amplitude is a
    Fresnel integral, to first order in the coupling.
    """
    coupling, ends = amplitude * np.sqrt(rate / (2 * pi)), np.array([start, start + 1])
    sine, cosine = special.fresnel(ends * np.sqrt(rate / pi))
    integral = np.diff(cosine + 1j * sine).item() * np.sqrt(pi / rate)
    exact = [1, -1j * coupling * integral * np.exp(-0.5j * rate * ends[1] ** 2)]
    terms = [(coupling * X, f"t > {start}"), (rate * EXCITED, f"t*(t > {start})")]
    return Witness(terms, [1, 0], [-400, ends[1]], exact, 1e-3, "cf6")


def light_shift(energy: float = 2e7, periods: int = 1000, phase: float = 1.0) -> Witness:
    """A far level stays empty, but its AC Stark shift adds up to `phase` over many periods.

    Steps that do not resolve the level get the shift right to second order only, so halving them
    gains a factor of 4 where Richardson's estimate expects 64.
    """
    span = 2 * pi * periods
    coupling = np.sqrt(2 * phase * energy / span)
    terms = [energy * SECOND + THIRD, (coupling * X_OF_THREE, "sin(t)")]
    return Witness(terms, [1, 0, 0], [0, span], [np.exp(1j * phase), 0, 0], 1e-4)


def multiphoton_resonance(photons: int = 150, periods: int = 300, depth: float = 1.0) -> Witness:
    """A modulation brings a far level down to the ground state once in every period.

    Each approach transfers far less than `tol`, but all of them add in phase. The adiabatic theorem
    would bound the transfer by one small admixture, and does not hold because the gap closes. The
    exact amplitude is that of the resonant sideband, to first order in the coupling.
    """
    span, amplitude = 2 * pi * periods, 1e-3
    coupling = amplitude / (span * special.jv(photons, depth * photons))
    still = photons * SECOND + THIRD + coupling * X_OF_THREE
    terms = [still, (depth * photons * SECOND, qcm.Cosine(-1, 1))]
    return Witness(terms, [1, 0, 0], [0, span], [1, -1j * amplitude, 0], 2e-4, "pade20_6")


def thin_foil(arrival: float = 0.14, amplitude: float = 5e-4) -> Witness:
    """A faint, fast packet is focused on a thin foil, while most of the state rests far away.

    A splitting is exact in free flight, so its steps may be very long. The packet then passes the
    foil between two stages of both runs, and misses the phase that the foil gives it. That phase
    is known from the eikonal approximation. `arrival` is the part of the run before the passage.
    """
    points, spacing, momentum, width, area = 4096, 0.3, 6.0, 0.7, 1.5
    length = points * spacing
    model = qcm.Schrodinger1D(
        x_min=-length / 2,
        x_max=length / 2,
        points=points,
        accuracy="spectral",
        boundary="periodic",
        potential=lambda x: area * np.exp(-((x / width) ** 2) / 2) / (width * np.sqrt(2 * pi)),
    )
    k = 2 * pi * np.fft.fftfreq(points, spacing)
    resting = np.exp(-((20 * k) ** 2))  # It is centred on the edge of the ring.
    fast = np.exp(-((k - momentum) ** 2) - 1j * k * model.x[0])
    fast *= amplitude * linalg.norm(resting) / linalg.norm(fast)
    passed = fast * np.exp(-1j * area / np.maximum(k, 0.5))  # The packet has nothing at lower k.
    times = 0.6 * length / momentum * np.array([-arrival, 1 - arrival])
    flights = np.exp(-0.5j * np.outer(times, k**2))
    state, exact = np.fft.ifft(flights * [resting + fast, resting + passed])
    return Witness(model, state, times, exact, 2.5e-5, "split4")


def seeded_laser(modes: int = 80, gain: float = 22.0, final: float = 0.05) -> Witness:
    """One mode grows by exp(gain) from a tiny seed, beside many passive modes that hold the state.

    Their dense coupling makes steps dear, so the first ones are long. A rational step with
    h·γ ≫ 1 hardly amplifies, and the seed then stays too small to be seen in either run.
    """
    h = linalg.block_diag(np.full((modes, modes), 1 / modes), 1j * gain)
    bright = np.full(modes, modes**-0.5)
    state, exact = np.append(bright, final * np.exp(-gain)), np.append(bright * np.exp(-1j), final)
    return Witness(
        qcm.Hamiltonian(terms=[h], hermitian=False), state, [0, 1], exact, 1e-3, "pade4_4"
    )


def _beside_a_driven_pair(energy: complex, tol: float, method: str) -> Witness:
    """Part of the state is in a level of this energy, and the rest makes Rabi oscillations."""
    terms = [X_OF_THREE + energy * THIRD, (X_OF_THREE, "cos(t)")]
    model = qcm.Hamiltonian(terms=terms, hermitian=not energy.imag)
    angle = 1 + np.sin(1)
    exact = [0.6 * np.cos(angle), -0.6j * np.sin(angle), 0.8 * np.exp(-1j * energy)]
    return Witness(model, [0.6, 0, 0.8], [0, 1], exact, tol, method)


def filled_far_level(energy: float = 1e7) -> Witness:
    """A superposition across a wide gap.

    Moved together, the two pieces need steps that follow the gap. Each alone takes long ones.
    """
    return _beside_a_driven_pair(energy, 1e-6, "auto")


def short_lived_level(rate: float = 1e8, quality: float = 10.0) -> Witness:
    """A detuned level rings and decays at the very start, under a method of low order.

    The transient takes almost no time, and no coefficient announces it. A share of the tolerance
    by time or by panels would ask for it to be followed to rounding.
    """
    return _beside_a_driven_pair(rate * (quality - 1j), 1e-3, "cay1_2")


def short_strong_pulse(area: float = 1500.0, width: float = 3e-5) -> Witness:
    """A pulse makes many Rabi cycles in a tiny part of the run, under a method of low order.

    All of the error is made in the pulse, which a share by time would give almost nothing.
    """
    pulse = qcm.Gaussian(area / (width * np.sqrt(2 * pi)), 0.5, width)
    exact = [np.cos(area), -1j * np.sin(area)]
    return Witness([(X, pulse)], [1, 0], [0, 1], exact, 1e-3, "cay1_2")


def _lossy_cavity(levels: int, photons: int, jump: Any, final_rate: float) -> Witness:
    """A driven cavity that starts with so many photons, and whose loss ends up very fast.

    The field then follows the drive at once, in a coherent state of amplitude −2i·drive/rate.
    """
    a, fock = np.diag(np.sqrt(np.arange(1.0, levels)), 1), np.eye(levels)
    model = qcm.Lindblad(hamiltonian=[a.T @ a, (a + a.T, "cos(t)")], jumps=[(a, jump)])
    ket = fock[0] - 2j * np.cos(1) / final_rate * fock[1]
    return Witness(model, np.diag(fock[photons]), [0, 1], np.outer(ket, ket.conj()), 1e-6)


def bad_cavity(rate: float = 7e3, levels: int = 8) -> Witness:
    """A cavity whose loss is far faster than its drive.

    Stability holds explicit steps short, so their errors never show how long an implicit step
    could be. The implicit method has to be given a try.
    """
    return _lossy_cavity(levels, 0, np.sqrt(rate), rate)


def quenched_emitter(rate: float = 1e6, coupling: float = 3.0) -> Witness:
    """Two excited levels exchange their population while one of them decays, and then all is calm.

    The implicit method's first try falls in the transient, and fails. Without another, explicit
    steps would cross all the rest of the run at their limit of stability.
    """
    level = np.eye(3)
    exchange = coupling * rate * np.pad(X, (1, 0))
    terms = [exchange, (np.diag([1.0, -1, 0]), "cos(t)")]
    model = qcm.Lindblad(hamiltonian=terms, jumps=[np.sqrt(rate) * np.outer(level[0], level[2])])
    return Witness(model, THIRD, [0, 1], np.diag(level[0]), 1e-8)


def rising_loss(rate: float = 6e4, levels: int = 8) -> Witness:
    """A cavity whose loss rises from zero as t⁴.

    Explicit steps that are stable where a window starts are unstable where it ends. That can be
    seen from the coefficients, before the window is taken and lost.
    """
    return _lossy_cavity(levels, 3, f"{np.sqrt(rate)}*t**2", rate)


WITNESSES: dict[str, Callable[[], Witness]] = {
    "the margin for coincidence": level_seen_alike,
    "the limit against aliasing": level_that_stands_still,
    "the factor for crossings": sudden_crossing,
    "order reduction": light_shift,
    "the check on the gap": multiphoton_resonance,
    "the limit on a splitting's passage": thin_foil,
    "gain in unresolved levels": seeded_laser,
    "moving far levels on their own": filled_far_level,
    "the reserve": short_lived_level,
    "sharing by panels": short_strong_pulse,
    "a turn for damping": bad_cavity,
    "further turns for it": quenched_emitter,
    "planning an unstable window again": rising_loss,
}
