"""`steadystate`, with QuTiP's signature."""

from typing import Any

import numpy as np
import qutip
from scipy import sparse

from qcm.alerts import AccuracyWarning, warn
from qcm.arrays import Array
from qcm.engine.progress import Progress
from qcm.equations.density import fault_of, hermitian_parts
from qcm.equations.operands import as_operator
from qcm.models.lindblad import Lindblad
from qcm.stationary import constant
from qcm.stationary.liouvillian import Liouvillian, of_matrix, of_model
from qcm.stationary.solver import NotUniqueError
from qcm.stationary.steady import normalised, shortfall
from qcm.stepping.options import DEFAULT_TOL, Options

_METHODS = ("direct", "iterative", "eigen", "svd", "power", "propagator")
_SOLVERS = (
    *("solve", "lstsq", "spsolve", "splu", "mkl", "mkl_spsolve"),
    *("gmres", "lgmres", "bicgstab", "bicg", "cg", "cgs", "gcrotmk", "minres", "qmr", "tfqmr"),
)
# These tune QuTiP's methods, or SciPy's solvers and preconditioners behind them.
_TUNING = {
    *("sparse", "use_rcm", "use_wbm", "use_precond", "weight", "return_info", "mtol"),
    *("power_tol", "power_maxiter", "power_eps"),
    *("propagator_T", "propagator_tol", "propagator_max_iter"),
    *("atol", "rtol", "maxiter", "restart", "x0", "M", "inner_m", "outer_k", "use_umfpack"),
    *("permc_spec", "drop_tol", "fill_factor", "diag_pivot_thresh", "ILU_MILU", "options"),
}
_ROUNDING = 1e-12  # of the largest entry of a Liouvillian


def steadystate(
    A: Any, c_ops: Any = (), *, method: str = "direct", solver: str | None = None, **kwargs: Any
) -> Any:
    """`qutip.steadystate` on qcm's solvers; it returns the density matrix as a Qobj.

    Args:
        A: a constant Hamiltonian or Liouvillian.
        c_ops: collapse operators, or superoperators to add to the Liouvillian.
        method, solver: QuTiP's names are accepted, and choose nothing.
        kwargs: `rho` is an initial state, which chooses among several steady states. The error of
            the result is below 1e-8, or below `tol` if that is smaller. QuTiP's other keywords are
            accepted, and have no effect.
    """
    rho, tol = kwargs.pop("rho", None), kwargs.pop("tol", DEFAULT_TOL)
    _check_names(method, solver, kwargs)
    tol = min(Options(tol=tol).tol or DEFAULT_TOL, DEFAULT_TOL)
    c_ops = [] if c_ops is None else list(c_ops) if isinstance(c_ops, list | tuple) else [c_ops]
    dims = common_space({"A": A, **{f"c_ops[{k}]": c_op for k, c_op in enumerate(c_ops)}})
    state = None if rho is None else _initial_state(rho, dims)
    try:
        with Progress(None, "steady state") as bar:
            solution = constant.solve(liouvillian_of(A, c_ops), state, tol, bar.show)
    except NotUniqueError as error:
        error.add_note("Here the initial state is given as rho=.")
        raise
    if message := shortfall(solution.error, tol):
        warn(message, AccuracyWarning)
    return qutip.Qobj(solution.state, dims=[dims, dims], isherm=True, copy=False)


def _check_names(method: str, solver: str | None, keywords: dict[str, Any]) -> None:
    method, _, attached = str(method).partition("-")  # as in "power-gmres"
    if method not in _METHODS:
        raise ValueError(f"method: expected one of {', '.join(_METHODS)}; got {method!r:.80}")
    if (solver := attached or solver) not in (None, *_SOLVERS):
        raise ValueError(f"solver: expected one of {', '.join(_SOLVERS)}; got {solver!r:.80}")
    if unknown := sorted(keywords.keys() - _TUNING):
        raise TypeError(f"steadystate got the unknown keyword {unknown[0]!r}")


def common_space(operands: dict[str, Any]) -> list[int]:
    """Return the sizes of the tensor factors that all these operators and superoperators act on."""
    spaces = []
    for name, operand in operands.items():
        if not (isinstance(operand, qutip.Qobj) and (operand.isoper or operand.issuper)):
            raise TypeError(
                f"{name}: expected a constant operator or superoperator as a Qobj, got "
                f"{operand.type if isinstance(operand, qutip.Qobj) else type(operand).__name__}; "
                "for a periodic drive, use qcm.steady_state with period"
            )
        if operand.issuper and operand.superrep != "super":
            raise TypeError(
                f"{name}: expected the representation 'super', not {operand.superrep!r}"
            )
        sides = [*operand.dims[0], *operand.dims[1]] if operand.issuper else operand.dims
        spaces.append(sides[0])
        if any(side != spaces[0] for side in sides):
            raise ValueError(f"{name}: expected dims {spaces[0]} on each side, got {operand.dims}")
    return spaces[0]


def _initial_state(rho: Any, dims: list[int]) -> Array:
    if not (isinstance(rho, qutip.Qobj) and (rho.isket or rho.isoper) and rho.dims[0] == dims):
        raise ValueError(f"rho: expected a ket or a density matrix with the dims {dims}")
    matrix = (rho.proj() if rho.isket else rho).full()
    if fault := fault_of(matrix):
        raise ValueError(f"rho: expected a density matrix, but {fault}")
    return normalised(hermitian_parts(matrix), "rho")


def superoperator_of(A: Any, c_ops: list[Any]) -> sparse.csr_matrix:
    """Return the constant Liouvillian as a matrix that acts on stacked columns."""
    parts = (c_op if c_op.issuper else qutip.lindblad_dissipator(c_op) for c_op in c_ops)
    total = sum(parts, A if A.issuper else qutip.liouvillian(A))
    return total.to("csr").data_as("csr_matrix")


def liouvillian_of(A: Any, c_ops: list[Any], name: str = "A") -> Liouvillian:
    if not (A.issuper or c_ops):
        raise TypeError("c_ops: without any, the system is closed and relaxes to no steady state")
    if not any(operand.issuper for operand in (A, *c_ops)):
        if not A.isherm:
            raise ValueError(
                f"{name}: a lossy H does not keep the trace, so no state of trace 1 is steady; "
                "write each loss as a collapse operator"
            )
        return of_model(Lindblad(hamiltonian=[A], jumps=c_ops))
    matrix = as_operator(superoperator_of(A, c_ops), name)
    liouvillian = of_matrix(matrix, stacked_columns=True)
    places = np.arange(matrix.shape[0]).reshape(liouvillian.levels, -1)
    allowed = _ROUNDING * np.abs(matrix.data).max(initial=0)
    if (loss := np.abs(matrix[places.diagonal()].sum(axis=0)).max()) > allowed:
        raise ValueError(
            f"{name}: the Liouvillian changes the trace at rates up to {loss:.3g}, so no state of "
            "trace 1 is steady"
        )
    mirror = places.T.ravel()
    if abs(matrix[mirror][:, mirror] - matrix.conj()).max() > allowed:
        raise ValueError(f"{name}: the Liouvillian does not keep a density matrix Hermitian")
    return liouvillian
