"""Fourier transforms in the lanes, and the split-operator kernel, against NumPy's transforms."""

import math
from functools import reduce

import numpy as np
import pytest

import qcm
from qcm.arrays import EPS
from qcm.linalg.kernels.threads import granting
from qcm.linalg.splits.split_operator import SplitOperator
from qcm.linalg.transforms.fourier import fourier_transform, is_in_lanes, momentum_multiplier
from qcm.linalg.transforms.slabs import has_small_primes
from qcm.linalg.transforms.spectral import Spectral

# These have every radix, with and without twiddle factors, and every kind of padding.
GRIDS = [(1,), (2,), (7,), (56,), (270,), (1024,), (2401,), (48, 48), (80, 64), (3, 50), (49, 1)]
GRIDS += [(1, 9), (128, 25), (16, 8, 32), (5, 6, 7), (2, 1, 12), (1, 4, 20)]
BY_SCIPY = [(22,), (8, 13), (2, 3, 2, 3)]


def random(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0]


def by_numpy(x, values):
    axes = range(1, values.ndim + 1)
    waves = np.fft.fftn(x.reshape(-1, *values.shape), axes=axes)
    return np.fft.ifftn(values * waves, axes=axes).reshape(x.shape)


def spectral(grid):
    return Spectral([np.arange(n, dtype=float) for n in grid], [True] * len(grid))


def transform(x, grid, *options):
    if is_in_lanes(grid):
        return fourier_transform(x, grid, *options)
    return spectral(grid).transform(x, *options)


def multiplier(values):
    if is_in_lanes(values.shape):
        return momentum_multiplier(values)
    return spectral(values.shape).multiplier(values.ravel())


def roundings(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact) / EPS


def test_every_length_of_small_primes():
    lengths = [n for n in range(1, 1300) if has_small_primes((n,))]
    assert lengths == [n for n in range(1, 1300) if 210**11 % n == 0]
    for n in lengths:
        for grid in (n,), (n, 2), (2, n):
            x = random(*grid)
            exact = np.fft.fftn(x, norm="ortho").ravel()
            assert roundings(transform(x.ravel(), grid), exact) < 3


@pytest.mark.parametrize("grid", GRIDS + BY_SCIPY, ids=str)
@pytest.mark.parametrize("inverse", [False, True])
def test_the_transform_of_several_states(grid, inverse):
    x, run = random(math.prod(grid), 3).T, np.fft.ifftn if inverse else np.fft.fftn
    exact = np.array([run(state.reshape(grid), norm="ortho").ravel() for state in x])
    assert roundings(transform(x, grid, inverse), exact) < 3
    assert roundings(transform(x.copy(), grid, inverse, True), exact) < 3


@pytest.mark.parametrize("grid", GRIDS + BY_SCIPY, ids=str)
def test_a_function_of_momentum(grid):
    values, x = random(*grid, seed=1), random(2, math.prod(grid))
    before = x.copy()
    multiply = multiplier(values)
    assert roundings(multiply(x), by_numpy(x, values)) < 5
    assert roundings(multiply(x[0].real), by_numpy(x[0].real, values)) < 5
    assert np.array_equal(x, before)


def split_operator(grid, lossy=False):
    rng = np.random.default_rng(2)
    kinetic = Spectral([rng.uniform(0, 3, n) for n in grid], [True] * len(grid))
    potentials = rng.normal(size=(2, math.prod(grid)))
    gains = np.minimum(potentials[::-1] + 1, 0) if lossy else np.zeros((0, 0))
    return SplitOperator(kinetic, potentials, gains), kinetic, potentials, gains


@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize("lossy", [False, True])
def test_the_stages_and_their_outputs(grid, lossy):
    solver, kinetic, potentials, gains = split_operator(grid, lossy)
    levels, rng = reduce(np.add.outer, kinetic.values), np.random.default_rng(3)
    diagonals = potentials + 1j * gains if lossy else potentials
    a, b, x = rng.normal(size=(5, 1)), rng.normal(size=(5, 2)), random(2, math.prod(grid))
    stops, closing = np.array([1, 2, 5]), np.array([[0.3], [0.0], [-0.2]])
    states = [x]
    for k in range(5):
        moved = by_numpy(states[-1], np.exp(-1j * a[k] * levels))
        states.append(np.exp(-1j * b[k] @ diagonals) * moved)
    exact = [by_numpy(states[k], np.exp(-1j * closing[n] * levels)) for n, k in enumerate(stops)]
    assert roundings(solver.alternate(x, a, b, stops, closing), np.array(exact)) < 20


def test_threads_do_not_change_a_bit():
    solver, x = split_operator((48, 20))[0], random(5, 960)
    tables = np.full((200, 1), 0.1), np.full((200, 2), 0.2), np.array([200]), np.ones((1, 1))
    with granting(1):
        alone = solver.alternate(x, *tables)
    with granting(3):
        assert np.array_equal(solver.alternate(x, *tables), alone)


@pytest.mark.parametrize("grid", [(56,), (270,), (1024,), (24, 20), (8, 7, 6)], ids=str)
def test_rounding_stays_below_one_epsilon_a_stage(grid):
    """The error model allows that much. There and back makes 10⁵ transforms."""
    solver, x, stages = split_operator(grid)[0], random(1, math.prod(grid)), 25_000
    a, b = (np.random.default_rng(n).normal(size=(stages, n)) for n in (1, 2))
    a = np.concatenate([a, [[0]], -a[:0:-1]])
    b = np.concatenate([b, -b[::-1]])
    (end,) = solver.alternate(x, a, b, np.array([2 * stages]), -a[:1])
    assert abs(np.linalg.norm(end) / np.linalg.norm(x) - 1) < 2 * stages * EPS
    assert roundings(end, x) < 2 * stages


@pytest.mark.parametrize("points", [(60,), (270,), (20, 18), (6, 10, 9)], ids=str)
def test_a_run_is_the_same_by_other_transforms(points, monkeypatch):
    """Without the kernel, a short grid uses a matrix, and a longer one goes stage by stage."""

    def run():
        model = qcm.SchrodingerND(
            axes={name: (-6, 6, n) for name, n in zip("xyz", points, strict=False)},
            potential="x**2/2",
            drives=[("sin(x)", "cos(3*t)")],
            boundary="periodic",
        )
        state, times = random(model.dim, 2), [0, 0.1, 0.3]
        return qcm.propagate(model, state, times, method="split6", dt=0.05).states

    in_lanes = run()
    monkeypatch.setattr(SplitOperator, "suits", lambda kinetic: False)
    assert 0 < roundings(in_lanes, run()) < 500
