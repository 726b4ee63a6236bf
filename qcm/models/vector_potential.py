"""A vector potential as users give it, and as a grid needs it.

A grid needs each component only as its mean over each *link*, the stretch from one point to the
next along that component's axis. These means are integrals, not samples, so that a change of gauge
changes the phases of a state and nothing else.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from qcm.arrays import Array, numbers
from qcm.coefficients.base import Coefficient, Constant, Function, Traits, merge_traits
from qcm.coefficients.formula import Node, evaluate, variables_in, varies
from qcm.coefficients.peierls import RealField
from qcm.coefficients.symbols import UntraceableError
from qcm.coefficients.traced import Tracer, coefficient_of, tree_of
from qcm.equations.traced_operators import summands
from qcm.models.grid import Grid
from qcm.models.pointwise import Pointwise
from qcm.models.profiles import check_arguments, formula_on, on_grid, positional, takes_time
from qcm.models.separable import products

# Gauss's rule with six nodes is exact to rounding for any A that the grid resolves. None of them is
# at an end or in the middle of a link, where a flux line is likely to be put.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_PERIODIC = 1e-6  # of the largest value: the two ends of a periodic axis may differ by this much
_NO_PHASE = 1e-13  # radians over one link
_JUMP = 2  # times the largest step within an array: a larger one from end to end is a jump


def read_component(value: object) -> Any:
    """Check one component of a vector potential, as far as that needs no grid."""
    if callable(value) and not isinstance(value, Coefficient):
        is_uniform = [parameter.name for parameter in positional(value)] == ["t"]
        return Function(value) if is_uniform else value
    if isinstance(value, Coefficient):
        if value._traits().kicks:
            raise ValueError(
                "Kicks cannot be part of a vector potential, since H holds its square; for a "
                'sudden change of momentum, use a drive such as ("x", kicks), or a step in A'
            )
        return value._as_factor()
    if isinstance(value, str):
        return value
    values = numbers(value, "values on the grid", real=True)
    return values if values.ndim else float(values)


class Component(NamedTuple):
    """The means over the links along one axis: A = `static` + Σ g·f(t), or A = `general(t)`.

    Each array has the length 1 on the axes along which it is constant. No profile g varies along
    the component's own axis. The last link of a Dirichlet axis leads nowhere, and repeats the one
    before.
    """

    static: Array
    drives: tuple[tuple[Array, Coefficient], ...] = ()
    general: Callable[[float], Array] | None = None
    traits: Traits = Traits(real=True, opaque=True)  # of `general`

    def at(self, t: float) -> Array:
        if self.general:
            return self.general(t)
        return sum((g * f(t) for g, f in self.drives), self.static)

    def traits_of_drives(self) -> Traits:
        """Return what a function of all the drives can declare: their jumps and pulses."""
        return merge_traits([self.traits, *(f._traits() for _, f in self.drives)])


def uniform_component(coefficient: Coefficient, grid: Grid) -> Component:
    """Return the component A(t), which is the same everywhere."""
    one = np.ones([1] * len(grid.axes))
    if isinstance(coefficient, Constant) and not coefficient.value.imag:
        return Component(coefficient.value.real * one)
    return Component(0 * one, ((one, _real(coefficient)),))


def _require_periodic(grid: Grid, b: int, jump: float, allowed: float, label: str) -> None:
    """Refuse a vector potential whose `jump` between the two ends of axis b is not `allowed`.

    Where A passes through zero everywhere, its rounding can be as large as A itself. So a jump
    also passes if it is far too small to change the phase of any link.
    """
    longest, name = max(axis.spacing for axis in grid.axes), grid.names[b]
    if jump > max(allowed, _NO_PHASE * grid.hbar / longest):
        raise ValueError(
            f"{label}: it does not fit the periodic axis {name}, since it differs by {jump:.3g} "
            f"between its two ends; choose a gauge that is periodic in {name}, or give {name} the "
            'boundary "dirichlet"'
        )


class _Links:
    """The places at which the component along axis a is needed, and its means from the values.

    Along that axis they are the nodes of every link, and along the others the grid's points. A
    periodic axis has its two ends after those, so that they can be compared.
    """

    def __init__(self, grid: Grid, a: int, label: str) -> None:
        self._grid, self._a, self._label = grid, a, label
        axis, places = grid.axes[a], [each.coordinates for each in grid.axes]
        starts = axis.coordinates if axis.periodic else axis.coordinates[:-1]
        places[a] = np.add.outer(starts, axis.spacing * (1 + _NODES) / 2).ravel()
        for b, each in enumerate(grid.axes):
            if each.periodic:
                places[b] = np.append(places[b], [each.low, each.high])
        self.mesh = dict(zip(grid.names, np.ix_(*places), strict=True))
        self._shape = tuple(map(len, places))

    def means(self, given: object) -> Array:
        """Return the means over the links, from values that broadcast to `mesh`."""
        grid, a = self._grid, self._a
        values = _compact(np.broadcast_to(numbers(given, self._label, real=True), self._shape))
        largest = np.abs(values).max()
        for b, axis in enumerate(grid.axes):
            if axis.periodic and values.shape[b] > 1:
                values, low, high = np.split(values, [-2, -1], axis=b)
                jump = np.abs(high - low).max()
                _require_periodic(grid, b, jump, _PERIODIC * largest, self._label)
        if values.shape[a] == 1:
            return values
        by_link = values.reshape(*values.shape[:a], -1, len(_NODES), *values.shape[a + 1 :])
        return _to_every_point(np.moveaxis(by_link, a + 1, -1) @ _WEIGHTS / 2, grid, a)

    def means_of(self, function: Callable[..., object]) -> Callable[..., Array]:
        """Return the function that gives the means of a Python function, and takes any time."""
        points = np.array([np.broadcast_to(x, self._shape).ravel() for x in self.mesh.values()])
        at_points = Pointwise(function, points, self._grid.names, self._label)

        def means(*time: float) -> Array:
            try:
                values = at_points(*time)
            except ValueError as error:
                raise ValueError(f"{self._label}: {error}") from error
            return self.means(values.reshape(self._shape))

        return means


def component_on(profile: object, grid: Grid, a: int) -> Component:
    """Return the component along axis a, from a number, an array, an expression or a function."""
    label = "vector_potential" + f" along {grid.names[a]}" * (len(grid.axes) > 1)
    links, zero = _Links(grid, a, label), np.zeros([1] * len(grid.axes))
    if isinstance(profile, str):
        formula = formula_on(profile, grid, label, "t")
        if "t" not in formula.used:
            return Component(links.means(formula(**links.mesh)))
        with suppress(UntraceableError), np.errstate(all="ignore"):
            return _separated(formula.root, links, grid.names[a])
        return Component(
            zero,
            general=lambda t: links.means(formula(**links.mesh, t=np.float64(t))),
            traits=Traits(real=True, opaque=True, switches=(formula.switches,)),
        )
    if not callable(profile):
        values = on_grid(profile, grid, label).reshape(grid.shape)
        return Component(_of_array(values, grid, a, label))
    check_arguments(profile, grid, label)
    if not takes_time(profile, len(grid.axes)):
        return Component(links.means_of(profile)())
    if _ignores_position(profile, grid):
        anywhere = [axis.low for axis in grid.axes]
        return uniform_component(Function(lambda t: profile(*anywhere, t)), grid)
    return Component(zero, general=links.means_of(profile))


def _ignores_position(function: Callable[..., object], grid: Grid) -> bool:
    """Whether the trace of a function of the axes and t shows that it depends on t alone."""
    used = Tracer(function, lambda: variables_in(tree_of(function, (*grid.names, "t"))))()
    return used is not None and used <= {"t"}


def _separated(root: Node, links: _Links, own_axis: str) -> Component:
    """Write a formula as a static part and drives, or raise `UntraceableError`."""
    one = np.ones([1] * len(links.mesh))
    static, uniform, profiles = 0 * one, [], dict[Node, Array]()  # the last by their function of t
    for profile, in_time in products(root):
        if varies(in_time) and not variables_in(profile):
            uniform.append((operator.mul, evaluate(profile, {}), in_time))
            continue
        if varies(in_time) and own_axis in variables_in(profile):
            raise UntraceableError
        for factor, function in summands(in_time):
            values = factor * evaluate(profile, links.mesh)
            if np.iscomplexobj(values) or not np.isfinite(values).all():
                raise UntraceableError  # The whole may yet be real and finite.
            if varies(function):
                profiles[function] = profiles.get(function, 0 * one) + values
            else:
                static = static + values
    drives = [(links.means(values), coefficient_of(f)) for f, values in profiles.items()]
    if uniform:
        total = reduce(lambda first, second: (operator.add, first, second), uniform)
        drives.append((one, coefficient_of(total)))
    return Component(links.means(static), tuple((g, _real(f)) for g, f in drives if g.any()))


def _real(coefficient: Coefficient) -> Coefficient:
    return coefficient if coefficient._traits().real else RealField(coefficient)


def _of_array(values: Array, grid: Grid, a: int, label: str) -> Array:
    """Return the means over the links of a cubic spline through values at the points."""
    from scipy.interpolate import CubicSpline

    values, axis = _compact(values), grid.axes[a]
    for b, other in enumerate(grid.axes):
        if other.periodic and values.shape[b] > 1:
            jump = np.abs(values.take(0, b) - values.take(-1, b)).max()
            _require_periodic(grid, b, jump, _JUMP * np.abs(np.diff(values, axis=b)).max(), label)
    if values.shape[a] == 1:
        return values
    if axis.periodic:
        values = np.concatenate([values, values.take([0], a)], axis=a)
    places = np.arange(values.shape[a])
    spline = CubicSpline(places, values, a, "periodic" if axis.periodic else "not-a-knot")
    # A cubic's mean is that of its values at the two nodes of Gauss's rule.
    nodes = places[:-1] + 0.5 - 12**-0.5, places[:-1] + 0.5 + 12**-0.5
    return _to_every_point((spline(nodes[0]) + spline(nodes[1])) / 2, grid, a)


def _compact(values: Array) -> Array:
    """Cut each axis along which the values are constant to the length 1."""
    for b in range(values.ndim):
        if (values == (first := values.take([0], b))).all():
            values = first
    return values


def _to_every_point(means: Array, grid: Grid, a: int) -> Array:
    if means.shape[a] in (1, grid.shape[a]):
        return means
    return np.concatenate([means, means.take([-1], a)], axis=a)
