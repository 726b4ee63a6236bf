"""Time to a Frobenius error of 1e-6 in the final ρ: qcm, QuTiP's `mesolve`, and dynamiqs.

python -m benchmarks.open_systems [case]

Each peer gets the method, the layout and the loosest tolerance that serve it best.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import qutip

import qcm
from benchmarks.cases import function
from benchmarks.timing import TARGET, Solver, fastest, loosest, print_race, run_on_one_core


class Case(NamedTuple):
    terms: list[tuple[Any, str | None]]
    jumps: list[Any]
    ket: Any
    end: float

    def model(self) -> qcm.Lindblad:
        return qcm.Lindblad(hamiltonian=[(h, f or 1) for h, f in self.terms], jumps=self.jumps)


def kerr() -> Case:
    a = qutip.destroy(50)
    terms = [(-a.dag() * a + 0.1 * a.dag() ** 2 * a**2, None), (a + a.dag(), "6*sin(pi*t/20)**2")]
    return Case(terms, [0.1**0.5 * a], qutip.basis(50, 0), 20)


def readout() -> Case:
    b, a = qutip.destroy(3) & qutip.qeye(15), qutip.qeye(3) & qutip.destroy(15)
    still = 5 * b.dag() * b - 0.125 * b.dag() ** 2 * b**2 + 7 * a.dag() * a
    still += 0.1 * (a + a.dag()) * (b + b.dag())
    drives = [(c + c.dag(), f"0.1*pi*sin(pi*t/20)**2*cos({k}*pi*t)") for c, k in ((b, 10), (a, 14))]
    jumps = [b / 20000**0.5, b.dag() * b / 20000**0.5, (0.004 * np.pi) ** 0.5 * a]
    return Case([(2 * np.pi * still, None), *drives], jumps, qutip.basis([3, 15], [0, 0]), 20)


def anneal() -> Case:
    x, z = (
        [qutip.expand_operator(s, [2] * 7, k) for k in range(7)]
        for s in (qutip.sigmax(), qutip.sigmaz())
    )
    problem = sum(z[k] * z[k + 1] for k in range(6)) + 0.3 * sum(np.cos(k) * z[k] for k in range(7))
    along_x = qutip.tensor([(qutip.basis(2, 0) + qutip.basis(2, 1)).unit()] * 7)
    return Case([(-sum(x), "1 - t/20"), (-problem, "t/20")], [0.1 * s for s in z], along_x, 20)


def cat() -> Case:
    a = qutip.destroy(40)
    return Case(
        [(a + a.dag(), "0.1*sin(pi*t/10)**2")], [a * a - 4, 0.1 * a], qutip.basis(40, 0), 10
    )


CASES = {case.__name__: case for case in (kerr, readout, anneal, cat)}


def with_qcm(case: Case, tol: float) -> Callable[[], np.ndarray]:
    model = case.model()
    return lambda: qcm.propagate(model, case.ket, [0, case.end], tol=tol).final_state


def with_qutip(case: Case, method: str, layout: str, matrix_form: bool) -> Solver:
    h = qutip.QobjEvo([h.to(layout) if f is None else [h.to(layout), f] for h, f in case.terms])
    jumps, rho = [jump.to(layout) for jump in case.jumps], case.ket.proj()

    def prepare(tol: float) -> Callable[[], np.ndarray]:
        options = {"method": method, "atol": tol, "rtol": tol, "nsteps": 10**8}
        options |= {"normalize_output": False, "matrix_form": matrix_form}
        solver = qutip.MESolver(h, jumps, options=options)
        return lambda: solver.run(rho, [0, case.end]).final_state.full()

    return prepare


def with_dynamiqs(case: Case, method: str) -> Solver:
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp

    dq.set_precision("double")
    dq.set_progress_meter(False)
    parts = [(dq.asqarray(h.full(), layout=dq.dia), f) for h, f in case.terms]
    first, *rest = (dq.modulated(function(f, jnp), m) if f else dq.constant(m) for m, f in parts)
    h = sum(rest, first)
    jumps = [dq.asqarray(jump.full(), layout=dq.dia) for jump in case.jumps]
    rho, times = dq.asqarray(case.ket.proj().full()), jnp.array([0.0, case.end])

    def prepare(tol: float) -> Callable[[], np.ndarray]:
        steps = getattr(dq.method, method)(rtol=tol, atol=tol, max_steps=10**7)
        run = jax.jit(
            lambda rho: dq.mesolve(h, jumps, rho, times, method=steps).states.to_jax()[-1]
        )
        compiled = run.lower(rho).compile()
        return lambda: np.asarray(compiled(rho))

    return prepare


def _finalists(case: Case) -> Iterator[tuple[str, Solver]]:
    """Each of QuTiP's methods in its best layout, the fastest first, by a short trial run."""
    short, trials = case._replace(end=case.end / 50), []
    for method in ("vern7", "tsit5", "vern9", "dop853", "adams"):
        layouts = [(method, *form) for form in (("csr", False), ("dia", False), ("dia", True))]
        trials.append(
            min((fastest(partial(with_qutip(short, *k), 1e-8), 0.02)[0], k) for k in layouts)
        )
    for _, (method, layout, matrix_form) in sorted(trials):
        name = f"{method}, {layout}{', matrix form' * matrix_form}"
        yield name, with_qutip(case, method, layout, matrix_form)


def race(case: Case) -> Iterator[tuple[str, str, float, float]]:
    answer = with_qutip(case, "vern9", "csr", False)(1e-13)()

    def error(rho: np.ndarray) -> float:
        return np.linalg.norm(rho - answer)

    yield "qcm", "", *loosest(partial(with_qcm, case), error, TARGET)[1:]
    others = [(method, with_dynamiqs(case, method)) for method in ("Dopri8", "Tsit5")]
    for peer, variants in (("QuTiP", _finalists(case)), ("dynamiqs", others)):
        record, tol = np.inf, TARGET
        for name, solver in variants:
            with suppress(qutip.solver.integrator.IntegratorException):  # It takes it for stiff.
                found, seconds, reached = loosest(solver, error, min(30 * tol, TARGET), record)
                record, tol = min((record, tol), (seconds, found))
                yield peer, f"{name}, {found:.0e}", seconds, reached


def main(wanted: str = "") -> None:
    print_race({name: partial(race, case()) for name, case in CASES.items() if wanted in name})


if __name__ == "__main__":
    run_on_one_core(main)
