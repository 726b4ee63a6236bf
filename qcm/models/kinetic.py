"""The kinetic energy Σ (p − A)²/2m of a grid, as terms.

With finite differences, each hop between two points gains Peierls's phase exp(−i∫A·dx/ħ), so the
matrix keeps its pattern. On a spectral grid, each axis's part is diagonal in a mixed basis.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray, rows_of
from qcm.coefficients.peierls import PeierlsFactor
from qcm.equations.terms import ONE, Term, Varying
from qcm.linalg.transforms.mixed import MixedSpectral
from qcm.models.grid import Grid
from qcm.models.vector_potential import Component

_STATIC, _DRIVEN = "the kinetic energy", "vector_potential"  # the labels of terms


def kinetic_terms(
    grid: Grid, walls: Array | None, components: Sequence[Component] | None
) -> list[Term | Varying]:
    """`walls` is a mask of the grid's `layout`, and `components` has one entry for each axis."""
    if components is None and grid.surfaces == 1:
        return [Term(_STATIC, grid.kinetic(walls), ONE)]
    components = components or [Component(np.zeros([1] * len(grid.axes)))] * len(grid.axes)
    if grid.is_spectral:
        return _spectral_terms(grid, components)
    return [
        term
        for a, component in enumerate(components)
        for term in _stencil_terms(grid, walls, a, component)
    ]


def link_phases(grid: Grid, a: int, means: Array) -> Array:
    """Return ∫A·dx/ħ over each link along axis a."""
    return means * (grid.axes[a].spacing / grid.hbar)


def _varying(
    grid: Grid, a: int, component: Component, matrix: Callable[[Array], SparseArray]
) -> Varying:
    """Return the kinetic energy along axis a as a function of time, from `matrix(means)`."""
    traits = component.traits_of_drives()
    if grid.axes[a].periodic:
        return Varying(_DRIVEN, lambda t: matrix(component.at(t)), traits=traits)
    # On an open line A only changes the phase of each entry, which is much quicker to do.
    free = matrix(np.zeros([1] * len(grid.axes)))
    rows, columns = rows_of(free) % grid.size, free.indices % grid.size

    def gauged(t: float) -> SparseArray:
        phase = grid.flat(gauge_of(grid, a, component.at(t))[1])
        entries = free.data * np.exp(1j * (phase[rows] - phase[columns]))
        return sparse.csr_array((entries, free.indices, free.indptr), free.shape)

    return Varying(_DRIVEN, gauged, traits=traits)


