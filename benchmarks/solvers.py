"""The runners of the race. Each offers variants, of which the race finds the best.

A variant takes a tolerance and the output times, does whatever can be done ahead, and returns the
call to be timed. That call gives the final state.
"""

import math
import os
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

import qcm
from benchmarks.cases import Case, function
from qcm.equations import lowering

Variant = Callable[[float, np.ndarray], Callable[[], np.ndarray]]

_ENDLESS = 2**31 - 1  # steps
_DENSE_UP_TO, _DIAGONALS_UP_TO = 200, 40


def _layouts(case: Case) -> list[str]:
    rows, cols = sum(abs(matrix) for matrix, _ in case.terms).nonzero()
    is_small, is_banded = len(case.state) <= _DENSE_UP_TO, len(set(rows - cols)) <= _DIAGONALS_UP_TO
    return ["csr", *["dia"] * is_banded, *["dense"] * is_small]


def _stops(case: Case, method: str, times: np.ndarray) -> np.ndarray:
    """Hairer's codes give up after 1000 steps at their stability limit. Each output resets that."""
    if method not in ("dop853", "dopri5") or len(times) > 2:
        return times
    return np.linspace(*times, int(case.norm * (times[1] - times[0]) / 3000) + 2)


def with_qcm(case: Case) -> dict[str, Variant]:
    def prepare(tol: float, times: np.ndarray) -> Callable[[], np.ndarray]:
        options = {"tol": tol, "observables": case.observables, "store": "final"}
        lowering._latest.clear()  # It would keep the analysis of H.
        model = case.model()
        return lambda: qcm.propagate(model, case.state, times, **options).final_state

    return {"auto": prepare}


def with_qutip(case: Case) -> dict[str, Variant]:
    import qutip

    def prepare(method: str, layout: str, tol: float, times: np.ndarray) -> Callable[[], Any]:
        def qobj(matrix: Any) -> Any:
            return qutip.Qobj(sparse.csr_matrix(matrix)).to(layout)

        # QuTiP compiles strings, if Cython is there.
        h = qutip.QobjEvo([qobj(m) if f is None else [qobj(m), f] for m, f in case.terms])
        options = {"method": method, "atol": tol, "rtol": tol, "nsteps": _ENDLESS}
        options |= {"normalize_output": False, "store_states": False, "store_final_state": True}
        solver, state = qutip.SESolver(h, options=options), qutip.Qobj(case.state)
        e_ops = [qobj(operator) for operator in case.observables.values()]
        times = _stops(case, method, times)
        return lambda: solver.run(state, times, e_ops=e_ops).final_state.full()

    methods = "dop853", "vern9", "vern7", "tsit5", "adams"
    known = qutip.SESolver.avail_integrators()
    pairs = product([method for method in methods if method in known], _layouts(case))
    return {", ".join(pair): partial(prepare, *pair) for pair in pairs}


def with_quspin(case: Case) -> dict[str, Variant]:
    from quspin.operators import hamiltonian

    def prepare(method: str, layout: str, tol: float, times: np.ndarray) -> Callable[[], Any]:
        convert = sparse.csr_array.toarray if layout == "dense" else sparse.csr_matrix
        static = [convert(sparse.csr_array(m)) for m, f in case.terms if f is None]
        dynamic = [
            [convert(sparse.csr_array(m)), function(f, math), ()] for m, f in case.terms if f
        ]
        formats = {} if layout == "dense" else {"static_fmt": layout, "dynamic_fmt": layout}
        h = hamiltonian(static, dynamic, dtype=np.float64, **formats)
        options = {"solver_name": method, "atol": tol, "rtol": tol, "nsteps": _ENDLESS}
        times = _stops(case, method, times)

        def run() -> np.ndarray:
            states = h.evolve(case.state, times[0], times[1:], **options)
            for operator in case.observables.values():
                np.vecdot(states, operator @ states, axis=0)
            return states[..., -1]

        return run

    pairs = product(("dop853", "dopri5"), _layouts(case))
    return {", ".join(pair): partial(prepare, *pair) for pair in pairs}


def with_dynamiqs(case: Case) -> dict[str, Variant]:
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    dq.set_progress_meter(False)

    def prepare(method: str, layout: str, tol: float, times: np.ndarray) -> Callable[[], Any]:
        def qarray(matrix: Any) -> Any:
            if layout == "dense":
                return dq.asqarray(matrix.toarray() + 0j)
            offsets = sparse.dia_array(matrix).offsets.tolist()
            return dq.sparsedia_from_dict({k: matrix.diagonal(k) + 0j for k in offsets})

        first, *rest = (
            qarray(m) if f is None else dq.modulated(function(f, jax.numpy), qarray(m))
            for m, f in case.terms
        )
        h, e_ops = sum(rest, first), [qarray(o) for o in case.observables.values()] or None
        options = {"method": getattr(dq.method, method)(rtol=tol, atol=tol, max_steps=_ENDLESS)}

        def solve(state: Any) -> Any:
            if case.state.ndim == 2:
                return dq.sepropagator(h, times, **options).final_propagator.to_jax(), None
            result = dq.sesolve(h, state, times, exp_ops=e_ops, save_states=False, **options)
            return result.final_state.to_jax(), result.expects

        state = jax.numpy.asarray(case.state.reshape(len(case.state), -1))
        compiled = jax.jit(solve).lower(state).compile()
        return lambda: np.asarray(jax.block_until_ready(compiled(state))[0])

    pairs = product(("Dopri8", "Tsit5"), [layout for layout in _layouts(case) if layout != "csr"])
    return {", ".join(pair): partial(prepare, *pair) for pair in pairs}


SOLVERS: dict[str, Callable[[Case], dict[str, Variant]]] = {
    "qcm": with_qcm,
    "QuTiP": with_qutip,
    "QuSpin": with_quspin,
    "dynamiqs": with_dynamiqs,
}
