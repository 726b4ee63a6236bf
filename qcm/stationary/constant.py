"""The steady state of a constant Liouvillian: which entries to solve for, and with which solver."""

from functools import cached_property

import numpy as np

from qcm.arrays import EPS, Array
from qcm.stationary.coordinates import Coordinates
from qcm.stationary.direct import Direct, RealForm, require_room
from qcm.stationary.families import Family
from qcm.stationary.iterative import Iterative
from qcm.stationary.liouvillian import Liouvillian
from qcm.stationary.orderings import is_plane, plane_width
from qcm.stationary.patterns import all_pairs, closed_classes
from qcm.stationary.refinement import Extended, extended, limit, refined
from qcm.stationary.solver import NotUniqueError, Solution, Solver, Watcher, unwatched
from qcm.stationary.waiting import interruptibly

# A factorisation takes work of the order w³ for a band of width w, and GMRES of the order n³ for n
# levels. They break even near this ratio w/n. One mode has 1 or 2, and several modes or spins more.
_NARROW = 3.5
_SMALL = 600  # unknowns, for which even a dense factorisation is as fast as GMRES
_LONG = 400  # the width of a band whose factors take about a second
_LAST_RESORT = 1500  # the widest band that is factored if GMRES fails, which can take a minute
_SINGULAR = 1e-3  # of 1/(ε‖ℒ‖): a larger sensitivity cannot be told from that of a singular matrix
_SEVERAL = (
    "there is a dark state or a conserved quantity, or else a mode that relaxes too slowly to be "
    "told from one in double precision"
)


class _Part:
    """The entries of ρ to solve for, with all that does not depend on the weights."""

    def __init__(self, family: Family, places: Array) -> None:
        self._family, self.coordinates = family, Coordinates(places, family.levels)
        self._used = len(self.coordinates.diagonal)  # levels

    @cached_property
    def form(self) -> RealForm:
        return RealForm(self._family, self.coordinates)

    @cached_property
    def width(self) -> int:
        """The half-width of the band of ℒ, or 0 if the part is so small that it does not matter."""
        if self.coordinates.size <= _SMALL:
            return 0
        return plane_width(self._family) if is_plane(self.coordinates) else self.form.width

    @property
    def is_narrow(self) -> bool:
        return self.width <= _NARROW * self._used


def _part(family: Family, state: Array | None) -> _Part:
    """Return the part of ρ that holds the answer, and every rival that must be ruled out."""
    levels, seeds = family.levels, None
    if family.common_level is not None:  # Every state has the same limit, so follow this one.
        seeds = np.array([family.common_level * (levels + 1)])
    elif state is not None:
        # A negative eigenvalue of the size of rounding could leave a coherence without populations.
        occupied = np.flatnonzero(state.any(axis=0))
        seeds = np.union1d(np.flatnonzero(state), occupied * (levels + 1))
    key = None if seeds is None else seeds.tobytes()
    kept_key, part = family.analysis.get(_Part, ("", None))
    if kept_key != key:
        if seeds is None:
            require_one_class(family)
        everything = all_pairs(family.allowed, family.allowed, levels)
        part = _Part(family, everything if seeds is None else family.reach(seeds))
        family.analysis[_Part] = key, part
    return part


def require_one_class(family: Family, kind: str = "steady") -> None:
    """Refuse a model in which the pattern of zeros alone shows several steady states."""
    if len(firsts := closed_classes(family.links, family.allowed, family.levels)) > 1:
        raise NotUniqueError(
            f"the levels form {len(firsts)} groups that a state cannot leave, such as those of the "
            f"levels {firsts[0]} and {firsts[1]}",
            kind,
        )


def solve(
    liouvillian: Liouvillian,
    state: Array | None,
    tol: float,
    watch: Watcher = unwatched,
    is_repeated: bool = False,
) -> Solution:
    """Return the steady state, with an error that is below `tol` if that can be done.

    ℒ must keep the trace, and keep matrices Hermitian. `state` is a density matrix of trace 1,
    which matters only if there are several steady states. Without it, those raise a
    `NotUniqueError`. `is_repeated` says that hundreds of like solves are to come.
    """
    part = _part(liouvillian.family, state)

    def by_factors() -> Solution:
        return _solve_with(Direct(liouvillian, part.form, is_repeated), state, tol)

    def factored() -> Solution:
        require_room(part.coordinates.size, part.width)
        return interruptibly(by_factors, watch) if part.width > _LONG else by_factors()

    if part.is_narrow:
        return factored()
    solution = _solve_with(Iterative(liouvillian, part.coordinates, watch), state, tol)
    if solution.error > tol and part.width <= _LAST_RESORT:
        return min(factored(), solution, key=lambda each: each.error)
    return solution


def in_extended_precision(liouvillian: Liouvillian, solution: Solution, watch: Watcher) -> Extended:
    """Improve what `solve` has found without an initial state, by the solver that found it."""
    part = _part(liouvillian.family, None)
    if solution.solver == Iterative.name:
        return extended(Iterative(liouvillian, part.coordinates, watch), solution.state)

    def by_factors() -> Extended:
        return extended(Direct(liouvillian, part.form, False), solution.state)

    return interruptibly(by_factors, watch) if part.width > _LONG else by_factors()


def _solve_with(solver: Solver, state: Array | None, tol: float) -> Solution:
    coordinates, first = solver.coordinates, solver.approximate(tol)
    is_regular = first.sensitivity * EPS * solver.norm < _SINGULAR
    if is_regular or solver.liouvillian.family.common_level is not None:
        x, error = refined(solver, first, tol)
    elif state is not None:
        x, error, _ = limit(solver, coordinates.vector(state), tol)
    elif isinstance(solver, Direct):
        raise NotUniqueError(_SEVERAL)
    else:  # An iteration can also fail on a regular matrix.
        x, error, has_rivals = limit(solver, coordinates.mixed, tol)
        if has_rivals:
            raise NotUniqueError(_SEVERAL)
    return Solution.of(coordinates, x, error, solver.name, solver.iterations)
