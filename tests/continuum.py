"""Closed forms of the continuum, with ħ = m = 1, as unit vectors on the points x."""

import numpy as np
from scipy.integrate import quad


def coherent(x, t, start=2.0, force=0.2):
    """In x²/2 + force·x·cos 2t, a displaced ground state follows the classical path."""

    def path(s):
        free, forced = start - force / 3, force / 3
        q = free * np.cos(s) + forced * np.cos(2 * s)
        return q, -free * np.sin(s) - 2 * forced * np.sin(2 * s)

    def lagrangian(s):
        q, p = path(s)
        return (p**2 - q**2) / 2 - force * np.cos(2 * s) * q

    (q, p), action = path(t), quad(lagrangian, 0, t, epsabs=1e-12)[0]
    wave = np.exp(-((x - q) ** 2) / 2 + 1j * (p * (x - q) + action - t / 2))
    return np.sqrt(x[1] - x[0]) / np.pi**0.25 * wave


def free(x, t, start=-5.0, momentum=2.0):
    """A Gaussian of width 1."""
    spread = 1 + 0.5j * t
    exponent = -((x - start - momentum * t) ** 2) / (4 * spread)
    wave = np.exp(exponent + 1j * momentum * (x - momentum * t / 2))
    return np.sqrt(abs(x[1] - x[0]) / spread) / (2 * np.pi) ** 0.25 * wave


def bound(x, t):
    """The one level of −sech² x."""
    return np.sqrt((x[1] - x[0]) / 2) / np.cosh(x) * np.exp(0.5j * t)
