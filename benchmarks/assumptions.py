"""Random problems, each family aimed at one assumption of docs/error-model.md."""

from functools import partial
from typing import Any

import numpy as np
from numpy import pi
from numpy.random import Generator
from scipy import fft, linalg

import qcm
from benchmarks.families import Problem, log_uniform, matrices, one, wave

X = np.array([[0.0, 1], [1, 0]])

# Drives of period 2, as (expression, function, the lowest derivative that jumps, odd harmonics).
WAVEFORMS = [
    ("sign(sin(pi*t))", lambda t: np.sign(np.sin(pi * t)), 0, True),
    ("t%2 - 1", lambda t: t % 2 - 1, 0, False),
    ("cos(pi*floor(2*t)/2 + 1)", lambda t: np.cos(pi * np.floor(2 * t) / 2 + 1), 0, True),
    ("abs(sin(pi*t/2))", lambda t: np.abs(np.sin(pi * t / 2)), 1, False),
    ("abs(t%2 - 1) - 0.5", lambda t: np.abs(t % 2 - 1) - 0.5, 1, True),
    ("sin(pi*t)*abs(sin(pi*t))", lambda t: np.sin(pi * t) * np.abs(np.sin(pi * t)), 2, True),
    ("tanh(30*sin(pi*t))", lambda t: np.tanh(30 * np.sin(pi * t)), 0, True),
]


def _ladder(dim: int) -> np.ndarray:
    return np.eye(dim, k=1) + np.eye(dim, k=-1)


def _laplacian(x: np.ndarray) -> np.ndarray:
    """−½ d²/dx², between hard walls."""
    return (2 * np.eye(len(x)) - _ladder(len(x))) / (2 * (x[1] - x[0]) ** 2)


def _resonant(rng: Generator, still: np.ndarray, drive: np.ndarray, level: int) -> Problem:
    """A level on a harmonic. One period's kick to it is below tol, and all of them far above."""
    text, shape, order, odd = WAVEFORMS[rng.integers(len(WAVEFORMS))]
    harmonic = int(log_uniform(rng, 5, 80)) | odd
    energies, vectors = np.linalg.eigh(still)
    still = still * (harmonic * pi / (energies[level] - energies[0]))
    periods, tol = int(log_uniform(rng, 30, 600)), 10.0 ** -rng.uniform(2, 7)
    kick = abs(vectors[:, level] @ drive @ vectors[:, 0]) / harmonic ** (order + 1)
    drive = drive * min(tol * log_uniform(rng, 3 / periods, 1) / kick, 0.3 / np.abs(drive).max())
    terms = [(still, one), (drive, shape)]
    problem = Problem(terms, 2.0 * periods, 100, vectors[:, 0], (0.5, 1, 1.5), tol=tol, period=2)
    if rng.integers(2):
        problem.given = [still, (drive, text)]
    elif "floor" in text:
        t = np.arange(4 * periods + 1) / 2
        problem.given = [still, (drive, qcm.Sampled(t, shape(t), "hold"))]
    return problem


def harmonics(rng: Generator) -> Problem:
    """A far level that every jump or kink of the drive kicks in phase."""
    dim = rng.integers(2, 6)
    return _resonant(rng, np.diag([0, 1, *rng.uniform(1.2, 4, dim - 2)]), _ladder(dim), 1)


def grid_harmonics(rng: Generator) -> Problem:
    """The same in a box, whose walls give x matrix elements to every other level."""
    x = np.linspace(-1, 1, rng.integers(12, 24))
    return _resonant(rng, _laplacian(x), np.diag(x), 2 * rng.integers(2, 5) + 1)


def crossings(rng: Generator) -> Problem:
    """A weakly coupled level sweeps through, once or in resonance, and is far for the rest."""
    height, periods = log_uniform(rng, 1e2, 1e4), int(log_uniform(rng, 1, 30))
    tol = 10.0 ** -rng.uniform(2, 7)
    coupling = tol * log_uniform(rng, 0.3 / periods, 10) * np.sqrt(height)
    still = np.diag([0, pi * round(rng.uniform(0, 0.7) * height / pi), 1]) + coupling * _ladder(3)
    terms = [(still, one), (np.diag([0, height, 0]), wave(rng, 1, pi))]
    return Problem(terms, 2.0 * periods, pi, np.eye(3)[0], tol=max(tol, 1e-6), period=2)


def shifts(rng: Generator) -> Problem:
    """A far level that is never filled, but shifts the others for a long time."""
    a, b = matrices(rng, 2)
    far = log_uniform(rng, 1e2, 3e3)
    a, b, state = np.pad(a[:2, :2], (0, 1)), np.pad(b[:2, :2], (0, 1)), np.eye(3)[0]
    a[2, 2], b[0, 2] = far, log_uniform(rng, 0.01, 0.3) * np.sqrt(far)
    b[2, 0] = b[0, 2]
    terms = [(a, one), (b, lambda t: np.sin(pi * t / 2) ** 4)]
    span, tol = 2.0 * int(log_uniform(rng, 10, 300)), 10.0 ** -rng.uniform(2, 6)
    return Problem(terms, span, 2 * pi, state, tol=tol, period=2)


