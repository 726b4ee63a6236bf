"""qcm as one of QuTiP's integrators."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import qutip
from qutip.solver.integrator import Integrator

from qcm.arrays import Array
from qcm.engine.run import Run
from qcm.engine.stepper import Stepper
from qcm.equations.conservation import NotHermitianError
from qcm.qutip import internals
from qcm.qutip.functions import entries_of
from qcm.qutip.generators import Generator, generator_of, terms_from, with_new_args
from qcm.qutip.lookahead import LookAhead
from qcm.qutip.settings import DEFAULTS, options_from


def _entries_in(parts: list[Any]) -> list[list[bytes]]:
    return [entries_of(internals.read_element(part)) for part in parts]


class QcmIntegrator(Integrator):
    """Cayley–Magnus methods, with a bound on the global error. Use `method="qcm"`."""

    integrator_options = DEFAULTS
    support_time_dependant = True
    supports_blackbox = False
    method = name = "qcm"
    _options: dict[str, Any]

    @property
    def options(self) -> dict[str, Any]:
        """
        Options of the qcm integrator:

        atol, rtol : float, default: None
            The larger of those given bounds the global error; 1e-8 if neither is.

        max_step : float, default: 0
            The longest step; 0 for no limit.

        nsteps : int, default: None
            Accepted, and always met: there is no budget of steps.

        scheme : str, default: "auto"
            A method of ``qcm.propagate``.

        breakpoints : sequence of float, default: ()
            Times that steps must land on.

        resolution : float, default: None
            No pulse hidden in a function is shorter than this; by default 1/5000 of the span.

        period : float, default: None
            H repeats after this time, so that one period can serve for many.
        """
        return self._options

    @options.setter
    def options(self, new: dict[str, Any]) -> None:
        # QuTiP's own setter skips None, which is the default of most of these options.
        self._options = self._options | {name: new[name] for name in DEFAULTS if name in new}

    def _prepare(self) -> None:
        self._settings = options_from(self.options)
        self._is_matrix_form = internals.is_matrix_form(self.system)
        self._is_super = self._is_matrix_form or self.system.issuper
        self._stepping: LookAhead | None = None
        self._model: Generator | None = None
        self._parts: list[Any] = []  # of the system, from which the model was made
        self._entries: list[list[bytes]] = []  # of the matrices in those parts
        self._has_restarted = False  # since those were last compared
        # QuTiP allows loss and gain without being told, so their absence is only tried first.
        self._checked = True

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_stepping": None, "_model": None, "_parts": [], "_entries": []}

    def arguments(self, args: dict[str, Any]) -> None:
        """The run goes on without a restart, so that one tolerance covers all of it."""
        self.system.arguments(args)

    def _present_model(self, t: float) -> Generator:
        """Return the model for the way to t. It is kept until part of the system changes."""
        if t < self._t and self._is_super and self._checked:  # Backwards, decay is gain.
            self._stop_checking()
        parts, model = internals.parts_of(self.system, self._is_matrix_form), self._model
        if model is not None and self._has_restarted and self._entries != _entries_in(parts):
            model = None
        if model is not None and parts == self._parts:
            self._has_restarted = False
            return model
        system = internals.as_superoperator(self.system) if self._is_matrix_form else self.system
        if model is not None:
            model = None if self._is_matrix_form else with_new_args(model, self._parts, parts)
        if model is None:
            terms = terms_from(internals.elements_of(system))
            model = generator_of(terms, system.shape[0], self._is_super, self._checked)
            self._entries = _entries_in(parts)
        if self._stepping and self._model and type(model.equation) is type(self._model.equation):
            self._stepping.switch(model)
        else:
            self._stepping = None
        self._model, self._parts, self._has_restarted = model, parts, False
        return model

    def _stop_checking(self) -> None:
        self._stepping, self._model, self._checked = None, None, False

    def set_state(self, t: float, state0: Any) -> None:
        self._t, self._state = t, np.array(state0.to_array(), complex)
        self._stepping, self._is_set, self._shape = None, True, self._state.shape
        self._has_restarted = True
        if self._is_matrix_form:
            self._state = self._state.ravel("F")

    def get_state(self, copy: bool = True) -> tuple[float, Any]:
        state = self._state.reshape(self._shape, order="F") if self._is_matrix_form else self._state
        return self._t, internals.dense_copy(state, "F")

    def integrate(self, t: float, copy: bool = True) -> tuple[float, Any]:
        try:
            model = self._present_model(t)
            if self._stepping is None:
                self._stepping = LookAhead(Stepper(model, self._state, self._t, self._settings))
            self._t, self._state = t, self._stepping.advance(float(t))
        except NotHermitianError:
            self._stop_checking()
            return self.integrate(t)
        return self.get_state()

    def run(self, tlist: Any) -> Iterator[tuple[float, Any]]:
        """Times that are known together are taken together, which is much faster."""
        ahead = list(tlist[1:])
        times = np.array([self._t, *ahead])
        if np.count_nonzero(times[1:] < times[:-1]) and np.count_nonzero(times[1:] > times[:-1]):
            yield from map(self.integrate, ahead)
            return
        self._stepping, done = None, 0
        try:
            for state in self._states(times):
                self._t, self._state, done = ahead[done], state, done + 1
                yield self.get_state()
        except NotHermitianError:
            self._stop_checking()
            yield from self.run([self._t, *ahead[done:]])

    def _states(self, times: Array) -> Iterator[Array]:
        """At all the times but the first."""
        run = Run(self._present_model(times[-1]), self._state, times, self._settings)
        states = (state for batch in run.watched(may_join=True) if batch for state in batch.states)
        next(states)
        yield from states


def register() -> None:
    if internals.integrator_is_supported():
        for solver in (qutip.SESolver, qutip.MESolver, qutip.BRSolver, qutip.FMESolver):
            solver.add_integrator(QcmIntegrator, "qcm")
    else:
        warnings.warn(
            f'qcm cannot register the integrator "qcm" with QuTiP {qutip.__version__}, whose '
            "integrators have another interface; qcm.qutip.sesolve and the rest still work",
            stacklevel=2,
        )
