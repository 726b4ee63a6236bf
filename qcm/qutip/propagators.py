"""`propagator`, with QuTiP's signature and QuTiP's results."""

from numbers import Real
from typing import Any

import numpy as np
import qutip

from qcm.qutip.master import mesolve
from qcm.qutip.solve import sesolve, with_expressions


def propagator(
    H: Any,
    t: Any,
    c_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
    piecewise_t: Any = None,
    **kwargs: Any,
) -> qutip.Qobj | list[qutip.Qobj]:
    """`qutip.propagator` on qcm's engine: U(t), or a superoperator if the system is open.

    Args:
        H: a Hamiltonian or a Liouvillian, in any form that QobjEvo takes.
        t: a time, for the propagator from 0; or a list of times, for a list of the propagators
            from the first of them. An open system goes only forwards.
        c_ops: a collapse operator, or a list of them.
        args, options: as for `sesolve`.
        piecewise_t: times at which H or a collapse operator jumps. They become breakpoints, and
            the operators need not be constant between them.
        kwargs: passed to QobjEvo, as `tlist` for coefficients that are arrays.
    """

    def evolving(operator: Any) -> qutip.QobjEvo:
        given = with_expressions(operator, args or {})
        return qutip.QobjEvo(given, args, **{"compress": False, **kwargs})

    options = {**(options or {}), "store_states": True}
    if piecewise_t is not None:
        given = options.get("breakpoints")
        options["breakpoints"] = np.append(() if given is None else given, list(piecewise_t))
    c_ops = [] if c_ops is None else c_ops if isinstance(c_ops, list) else [c_ops]
    H, times = evolving(H), [0, t] if isinstance(t, Real) else t
    identity = qutip.qeye_like(H)
    if H.issuper or c_ops:
        identity = identity if H.issuper else qutip.spre(identity)
        states = mesolve(H, identity, times, list(map(evolving, c_ops)), options=options).states
    else:
        states = sesolve(H, identity, times, options=options).states
    return states[-1] if isinstance(t, Real) else states
