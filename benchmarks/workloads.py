"""Calls of the kinds that fill QuTiP's tutorials. Each builds its operators, as a script would.

A workload takes a `Side`, and returns an array by which its accuracy is judged.
"""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import qutip

TWO_PI = 2 * np.pi
X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()


class Side(NamedTuple):
    """One way to make a call: whose function it is, and with which options."""

    module: ModuleType
    options: dict[str, Any]

    def call(self, name: str, *values: Any, options: Any = None, **keywords: Any) -> Any:
        function = getattr(self.module, name)
        return function(*values, options={**(options or {}), **self.options}, **keywords)


class Workload(NamedTuple):
    function: str  # the name of what it calls in QuTiP
    run: Callable[[Side], np.ndarray]


WORKLOADS: dict[str, Workload] = {}


def _workload(title: str, function: str) -> Callable[[Any], Any]:
    def enter(run: Callable[[Side], np.ndarray]) -> Callable[[Side], np.ndarray]:
        WORKLOADS[title] = Workload(function, run)
        return run

    return enter


def _modes(*levels: int) -> list[qutip.Qobj]:
    """Return the lowering operator of each factor of a product space."""
    return [
        qutip.expand_operator(qutip.destroy(n, dtype="csr"), list(levels), k)
        for k, n in enumerate(levels)
    ]


def _cascade(*outputs: qutip.Qobj) -> qutip.Qobj:
    """Return the terms by which the output of one system drives the next."""
    source, sink = outputs
    forward = qutip.sprepost(source, sink.dag()) - qutip.spre(sink.dag() @ source)
    return forward + qutip.sprepost(sink, source.dag()) - qutip.spost(source.dag() @ sink)


def _stacked(result: Any) -> np.ndarray:
    return np.array([state.full() for state in result.states])


@_workload("a damped qubit", "mesolve")
def damped_qubit(side: Side) -> np.ndarray:
    problem = np.pi * X, qutip.basis(2, 0), np.linspace(0, 5, 100), [Z / 2]
    return side.call("mesolve", *problem, e_ops=[Z]).expect[0]


@_workload("a photon decays into a warm bath, 4 levels", "mesolve")
def thermal_decay(side: Side) -> np.ndarray:
    a, number, kappa, occupation = qutip.destroy(4), qutip.num(4), 7.75, 0.063
    c_ops = [np.sqrt(kappa * (occupation + 1)) * a, np.sqrt(kappa * occupation) * a.dag()]
    problem = number, qutip.basis(4, 1), np.linspace(0, 0.6, 100), c_ops
    return side.call("mesolve", *problem, e_ops=[number]).expect[0]


@_workload("vacuum Rabi oscillations, 30 levels", "mesolve")
def vacuum_rabi(side: Side) -> np.ndarray:
    a, s = _modes(15, 2)
    numbers, exchange = [a.dag() @ a, s.dag() @ s], a.dag() @ s
    h = TWO_PI * (sum(numbers) + 0.05 * (exchange + exchange.dag()))
    c_ops = [np.sqrt(0.005) * a, np.sqrt(0.05) * s]
    problem = h, qutip.basis([15, 2], [0, 1]), np.linspace(0, 25, 101), c_ops
    return np.array(side.call("mesolve", *problem, e_ops=numbers).expect)


@_workload("a driven qubit, with a string", "sesolve")
def driven_qubit(side: Side) -> np.ndarray:
    h = [-TWO_PI * (X / 10 + Z / 2), [1.25 * TWO_PI * Z, "sin(w*t)"]]
    problem = h, qutip.basis(2, 0), np.linspace(0, 10, 500)
    return side.call("sesolve", *problem, e_ops=[qutip.num(2)], args={"w": TWO_PI}).expect[0]


@_workload("five dephasing spins, 200 states", "mesolve")
def spin_chain(side: Side) -> np.ndarray:
    sizes = [2] * 5
    zs = [qutip.expand_operator(Z, sizes, k) for k in range(5)]
    exchange = (X & X) + (Y & Y) + (Z & Z)
    bonds = sum(qutip.expand_operator(exchange, sizes, [k, k + 1]) for k in range(4))
    h, start = -TWO_PI * (sum(zs) / 2 + bonds / 20), qutip.basis(sizes, [1, 0, 0, 0, 0])
    c_ops = [np.sqrt(0.02) * z for z in zs]
    return _stacked(side.call("mesolve", h, start, np.linspace(0, 100, 200), c_ops))


@_workload("a gate by square pulses, 40 levels", "mesolve")
def square_pulses(side: Side) -> np.ndarray:
    bus, first, second = _modes(10, 2, 2)
    coupling = TWO_PI * bus.dag() @ (0.01 * first + 0.0125 * second)
    h = [
        coupling + coupling.dag(),
        [TWO_PI * bus.dag() @ bus, lambda t: 5.0],
        [TWO_PI * (first.dag() @ first - 0.5), lambda t: 5.0 if 20 < t <= 32.5 else 3.0],
        [TWO_PI * (second.dag() @ second - 0.5), lambda t: 5.0 if 60 < t <= 80 else 2.0],
    ]
    c_ops = [0.01 * bus, np.sqrt(0.005) * first, np.sqrt(0.005) * second]
    start = qutip.basis([10, 2, 2], [0, 1, 0])
    return _stacked(side.call("mesolve", h, start, np.linspace(0, 100, 500), c_ops))


