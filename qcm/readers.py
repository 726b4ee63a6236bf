"""Lets a model take a QobjEvo among its terms. The bridge is imported when the first one comes."""

from typing import Any

from qcm.equations.terms import register_reader


def _read_qobjevo(operator: Any) -> list[Any]:
    from qcm.qutip.convert import terms_of

    return terms_of(operator)


register_reader("QobjEvo", _read_qobjevo)
