"""Profiles on a grid that has k coupled surfaces: one profile for all, or a k × k matrix of them.

At each point such a profile is a *block*, a k × k matrix. Blocks are held as (k, k, points).
"""

import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray
from qcm.coefficients.base import Coefficient, merge_traits
from qcm.coefficients.formula import Node
from qcm.coefficients.symbols import UNITY, UntraceableError
from qcm.coefficients.traced import Traced, Tree
from qcm.equations.terms import Varying
from qcm.equations.traced_operators import Part, Separated, collected, stored
from qcm.linalg.products.mixed import adjoint_blocks, block_matrix
from qcm.models.grid import Grid
from qcm.models.profiles import on_grid, potential_on_grid

_ROUNDING = 1e-13  # of the largest coupling: two ways to write one number may differ by this much

Entries: TypeAlias = dict[tuple[int, int], Any]  # by row and column


def entries_of(profile: Any, grid: Grid, label: str) -> Entries | None:
    """Return the entries of a k × k matrix of profiles, or None if this is a single profile."""
    k = grid.surfaces
    shape: tuple[int, ...] = getattr(profile, "shape", ())
    if isinstance(profile, tuple):
        lengths = [len(row) for row in profile]
        if k == 1 and len(lengths) > 1 and lengths == [len(lengths)] * len(lengths):
            raise ValueError(
                f"{label}: with surfaces=1, expected one profile, got a matrix of them; a matrix "
                f"that couples surfaces needs surfaces={len(lengths)}"
            )
        if lengths != [k] * k:
            raise ValueError(
                f"{label}: with surfaces={k}, expected one profile or {k} rows of {k}; got rows of "
                f"the lengths {lengths}"
            )
    elif k == 1 and len(grid.axes) == 1 and len(shape) > 1 and shape[0] == shape[1]:
        raise ValueError(
            f"{label}: expected shape {grid.shape}, got {shape}; a matrix that couples surfaces "
            f"needs surfaces={shape[0]}"
        )
    elif k == 1 or not shape:
        return None
    elif shape not in ((k, k), (k, k, grid.size), (k, k, *grid.shape)):
        if len(shape) == len(grid.shape) or shape == (grid.size,):
            return None
        raise ValueError(
            f"{label}: with surfaces={k}, expected the shape {grid.shape} for all surfaces alike, "
            f"or a matrix of the shape {(k, k)} or {(k, k, *grid.shape)}; got {shape}"
        )
    return {(i, j): profile[i][j] for i, j in product(range(k), repeat=2)}


def _label(label: str, i: int, j: int) -> str:
    return f"{label}[{i}][{j}]"


def _blocks(values: Entries, grid: Grid) -> Array:
    return np.reshape(list(values.values()), (grid.surfaces, grid.surfaces, grid.size))


def _require_hermitian(blocks: Array, grid: Grid, label: str) -> None:
    defects = np.abs(blocks - adjoint_blocks(blocks))
    couplings = np.abs(blocks[~np.eye(grid.surfaces, dtype=bool)]).max(initial=0)
    if defects.max() > _ROUNDING * couplings:
        i, j, point = np.unravel_index(defects.argmax(), defects.shape)
        raise ValueError(
            f"{label}: it is not Hermitian, for [{i}][{j}] is {blocks[i, j, point]:.6g} and "
            f"[{j}][{i}] is {blocks[j, i, point]:.6g} at {grid.place(int(point))}; each must be "
            "the complex conjugate of the other"
        )


def _outside(walls: Array | None, grid: Grid) -> Array:
    """Return blocks that are 0 for each coupling into a wall, and otherwise 1."""
    k = grid.surfaces
    is_open = np.ones((k, 1), bool) if walls is None else ~walls.reshape(k, -1)
    return (is_open[:, None] & is_open) | np.eye(k, dtype=bool)[:, :, None]


def _hermitian_matrix(blocks: Array, grid: Grid, walls: Array | None, label: str) -> SparseArray:
    blocks = blocks * _outside(walls, grid)
    _require_hermitian(blocks, grid, label)
    return block_matrix((blocks + adjoint_blocks(blocks)) / 2)


def operator_on(profile: object, grid: Grid, label: str) -> SparseArray:
    """Return the matrix of any profile that does not depend on time. It need not be Hermitian."""
    if (entries := entries_of(profile, grid, label)) is None:
        values = np.tile(on_grid(profile, grid, label, real=False), grid.surfaces)
        return sparse.diags_array(values, format="csr")
    found = {at: on_grid(v, grid, _label(label, *at), real=False) for at, v in entries.items()}
    return block_matrix(_blocks(found, grid))


