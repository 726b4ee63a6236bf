"""Lets a model take a QobjEvo among its terms. The bridge is imported when the first one comes."""

from typing import TYPE_CHECKING, Any

from qcm.equations.terms import register_reader

if TYPE_CHECKING:
    from qutip import QobjEvo


def _read_qobjevo(operator: "QobjEvo") -> list[Any]:
    from qcm.qutip.convert import terms_of

    return terms_of(operator)


register_reader("QobjEvo", _read_qobjevo)