def _turned(area: Any, state: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Under f(t)·σx, where `area` is an integral of f."""
    angles = (area(times) - area(times[0])).reshape(-1, *[1] * state.ndim)
    return np.cos(angles) * state - 1j * np.sin(angles) * (X @ state)


def combs(rng: Generator) -> Problem:
    """Pulses that only the sum, or the product, of many cosines has."""
    span, teeth, shift = rng.integers(2, 33), int(log_uniform(rng, 20, 200)), rng.uniform(0, 1)
    k = np.arange(1, teeth + 1)
    if rng.integers(2):
        heights = 0.2 * np.exp(-((5 * k / teeth) ** 2))
        parts = (
            qcm.Cosine(h, 2 * pi * n, -2 * pi * n * shift) for h, n in zip(heights, k, strict=True)
        )
        pulse, mean = sum(parts, 0.1), 0.1
    else:  # cos²ⁿ, by the binomial theorem
        factor = qcm.Cosine(1, pi, -pi * shift)
        pulse = np.prod([factor] * (2 * teeth))
        mean = np.prod((2 * k - 1) / (2 * k))
        heights = 2 * mean * np.cumprod((teeth - k + 1) / (teeth + k))

    def area(t: Any) -> Any:
        return mean * t + np.sin(2 * pi * np.multiply.outer(t - shift, k)) @ (
            heights / (2 * pi * k)
        )

    exact = partial(_turned, area)
    return Problem([(X, one)], float(span), 0, given=[(X, pulse)], exact=exact, auto_only=True)


def _piecewise(terms: Any, edges: np.ndarray, values: np.ndarray) -> Any:
    """The solution for H = a + values[k]·b between edges, as a product of exponentials."""

    def exact(state: np.ndarray, times: np.ndarray) -> np.ndarray:
        knots = np.union1d(edges[(edges > times.min()) & (edges < times.max())], times)
        knots = knots[:: 1 if times[-1] > times[0] else -1]
        g = values[edges.searchsorted((knots[1:] + knots[:-1]) / 2) - 1, None, None]
        states = [state + 0j]
        for u in linalg.expm(-1j * np.diff(knots)[:, None, None] * (terms[0] + g * terms[1])):
            states.append(u @ states[-1])
        return np.array(states)[np.isin(knots, times)]

    return exact


def kicks(rng: Generator) -> Problem:
    """Kicks of down to a millionth of a period, whose edges an expression spells out."""
    a, b = (m[:6, :6] for m in matrices(rng, 2))
    # Binary fractions, so that the reference's edges are the expression's to the last digit.
    at, width = rng.integers(200, 800) / 1024, 2.0 ** -rng.integers(7, 21)
    periods, height = int(log_uniform(rng, 3, 200)), rng.uniform(0.2, 2) / width
    middle, half = at + width / 2, width / 2
    text = [
        f"({at} <= t%1 < {at + width})",
        f"(abs(t - floor(t) - {middle}) < {half})",
        f"(floor(t - {at}) - floor(t - {at + width}))",
        f"(sign(t%1 - {at}) - sign(t%1 - {at + width}))/2",
        f"heaviside(t%1 - {at})*where(t%1 < {at + width}, 1, 0)",
    ][rng.integers(5)]
    edges = np.append(0, np.add.outer(np.arange(periods + 1), [at, at + width]))
    exact = _piecewise((a, b), edges, height * (np.arange(len(edges)) % 2))
    given, tol = [a, (b, f"{height}*{text}")], 10.0 ** -rng.uniform(3, 7)
    return Problem([(a, one)], float(periods), 0, given=given, exact=exact, tol=tol)


def segments(rng: Generator) -> Problem:
    """Up to thousands of constant pieces, each of up to a million radians."""
    a, b = (m[:12, :12] * log_uniform(rng, 1, 1e6) for m in matrices(rng, 2))
    count = int(log_uniform(rng, 1, 3000))
    edges = np.append(0, np.cumsum(rng.uniform(0.1, 1, count))) / count
    values = rng.normal(size=count) if rng.integers(2) else rng.integers(-1, 2, count) * 1.0
    given, tol = [a, (b, qcm.Piecewise(edges, values))], 10.0 ** -rng.uniform(3, 8)
    exact = _piecewise((a, b), edges, values)
    return Problem([(a, one)], edges[-1], 0, given=given, exact=exact, tol=tol, auto_only=True)


def graded(matrix: np.ndarray, state: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Jacobi's method on the Cholesky factor gives every eigenvalue to its last digits."""
    roots, _, vectors, scale, _, _ = linalg.lapack.dgejsv(linalg.cholesky(matrix), joba=2)
    phases = np.exp(-1j * np.outer(times - times[0], (roots * scale[0] / scale[1]) ** 2))
    return (phases * (state @ vectors)) @ vectors.T


def walls(rng: Generator) -> Problem:
    """A packet with its tail in a wall of up to 1e12, or on a radial grid that starts near 0."""
    points, height = rng.integers(20, 150), log_uniform(rng, 1e4, 1e12)
    x = np.linspace(1 / np.sqrt(height), 12, points)
    potential = [height * (abs(x - 6) > 4), 1 / x**2, height ** ((x - 6) ** 2 / 36)][
        rng.integers(3)
    ]
    h = _laplacian(x) + np.diag(potential)
    state = np.exp(-((x - 6) ** 2) * rng.uniform(0.7, 1.5) + 1j * rng.uniform(0, 3) * x)
    tol = 10.0 ** -rng.uniform(3, 9)
    exact = partial(graded, h)
    return Problem([(h, one)], rng.uniform(1, 5), 0, state, tol=tol, exact=exact, auto_only=True)


def rough(rng: Generator) -> Problem:
    """A state with a kink or a jump in a box, whose levels are sines."""
    points = int(log_uniform(rng, 30, 600))
    x, k = np.arange(1, points + 1) / (points + 1), np.arange(1, points + 1, dtype=np.longdouble)
    state = [np.minimum(x, 1 - x), x * (1 - x), np.ones(points), x < 0.4][rng.integers(4)] + 0j
    unit = (points + 1) ** 2
    h = unit * (np.eye(points) - _ladder(points) / 2)
    energies = 2 * unit * np.sin(np.arccos(np.longdouble(0)) * k / (points + 1)) ** 2

    def exact(state: np.ndarray, times: np.ndarray) -> np.ndarray:
        phases = np.exp(-1j * np.outer(times - times[0], energies)).astype(complex)
        return fft.dst(phases * fft.dst(state, 1, norm="ortho"), 1, norm="ortho")

    span, tol = log_uniform(rng, 0.01, 3), 10.0 ** -rng.uniform(2, 8)
    return Problem([(h, one)], span, 0, state, tol=tol, exact=exact, auto_only=True)


def dark(rng: Generator) -> Problem:
    """A little of the state in a far level that does not decay, beside one that decays at once."""
    a, b = (np.pad(m[:2, :2], (0, 1)) for m in matrices(rng, 2))
    tol = 10.0 ** -rng.uniform(3, 8)
    still = a + np.diag([0, -1j * log_uniform(rng, 1e2, 2e4), log_uniform(rng, 1e2, 2e4)])
    state = np.array([1, 0, tol * log_uniform(rng, 0.1, 1e3)])
    terms = [(still, one), (b, wave(rng, 1, 2))]
    return Problem(terms, rng.uniform(1, 3), 2, state, hermitian=False, tol=tol, auto_only=True)


def gain(rng: Generator) -> Problem:
    """A parametric resonance, or a growing mode that the state starts out of."""
    growth, span = rng.uniform(1, 10), log_uniform(rng, 5, 100)
    rate, tol = growth / span, 10.0 ** -rng.uniform(3, 7)
    if rng.integers(2):
        spring = np.array([[0, 0], [-1j, 0]])
        terms = [(spring - spring.T, one), (spring, wave(rng, min(4 * rate, 0.8), 2))]
        return Problem(terms, span, 2, hermitian=False, tol=tol)
    a, b = matrices(rng, 2)
    mode, omega = np.eye(len(a))[0], log_uniform(rng, 1, 20)
    terms = [(1j * rate * np.diag(2 * mode - 1) + rate * a / 3, one), (b, wave(rng, 0.1, omega))]
    state = 1 - mode + log_uniform(rng, 1e-8, 1) * mode
    return Problem(terms, span, omega, state, hermitian=False, tol=tol)


def late(rng: Generator) -> Problem:
    """A pulse at a time of up to 10⁹, where doubles lie 10⁻⁷ apart."""
    a, b = matrices(rng, 2)
    start, omega = float(int(log_uniform(rng, 1e3, 1e9))), log_uniform(rng, 0.3, 10)
    pulse = [
        qcm.Gaussian(2, start + 4, 1 / omega),
        f"2*exp(-((t - {start + 4})*{omega})**2/2)",
        lambda t: 2 * np.exp(-(((t - (start + 4)) * omega) ** 2) / 2),
    ][rng.integers(3)]
    terms = [(a, one), (b, lambda t: 2 * np.exp(-(((t - 4) * omega) ** 2) / 2))]
    return Problem(terms, 8, 3 * omega, given=[a, (b, pulse)], start=start)


FAMILIES = (
    *(harmonics, grid_harmonics, crossings, shifts, combs, kicks),
    *(segments, walls, rough, dark, gain, late),
)
