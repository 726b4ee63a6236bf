"""A pytest plugin that sends QuTiP's own tests of its solvers through qcm.

THROUGH=function replaces each solver of QuTiP's that qcm.qutip has, except `propagator`;
THROUGH=integrator makes "qcm" the default method.
With this folder on PYTHONPATH: pytest --pyargs qutip.tests.solver.test_mesolve -p through_qcm
"""

import os
import sys

import qutip

import qcm.qutip


def without_method(solve):
    """Some of the tests name a method of QuTiP's, which qcm refuses."""

    def call(*values, options=None, **keywords):
        options = {name: value for name, value in (options or {}).items() if name != "method"}
        return solve(*values, options=options, **keywords)

    return call


if os.environ.get("THROUGH") == "function":
    sys.modules["qutip.solver.mesolve"].mesolve = without_method(qcm.qutip.mesolve)
    sys.modules["qutip.solver.sesolve"].sesolve = without_method(qcm.qutip.sesolve)
    for name in qcm.qutip.__all__:
        if name.startswith(("steadystate", "spectrum", "correlation_")):
            setattr(qutip, name, getattr(qcm.qutip, name))
    sys.modules["qutip.solver.mcsolve"].mcsolve = qcm.qutip.mcsolve
elif os.environ.get("THROUGH") == "integrator":
    qutip.MESolver.solver_options["method"] = "qcm"
    qutip.SESolver.solver_options["method"] = "qcm"