@_workload("dispersive readout, 1000 kets of 40 levels", "mesolve")
def readout(side: Side) -> np.ndarray:
    oscillator = qutip.num(20) + 0.5
    h = TWO_PI * ((oscillator & (2 + 0.025 * Z)) + (qutip.qeye(20) & (1.5 * Z)))
    start = qutip.coherent(20, 2) & qutip.Qobj([1, 1]).unit()
    times = np.linspace(0, 250, 1000)
    return _stacked(side.call("mesolve", h, start, times, options={"nsteps": 5000}))


@_workload("a one-atom laser, 100 levels", "mesolve")
def laser(side: Side) -> np.ndarray:
    a, s = _modes(50, 2)
    h = TWO_PI * (a.dag() @ a + s.dag() @ s + 0.05 * (a + a.dag()) @ (s + s.dag()))
    problem = h, qutip.basis([50, 2]), np.linspace(0, 5, 5), [0.2 * a, np.sqrt(0.35) * s.dag()]
    return _stacked(side.call("mesolve", *problem, options={"nsteps": 5000}))


@_workload("a collapse operator as a function", "mesolve")
def turning_jump(side: Side) -> np.ndarray:
    jump = qutip.QobjEvo(lambda t: (X + 1j * (np.cos(2 * t) * Y + np.sin(2 * t) * Z)) / 4)
    problem = Z, qutip.basis(2, 1), np.linspace(0, 5, 20), [jump]
    return side.call("mesolve", *problem, e_ops=[Z]).expect[0]


@_workload("a short propagator", "propagator")
def short_propagator(side: Side) -> np.ndarray:
    h, options = [Z, [X, lambda t, w: np.cos(w * t)]], {"atol": 1e-10, "rtol": 1e-8}
    return side.call("propagator", h, [-1.0, 1.0], args={"w": 10.0}, options=options)[-1].full()


@_workload("`FloquetBasis`, with a function", "FloquetBasis")
def quasienergies(side: Side) -> np.ndarray:
    h = [-TWO_PI * (Z / 2 + X / 10), [1.25 * TWO_PI * X, lambda t, w: np.sin(w * t)]]
    return side.call("FloquetBasis", h, 1.0, {"w": TWO_PI}).e_quasi


@_workload("150 calls of `step`, with a function", "SESolver")
def stepping(side: Side) -> np.ndarray:
    jx, jz = qutip.jmat(1, "x"), qutip.jmat(1, "z")
    solver = side.call("SESolver", qutip.QobjEvo([jz @ jz, [jx, lambda t: np.sin(2 * t)]]))
    solver.start(qutip.basis(3, 0), 0)
    for t in np.linspace(0.1, 15, 150):
        state = solver.step(t)
    return state.full()


@_workload("a correlation at 20 × 20 times, with H as a function", "correlation_3op_2t")
def two_times(side: Side) -> np.ndarray:
    s, times = qutip.sigmam(), np.linspace(0, 3, 20)
    pulse = qutip.QobjEvo(lambda t: 3 * np.exp(-10 * (t - 1) ** 2) * X)
    problem = pulse, qutip.basis(2, 1), times, times, [s]
    return side.call("correlation_3op_2t", *problem, s.dag(), s.dag() @ s, s)


@cache
def _steady_state(system: Callable[[], tuple[qutip.Qobj, ...]]) -> qutip.Qobj:
    """It is kept, so that only the correlation is timed."""
    return qutip.steadystate(system()[0])


def _thermal_cascade() -> tuple[qutip.Qobj, ...]:
    a, first, second = _modes(10, 2, 2)
    own = qutip.liouvillian(None, [np.sqrt(0.2) * a, np.sqrt(0.1) * a.dag(), first, second])
    return own + _cascade(np.sqrt(0.05) * a, first) + _cascade(first / 2, second), first, second


@_workload("g² of two atoms in thermal light, 1600 rows", "correlation_3op_1t")
def cascaded_g2(side: Side) -> np.ndarray:
    liouvillian, first, second = _thermal_cascade()
    problem = liouvillian, _steady_state(_thermal_cascade), np.linspace(0, 5, 250), []
    return side.call("correlation_3op_1t", *problem, first.dag(), second.dag() @ second, first)


def _squeezed_cascade() -> tuple[qutip.Qobj, ...]:
    a, atom = _modes(10, 2)
    own = qutip.liouvillian(0.5j * (a.dag() @ a.dag() - a @ a), [2 * a, atom])
    return own + _cascade(np.sqrt(3.6) * a, atom), atom


@_workload("an atom in squeezed light, 400 rows and 2500 delays", "correlation_2op_1t")
def squeezed_correlation(side: Side) -> np.ndarray:
    liouvillian, atom = _squeezed_cascade()
    problem = liouvillian, _steady_state(_squeezed_cascade), np.linspace(0, 500, 2500), []
    return side.call("correlation_2op_1t", *problem, atom.dag(), atom)
