"""`steady_state`: the checks of its input, and its result."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from qcm.alerts import AccuracyWarning, warn
from qcm.arrays import Array, real_number
from qcm.engine.observables import Observables
from qcm.engine.progress import Progress
from qcm.engine.summary import Summarised
from qcm.equations.operands import common_dims, dims_of
from qcm.equations.spaces import DensityMatrices
from qcm.models.general import as_model
from qcm.models.lindblad import Lindblad
from qcm.stationary import constant, periodic
from qcm.stationary.liouvillian import of_model, require_stable, time_dependent_term
from qcm.stationary.solver import WORST_ERROR, Solution, Watcher
from qcm.stepping.options import DEFAULT_TOL, Options

_TRACE_SLACK = 1e-4  # The output of a run with a loose tol must serve as an initial state.


class SteadyStateResult(Summarised):
    """The outputs of `steady_state`.

    Attributes:
        state: the density matrix, of shape (dim, dim). It is Hermitian and has trace 1.
        expect: name → tr(Oρ), which is real if O is Hermitian.
        error_estimate: the estimated error of `state`, in the Frobenius norm.
        stats: "solver", "unknowns" (the entries of ρ that were solved for), "iterations" (of GMRES
            or of refinement; with `period`, the runs) and "seconds".
    """

    def __init__(
        self, state: Array, expect: dict[str, Any], error_estimate: float, stats: dict[str, Any]
    ) -> None:
        self.state, self.expect = state, expect
        self.error_estimate, self.stats = error_estimate, stats

    def __repr__(self) -> str:
        expect = f", expect {list(self.expect)}" if self.expect else ""
        return (
            f"<SteadyStateResult: state {self.state.shape} by {self.stats['solver']}, "
            f"error {self.error_estimate:.1e}{expect}>"
        )


def open_model(model: Any, period: float | None) -> Lindblad:
    """Return the model, or refuse one that has no steady state of this kind."""
    model = as_model(model)
    if not isinstance(model, Lindblad):
        raise ValueError(
            f"model: a {type(model).__name__} is closed, so it relaxes to no steady state. Add the "
            "damping, as qcm.Lindblad(hamiltonian=model, jumps=[...]); for stationary states of H, "
            "use model.eigenstates or qcm.floquet"
        )
    if not model._conserves:
        raise ValueError(
            "model: a lossy H does not keep the trace, so no state of trace 1 is steady. Leave out "
            "hermitian=False or the absorber, and write each loss as a jump into some level"
        )
    if period is None and (label := time_dependent_term(model)):
        raise ValueError(
            f"model: {label} depends on time, or is a function that may. If the drive repeats, "
            "give its period; if it is constant, write it as a number or a qcm.Parameter; "
            "otherwise use qcm.propagate"
        )
    return model


def normalised(rho: Array, name: str) -> Array:
    """Return an initial density matrix with the trace 1, from which it may differ only slightly."""
    if abs((trace := rho.trace().real) - 1) > _TRACE_SLACK:
        raise ValueError(f"{name}: expected a normalised state, but its trace is {trace:.9g}")
    return rho / trace


def shortfall(error: float, tol: float) -> str | None:
    """Return the text of the warning, if an error is above `tol`."""
    if error <= tol:
        return None
    if error >= WORST_ERROR:
        return (
            "the steady state may be wholly wrong: some mode relaxes too slowly to be resolved, as "
            "between the branches of a strongly bistable system. Use qcm.propagate for the state "
            "at a finite time"
        )
    return (
        f"the error of the steady state may be {error:.1e}, above tol = {tol:g}: rounding, "
        "magnified by the slowest relaxation, allows no better. Raise tol"
    )


class Search:
    """One steady or periodic state to find, with its input checked."""

    def __init__(
        self,
        model: Any,
        state: Any,
        observables: Mapping[str, Any] | None,
        options: Options,
        t0: float = 0.0,
    ) -> None:
        self.model, self.options, self.t0 = open_model(model, options.period), options, t0
        assert options.tol is not None
        self.tol = options.tol
        self.dims = common_dims(self.model.dims, dims_of(state), "state")
        self.initial = None if state is None else normalised(self.model._state(state), "state")
        space = DensityMatrices(self.model.dim)
        self.observables = Observables(observables, self.model.dim, self.dims, space, self.model)

    def solve(self, watch: Watcher) -> Solution:
        model, options = self.model, self.options
        # A constant model repeats after any time, and a sweep may mix such points with driven ones.
        if options.period is None or not time_dependent_term(model):
            return constant.solve(require_stable(of_model(model)), self.initial, self.tol, watch)
        periodic.require_period(model, self.t0, options)
        return periodic.solve(model, self.initial, self.t0, options, watch)

    def observe(self, states: Array) -> dict[str, Array]:
        """Return the value of each observable in a stack of density matrices."""
        frames = states.reshape(len(states), 1, -1)
        return self.observables(np.full(len(states), self.t0), frames, states)


def steady_state(
    model: Any,
    state: Any = None,
    *,
    observables: Mapping[str, Any] | None = None,
    period: float | None = None,
    t0: float = 0,
    tol: float = DEFAULT_TOL,
    progress: bool | None = None,
) -> SteadyStateResult:
    """Find the density matrix that an open system relaxes to.

    Args:
        model: a `Lindblad` model with a Hermitian H. It must be constant, or have a `period`.
        state: a normalised ket or density matrix at `t0`. It matters only if there are several
            steady states: the result is then the one that it tends to, in the mean over time.
        observables: as for `propagate`.
        period: the model repeats after this time, which is checked. The result is then the state
            that repeats with it.
        t0: the time of that periodic state, and of observables that depend on time.
        tol: the bound on the error of ρ, in the Frobenius norm.
        progress: as for `propagate`.

    Raises:
        ValueError: for bad input, or if there are several steady states and no `state`.

    Warns:
        AccuracyWarning: if `tol` is out of reach.
    """
    started, options = time.perf_counter(), Options(tol=tol, period=period)
    search = Search(model, state, observables, options, real_number(t0, "t0"))
    with Progress(progress, "steady state") as bar:
        rho, error, solver, unknowns, iterations = search.solve(bar.show)
        bar.show(1.0)
    if message := shortfall(error, search.tol):
        warn(message, AccuracyWarning)
    expect = {name: values[0] for name, values in search.observe(rho[None]).items()}
    stats = {"solver": solver, "unknowns": unknowns, "iterations": iterations}
    return SteadyStateResult(rho, expect, error, stats | {"seconds": time.perf_counter() - started})
