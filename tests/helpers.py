"""Small operators, and an independent solver."""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from benchmarks.families import scanned as scanned
from benchmarks.families import untraceable as untraceable
from qcm.methods.registry import NAMES

FOR_ANY_MODEL = [name for name in NAMES if not name.startswith("split")]
X = np.array([[0.0, 1], [1, 0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0, -1])
UP = np.array([1.0, 0])


def random_hermitian(dim, seed, width=None):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(dim, dim)) + 1j * rng.normal(size=(dim, dim))
    half = np.triu(np.tril(half, width or dim), -(width or dim))
    return (half + half.conj().T) / 2


def integrate(generator, state, times):
    """x' = generator(t)·x by SciPy's DOP853, at a tight tolerance."""
    state = np.asarray(state, complex)

    def slope(t, x):
        return (generator(t) @ x.reshape(state.shape)).ravel()

    span = times[0], times[-1]
    solution = solve_ivp(slope, span, state.ravel(), "DOP853", times, rtol=1e-13, atol=1e-14)
    return solution.y.T.reshape(len(times), *state.shape)


def distance(a, b):
    """The largest 2-norm of the difference of two stacks of states."""
    difference = np.asarray(a) - np.asarray(b)
    return np.linalg.norm(difference.reshape(*difference.shape[:2], -1), 2, axis=(1, 2)).max()


def excited(result):
    return np.abs(result.states[:, 1]) ** 2


def turned(angle):
    return np.array([np.cos(angle), -1j * np.sin(angle)])


def stated_error(caught):
    return float(str(caught[-1].message).rpartition("about ")[2])


def on(site, operator, sites):
    before, after = (sparse.eye_array(len(operator) ** n) for n in (site, sites - site - 1))
    return sparse.csr_array(reduce(sparse.kron, [before, operator, after]))


def spin_terms(sites, loss=0.0):
    bonds = sum(on(k, Z, sites) @ on(k + 1, Z, sites) for k in range(sites - 1))
    x, y = (
        sum(np.cos(k + n) * on(k, s, sites) for k in range(sites)) for n, s in enumerate((X, Y))
    )
    return [bonds - 1j * loss * on(0, Z + np.eye(2), sites), x, y + on(1, Z, sites)]
