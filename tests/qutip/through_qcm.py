"""A pytest plugin that sends QuTiP's own tests of its solvers through qcm.

THROUGH=function replaces `mesolve`, `mcsolve`, `steadystate`, `spectrum` and the correlations;
THROUGH=integrator makes "qcm" the default method.
With this folder on PYTHONPATH: pytest --pyargs qutip.tests.solver.test_mesolve -p through_qcm
"""

import os
import sys

import qutip

import qcm.qutip


def mesolve(*values, options=None, **keywords):
    """Some of the tests name a method of QuTiP's, which qcm refuses."""
    options = {name: value for name, value in (options or {}).items() if name != "method"}
    return qcm.qutip.mesolve(*values, options=options, **keywords)


if os.environ.get("THROUGH") == "function":
    sys.modules["qutip.solver.mesolve"].mesolve = mesolve
    for name in qcm.qutip.__all__:
        if name.startswith(("steadystate", "spectrum", "correlation_")):
            setattr(qutip, name, getattr(qcm.qutip, name))
    sys.modules["qutip.solver.mcsolve"].mcsolve = qcm.qutip.mcsolve
elif os.environ.get("THROUGH") == "integrator":
    qutip.MESolver.solver_options["method"] = "qcm"