def _stencil_terms(
    grid: Grid, walls: Array | None, a: int, component: Component
) -> list[Term | Varying]:
    def matrix(means: Array) -> SparseArray:
        phases = link_phases(grid, a, means) if means.any() else None
        return grid.on_surfaces(partial(grid.stencil, a, phases=phases), walls)

    if component.general or any(g.size > 1 for g, _ in component.drives):
        # The phases are not linear in A, so only a uniform drive leaves fixed matrices.
        return [_varying(grid, a, component, matrix)]
    terms: list[Term | Varying] = [Term(_STATIC, matrix(component.static), ONE)]
    if not component.drives:
        return terms
    first, *others = (f if g.item() == 1 else g.item() * f for g, f in component.drives)
    field, phases = sum(others, first), link_phases(grid, a, component.static)
    for reach in range(1, grid.accuracy // 2 + 1):
        hops = grid.on_surfaces(partial(grid.hops, a, reach, phases=phases), walls)
        scale = reach * float(link_phases(grid, a, np.ones(())))
        # −(hops·exp(−iθ) + its adjoint) differs from its value at θ = 0 by these two terms.
        for part, half in ("versine", hops), ("sine", 1j * hops):
            whole = sparse.csr_array(half + half.conj().T)
            terms.append(Term(_DRIVEN, whole, PeierlsFactor(field, scale, part)))
    return terms


def gauge_of(grid: Grid, a: int, means: Array) -> tuple[Array, Array]:
    """Write the phases of the links along axis a as a uniform part, plus the steps of a phase χ.

    Returns that part and χ. Only a periodic axis needs the first, since there χ must be periodic.
    """
    axis, phases = grid.axes[a], link_phases(grid, a, means)
    uniform = phases.mean(axis=a, keepdims=True) * axis.periodic
    if not (rest := phases - uniform).any():
        return uniform, np.zeros(())
    rest = rest.repeat(axis.points // rest.shape[a], axis=a)
    return uniform, rest.cumsum(axis=a) - rest


def _basis(grid: Grid, components: dict[int, Component], as_ring: bool = False) -> MixedSpectral:
    """Return the waves along some axes. `as_ring` asks for Fourier waves whatever the boundary."""
    values, periodic, phase = [], [], np.zeros(())
    for a, axis in enumerate(grid.axes):
        axis, is_even = axis._replace(periodic=axis.periodic or as_ring), True
        if component := components.get(a):
            uniform, its_phase = gauge_of(grid, a, component.static)
            is_even, phase = not (component.drives or uniform.any()), phase + its_phase
        values.append(axis.angles**2 if is_even else axis.angles)
        periodic.append(axis.periodic)
    gauge = grid.flat(np.exp(1j * phase)) if phase.any() else None
    return MixedSpectral(values, periodic, list(components), gauge, grid.surfaces)


def _along(grid: Grid, a: int, values: Array) -> Array:
    return values.reshape([-1 if b == a else 1 for b in range(len(grid.axes))])


def _spectral_axis(grid: Grid, a: int, component: Component, basis: MixedSpectral) -> list[Term]:
    """Multiply out (p − Ā − Σ g·f)²/2m, where Ā is what the gauge leaves of the static part."""
    axis, unit = grid.axes[a], grid.unit(grid.axes[a])
    angles = _along(grid, a, axis.angles) - gauge_of(grid, a, component.static)[0]
    terms = [Term(_STATIC, basis.with_levels(a, unit * angles**2), ONE)]
    if component.drives and not axis.periodic:
        # The sines are no eigenvectors of p. Fourier waves are, and serve wherever ψ is small at
        # the two ends.
        basis = _basis(grid, {a: component}, as_ring=True)
        angles = _along(grid, a, axis._replace(periodic=True).angles)
    drives = [(link_phases(grid, a, g), f) for g, f in component.drives]
    terms += [Term(_DRIVEN, basis.with_levels(a, -2 * unit * angles * g), f) for g, f in drives]
    for first, second in combinations_with_replacement(drives, 2):
        levels = unit * first[0] * second[0] * (1 if first is second else 2)
        terms.append(Term(_DRIVEN, basis.with_levels(a, levels), first[1] * second[1]))
    return terms


def _spectral_terms(grid: Grid, components: Sequence[Component]) -> list[Term | Varying]:
    def ignores_other_axes(a: int, component: Component) -> bool:
        arrays = component.static, *(g for g, _ in component.drives)
        return all(each.size == each.shape[a] for each in arrays)

    def formed(a: int, means: Array) -> SparseArray:
        frozen = Component(means)
        return _spectral_axis(grid, a, frozen, _basis(grid, {a: frozen}))[0].matrix.tocsr()

    fixed = {a: each for a, each in enumerate(components) if not each.general}
    # The motions along these axes commute, so they share one basis.
    free = {a: each for a, each in fixed.items() if ignores_other_axes(a, each)}
    shared = _basis(grid, free) if free else None
    terms: list[Term] = []
    for a, each in fixed.items():
        basis = shared if shared and a in free else _basis(grid, {a: each})
        terms += _spectral_axis(grid, a, each, basis)
    if len(fixed) == len(components):
        return [*terms]
    # A basis that changes with time is of no use to the solvers, so they get matrices.
    return [term._replace(matrix=term.matrix.tocsr()) for term in terms] + [
        _varying(grid, a, each, partial(formed, a))
        for a, each in enumerate(components)
        if each.general
    ]
