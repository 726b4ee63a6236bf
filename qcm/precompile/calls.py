"""The ordinary calls, whose kernels are compiled ahead.

No kernel is named here. Each call is a small problem of a common kind, put through the public
interface, and it compiles whatever the library uses for such a problem. The list therefore stays
right when kernels change. To have another kind compiled ahead, add a call.

Each call takes a whole number `more`, which raises its sizes, its bandwidth and its number of
terms. The build uses 0, and the check also 1 and 2, which must need no further kernel.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

import qcm
from qcm.arrays import Array

_X, _Y, _Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
_TIMES = np.linspace(0, 5, 11)
# A run this long is beyond the paths for short runs, and goes through the general step control.
_LONG = np.linspace(0, 400, 5)
# Small problems would not choose linear solves, which larger and stiffer ones of their kind do.
_BY_SOLVES: dict[str, Any] = {"method": "pade6_4", "dt": 0.1}


def _lowering(levels: int) -> Array:
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def _oscillator(levels: int, more: int) -> list[Any]:
    """Return the terms of a driven, anharmonic oscillator."""
    a = _lowering(levels)
    n, x = a.T @ a, a + a.T
    extra = [(np.linalg.matrix_power(x, k + 2), f"0.01*sin({k + 2}*t)") for k in range(more)]
    return [n - 0.02 * n @ n, (x, "0.3*cos(t)"), *extra]


def _run(model: Any, dim: int, times: Any = _TIMES, **options: Any) -> None:
    """Propagate the first basis state, with one observable."""
    observables = {"level": sparse.diags_array(np.arange(dim, dtype=float))}
    qcm.propagate(model, np.eye(1, dim)[0], times, observables=observables, **options)


def _band(dim: int, width: int, more: int, phase: complex = 1) -> list[Any]:
    """Return the terms of a driven lattice, whose hopping reaches `width` sites."""
    hops = [np.full(dim - k, phase / k) for k in range(1, width + 1)]
    hopping = sparse.diags_array(hops, offsets=range(1, width + 1))
    fields = [sparse.diags_array(np.cos(k * np.arange(dim))) for k in range(1, more + 2)]
    return [hopping + hopping.conj().T, *((field, "sin(t)") for field in fields)]


def _differentiate(terms: list[Any], dim: int, **options: Any) -> None:
    """Take the gradient of an infidelity by a pulse, which replaces the last coefficient."""
    pulse = qcm.BSpline(0, 2, qcm.Parameter("u", np.full(8, 0.1)))
    model, (start, target) = [*terms[:-1], (terms[-1][0], pulse)], np.eye(2, dim)
    qcm.gradient(model, start, (0, 2), qcm.Infidelity(target), **options)


def constant_qubit(more: int) -> None:
    _run([_Z, _X, *[_Y] * more], 2)


def qubit_with_a_string(more: int) -> None:
    for times in _TIMES, _LONG:
        for coupling in _X, _Y:
            _run([_Z, (coupling, "cos(t)"), *[(_X, "sin(2*t)")] * more], 2, times)


def qubit_with_a_function(more: int) -> None:
    for times in _TIMES, _LONG:
        # `math.cos` takes only numbers, so the library has to sample this function.
        _run([_Z, (_X, lambda t: math.cos(t)), *[(_Y, lambda t: np.sin(t))] * more], 2, times)


def matrix_function(more: int) -> None:
    still, (drive, _) = _oscillator(2 + more, 0)
    _run(lambda t: still + math.cos(t) * drive, 2 + more)


def qubit_with_a_table(more: int) -> None:
    times = np.linspace(0, 5, 50 + more)
    _run([_Z, (_X, qcm.Sampled(times, np.sin(times), "cubic"))], 2)
    _run([_Z, (_X, qcm.Piecewise(times, np.sin(times[1:])))], 2)


def five_levels(more: int) -> None:
    for times in _TIMES, _LONG:
        _run(_oscillator(5 + more, more), 5 + more, times)


def twenty_levels(more: int) -> None:
    levels = 20 + 7 * more
    for times in _TIMES, _LONG / 10:
        _run(_oscillator(levels, more), levels, times)
    qcm.propagator(_oscillator(levels, more), (0, 1))


def full_matrices(more: int) -> None:
    levels = 40 + 9 * more
    k = np.arange(levels)
    for coupling in np.cos(np.outer(k, k)), np.exp(1j * np.subtract.outer(k**2, k**2)):
        _run([np.diag(k), (coupling / levels, "cos(t)")], levels)


def cavity_and_atom(more: int) -> None:
    photons = 10 + 5 * more
    a, s = np.kron(_lowering(photons), np.eye(2)), np.kron(np.eye(photons), _lowering(2))
    coupled = a.T @ a + s.T @ s + 0.1 * (a + a.T) @ (s + s.T)
    _run([coupled], 2 * photons)
    _run([coupled, (a + a.T, "0.2*cos(t)"), *[(s + s.T, "0.1*sin(t)")] * more], 2 * photons)


def spins(more: int) -> None:
    sites = 10 + more

    def on(site: int, matrix: Array) -> Any:
        left, right = sparse.eye_array(2**site), sparse.eye_array(2 ** (sites - site - 1))
        return sparse.kron(sparse.kron(left, matrix), right, "csr")

    bonds = sum(on(k, _Z) @ on(k + 1, _Z) for k in range(sites - 1))
    terms = [(bonds, "t/5"), (sum(on(k, _X) for k in range(sites)), "1 - t/5")]
    for method in "auto", "split6":
        _run(terms, 2**sites, [0, 1], method=method, tol=1e-4)


def lindblad(more: int) -> None:
    for levels in 2 + more, 10 + 3 * more:
        jumps, terms = [0.2 * _lowering(levels)], _oscillator(levels, more)
        _run(qcm.Lindblad(hamiltonian=terms, jumps=jumps), levels)
        _run(qcm.Lindblad(hamiltonian=[terms[0] + terms[1][0]], jumps=jumps), levels)


def steady_state(more: int) -> None:
    for levels in 4 + more, 40 + 9 * more:
        still, (drive, _) = _oscillator(levels, 0)
        a = _lowering(levels)
        model = qcm.Lindblad(hamiltonian=[still + drive], jumps=[a])
        qcm.steady_state(model, observables={"n": a.T @ a})


def trajectories(more: int) -> None:
    for levels in 4 + more, 40 + 9 * more:
        a = _lowering(levels)
        model = qcm.Lindblad(hamiltonian=_oscillator(levels, more), jumps=[a])
        state, observables = np.eye(levels)[3], {"n": a.T @ a}
        qcm.trajectories(model, state, [0, 0.5, 1], 8, seed=1, observables=observables)


def steady_sweep(more: int) -> None:
    """A sweep of several hundred points has a kernel of its own for the factors."""
    levels = 12 + 3 * more
    still, (drive, _) = _oscillator(levels, 0)
    terms = [still, (drive, qcm.Parameter("drive", 1))]
    model = qcm.Lindblad(hamiltonian=terms, jumps=[_lowering(levels)])
    # With an executor, the sweep starts no processes, and so compiles in this one.
    with ThreadPoolExecutor(1) as here:
        qcm.sweep(model, None, "steady", {"drive": np.linspace(0.1, 1, 300)}, executor=here)


def _line(more: int, **fields: Any) -> None:
    drives = [("x", "0.3*cos(2*t)"), *[("x**2", "0.01*sin(t)")] * more]
    model = qcm.Schrodinger1D(
        x_min=-12, x_max=12, points=600 + 151 * more, potential="x**2/2", drives=drives, **fields
    )
    observables = {"x": model.position}
    qcm.propagate(model, model.eigenstate(0), _TIMES, tol=1e-8, observables=observables)


def grid(more: int) -> None:
    _line(more)


def banded_grid(more: int) -> None:
    _line(more, accuracy=4 + 2 * more)


def periodic_grid(more: int) -> None:
    """Sizes of small primes have a kernel of their own. Other sizes are short, or long."""
    fields: dict[str, Any] = {"drives": [("x**2", "cos(t)")], "boundary": "periodic"}
    for points, method in product(
        (64 + 16 * more, 11 * (4 + more), 264 + 11 * more), ("split6", "cf4")
    ):
        model = qcm.Schrodinger1D(x_min=-8, x_max=8, points=points, accuracy="spectral", **fields)
        qcm.propagate(model, model.gaussian(0, 1), [0, 0.1], tol=1e-6, method=method)
    model = qcm.Schrodinger1D(x_min=-8, x_max=8, points=64 + 16 * more, **fields)
    qcm.propagate(model, model.gaussian(0, 1), [0, 1], tol=1e-6, method="split6")


def rosen_zener(more: int) -> None:
    for k in 3 + more, 50 + 13 * more:
        _run(qcm.RosenZener(k=k, v0=10, omega=5), 2 * k, np.linspace(-4, 4, 81))


def chains(more: int) -> None:
    """Which method is cheapest depends on the numbers, so both a series and solves are named."""
    sites = 600 + 301 * more
    for phase, method in product((1, 1j), ("cf4", "pade6_4")):
        _run(_band(sites, 1, more, phase), sites, [0, 1], method=method, tol=1e-4)


def long_chain(more: int) -> None:
    """A chain that does not fit in the cache is solved in blocks."""
    sites = 140_000 + more
    _run(_band(sites, 1, more), sites, [0, 0.1], **_BY_SOLVES)


def wide_bands(more: int) -> None:
    dim = 40 + 9 * more
    terms = _band(dim, 5 + more, more)
    for model in terms, terms[:1]:  # A constant H keeps its factors from step to step.
        _run(model, dim, [0, 5], **_BY_SOLVES)
        qcm.propagator(model, (0, 5), **_BY_SOLVES)


def two_level_blocks(more: int) -> None:
    blocks = np.diag(np.linspace(1, 10, 100 + more))
    for coupling in _X, _Y:
        still, drive = np.kron(blocks, _Z), np.kron(blocks, coupling)
        _run([still, (drive, "cos(t)")], len(still), method="pade6_4", tol=1e-4)
        _run([still, (drive, qcm.Piecewise(_TIMES, np.cos(_TIMES[1:])))], len(still), [0, 5])


def finite_difference_plane(more: int) -> None:
    axes = {"x": (-6, 6, 30 + 4 * more), "y": (-6, 6, 30)}
    model = qcm.SchrodingerND(axes=axes, drives=[("x", "cos(t)")], accuracy=2)
    start = model.gaussian(center=(0, 0), width=1)
    qcm.propagate(model, start, [0, 0.2], **_BY_SOLVES)


def spectral_plane(more: int) -> None:
    model = qcm.SchrodingerND(
        axes={"x": (-8, 8, 40 + 8 * more), "y": (-8, 8, 40)},
        potential="(x**2 + y**2)/2",
        drives=[("x", "0.2*cos(t)"), *[("y", "0.1*sin(t)")] * more],
        boundary="periodic",
    )
    start, observables = model.gaussian(center=(1, 0), width=0.7), {"x": model.position["x"]}
    qcm.propagate(model, start, [0, 0.5], tol=1e-6, observables=observables)


def coupled_surfaces(more: int) -> None:
    model = qcm.Schrodinger1D(
        x_min=-8,
        x_max=8,
        points=48,
        accuracy="spectral",
        surfaces=2 + more,
        drives=[(np.ones((2 + more, 2 + more)), "cos(t)")],
    )
    qcm.propagate(model, model.gaussian(0, 1), [0, 1], tol=1e-6, method="split6")


def gradient(more: int) -> None:
    for levels in 2, 3 + more, 20 + more:
        _differentiate(_oscillator(levels, more), levels)


def gradient_by_solves(more: int) -> None:
    _differentiate([_Z, (_X, 1)], 2, **_BY_SOLVES)
    for width in 1, 5 + more:
        _differentiate(_band(40 + more, width, more), 40 + more, **_BY_SOLVES)


def gradient_of_a_chain(more: int) -> None:
    for phase in 1, 1j:
        _differentiate(_band(600 + more, 1, more, phase), 600 + more, method="cf4", dt=0.1)


def sweep(more: int) -> None:
    pulse = qcm.Gaussian(qcm.Parameter("amplitude", 1), 2.5, 1)
    over, levels = {"amplitude": np.linspace(0, 1, 10 + more)}, 2 + more
    *others, (drive, _) = _oscillator(levels, more)
    qcm.sweep([*others, (drive, pulse)], np.eye(levels)[0], [0, 5], over)
    qcm.sweep(qcm.RosenZener(k=3 + more), np.eye(6 + 2 * more)[0], [-4, 4], {"v0": [1, 2]})


# The most common kinds come first, in case the build runs out of time.
CALLS: tuple[Callable[[int], None], ...] = (
    qubit_with_a_string,
    grid,
    constant_qubit,
    qubit_with_a_function,
    lindblad,
    five_levels,
    twenty_levels,
    cavity_and_atom,
    rosen_zener,
    banded_grid,
    spectral_plane,
    gradient,
    sweep,
    steady_state,
    trajectories,
    steady_sweep,
    qubit_with_a_table,
    spins,
    full_matrices,
    matrix_function,
    periodic_grid,
    coupled_surfaces,
    wide_bands,
    chains,
    two_level_blocks,
    finite_difference_plane,
    gradient_by_solves,
    gradient_of_a_chain,
    long_chain,
)