def drive_on(profile: object, grid: Grid, walls: Array | None, label: str) -> Array | SparseArray:
    """Return the diagonal of a single profile, or the Hermitian matrix of k × k of them."""
    if (entries := entries_of(profile, grid, label)) is None:
        return np.tile(on_grid(profile, grid, label), grid.surfaces)
    found = {
        (i, j): on_grid(entry, grid, _label(label, i, j), real=i == j)
        for (i, j), entry in entries.items()
    }
    return _hermitian_matrix(_blocks(found, grid), grid, walls, label)


def potential_on(
    potential: object, grid: Grid
) -> tuple[Array | SparseArray | Varying, Array | None]:
    """Return the potential as `drive_on` would, or as a term in time; and the mask of its walls."""
    k, label = grid.surfaces, "potential"
    if (entries := entries_of(potential, grid, label)) is None:
        values, walls = potential_on_grid(potential, grid)
        if k > 1:
            values = _on_each(values, grid) if isinstance(values, Varying) else np.tile(values, k)
        return values, None if walls is None else np.tile(walls, k).reshape(grid.layout)
    found, masks = {}, np.zeros((k, grid.size), bool)
    for (i, j), entry in entries.items():
        found[i, j], mask = potential_on_grid(entry, grid, _label(label, i, j), real=i == j)
        if mask is not None and i != j:
            raise ValueError(f"{_label(label, i, j)}: a wall of inf can only be on the diagonal")
        if mask is not None:
            masks[i] = mask
    walls = masks.reshape(grid.layout) if masks.any() else None
    if any(isinstance(each, Varying) for each in found.values()):
        return _timed_matrix(found, grid, walls), walls
    return _hermitian_matrix(_blocks(found, grid), grid, walls, label), walls


def _node_of(coefficient: Coefficient) -> Node:
    return (
        coefficient.tree.root if isinstance(coefficient, Traced) else np.array(coefficient(0))[()]
    )


def _products(entry: Array | Separated) -> Iterator[tuple[Array, Node]]:
    """Yield an entry as a sum of values on the grid times functions of t."""
    if isinstance(entry, Separated):
        for matrix, coefficient in zip(entry.operators, entry.coefficients, strict=True):
            yield matrix.diagonal(), _node_of(coefficient)
    else:
        yield entry, UNITY


def _combined(
    terms: list[Varying], parts: Callable[[list[Separated]], Iterator[Part]]
) -> Callable[[], Separated | None]:
    """Return the function that gives the `parts` of the terms' present traces as one trace.

    The trace is the same object for as long as theirs are, which spares a run its analysis.
    """
    latest: tuple[list[Any], Separated | None] = [None] * len(terms), None

    def separated() -> Separated | None:
        nonlocal latest
        traces: list[Any] = [term.separated() if term.separated else None for term in terms]
        if any(map(operator.is_not, traces, latest[0])):
            whole = None
            with suppress(UntraceableError):
                whole = (
                    Separated(list(collected(list(parts(traces))).values()))
                    if all(traces)
                    else None
                )
            latest = traces, whole
        return latest[1]

    return separated


def _on_each(term: Varying, grid: Grid) -> Varying:
    """Return one potential V(x, t) on every surface."""

    def many(t: Array) -> Array | None:
        values = term.many(t) if term.many else None
        return None if values is None else np.tile(values, grid.surfaces)

    def parts(traces: list[Separated]) -> Iterator[Part]:
        for values, node in _products(traces[0]):
            yield Part(stored(sparse.diags_array(np.tile(values, grid.surfaces))), node)

    return term._replace(
        function=lambda t: np.tile(term.function(t), grid.surfaces),
        many=many,
        separated=_combined([term], parts),
    )


def _timed_matrix(entries: Entries, grid: Grid, walls: Array | None) -> Varying:
    """Return the term of a k × k potential, of which some entries depend on time."""
    timed = {at: entry for at, entry in entries.items() if isinstance(entry, Varying)}

    def matrix(t: float) -> SparseArray:
        now = entries | {at: entry.function(t) for at, entry in timed.items()}
        return _hermitian_matrix(_blocks(now, grid), grid, walls, "potential")

    def parts(traces: list[Separated]) -> Iterator[Part]:
        """Each entry g·f gives half of Re f·(g + g†) + Im f·(ig + (ig)†), and its mirror the rest.

        The trace is then checked against `matrix`, on the pulses of every entry.
        """
        for at, entry in (entries | dict(zip(timed, traces, strict=True))).items():
            for values, node in _products(entry):
                is_real = Tree(node).is_real
                for factor, part in (
                    [(1, node)] if is_real else [(1, (np.real, node)), (1j, (np.imag, node))]
                ):
                    blocks = np.zeros((grid.surfaces, grid.surfaces, grid.size), complex)
                    blocks[at] = factor * values / 2
                    blocks = (blocks + adjoint_blocks(blocks)) * _outside(walls, grid)
                    yield Part(stored(block_matrix(blocks)), part)

    traits = merge_traits(entry.traits for entry in timed.values())
    return Varying(
        "potential", matrix, traits=traits, separated=_combined([*timed.values()], parts)
    )
