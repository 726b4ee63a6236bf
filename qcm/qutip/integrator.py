"""qcm as one of QuTiP's integrators."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import qutip
from qutip.solver.integrator import Integrator

from qcm.arrays import Array
from qcm.engine.monitor import Alarms
from qcm.engine.run import Run
from qcm.engine.stepper import Stepper
from qcm.equations.conservation import NotHermitianError
from qcm.models.base import Model
from qcm.qutip import internals
from qcm.qutip.convert import from_liouvillian, from_qobjevo
from qcm.qutip.settings import DEFAULTS, options_from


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
        self._stepper: Stepper | None = None
        self._hermitian = True  # QuTiP allows loss without being told, so this is only tried first.

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_stepper": None}

    def _model(self) -> Model:
        if (liouvillian := internals.liouvillian_of(self)) is not None:
            return from_liouvillian(liouvillian)
        return from_qobjevo(internals.hamiltonian_of(self), self._hermitian)

    def set_state(self, t: float, state0: Any) -> None:
        self._t, self._state = t, np.array(state0.to_array(), complex)
        self._stepper, self._is_set, self._shape = None, True, self._state.shape
        if internals.is_matrix_form(self.system):
            self._state = self._state.ravel("F")

    def get_state(self, copy: bool = True) -> tuple[float, Any]:
        state = self._state.reshape(self._shape, order="F").copy("F")
        return self._t, qutip.data.Dense(state, copy=False)

    def integrate(self, t: float, copy: bool = True) -> tuple[float, Any]:
        try:
            if self._stepper is None:
                self._stepper = Stepper(self._model(), self._state, self._t, self._settings)
                self._alarms = Alarms(self._settings, self._stepper.model)
            self._t, self._state = t, self._stepper.advance(float(t), self._alarms)
        except NotHermitianError:
            self._stepper, self._hermitian = None, False
            return self.integrate(t)
        return self.get_state()

    def run(self, tlist: Any) -> Iterator[tuple[float, Any]]:
        """Times that are known together are taken together, which is much faster."""
        ahead = list(tlist[1:])
        gaps = np.diff([self._t, *ahead])
        if (gaps > 0).any() and (gaps < 0).any():
            yield from map(self.integrate, ahead)
            return
        self._stepper, done = None, 0
        try:
            for state in self._states([self._t, *ahead]):
                self._t, self._state, done = ahead[done], state, done + 1
                yield self.get_state()
        except NotHermitianError:
            self._hermitian = False
            yield from self.run([self._t, *ahead[done:]])

    def _states(self, times: list[float]) -> Iterator[Array]:
        """At all the times but the first."""
        run = Run(self._model(), self._state, times, self._settings)
        states = (state for batch in run.watched() if batch for state in batch.states)
        next(states)
        yield from states


def register() -> None:
    if internals.integrator_is_supported():
        qutip.SESolver.add_integrator(QcmIntegrator, "qcm")
        qutip.MESolver.add_integrator(QcmIntegrator, "qcm")
    else:
        warnings.warn(
            f'qcm cannot register the integrator "qcm" with QuTiP {qutip.__version__}, whose '
            "integrators have another interface; qcm.qutip.sesolve and the rest still work",
            stacklevel=2,
        )
