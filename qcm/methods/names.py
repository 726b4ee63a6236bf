"""Methods by name."""

from collections.abc import Callable
from functools import partial

from qcm.methods.magnus import Magnus
from qcm.methods.product import Method, Product, approximant
from qcm.methods.runge_kutta import Collocation
from qcm.methods.splitting import Split
from qcm.schemes import tables
from qcm.schemes.scheme import Scheme
from qcm.schemes.splittings import SPLITTINGS

_COMPARISON: dict[str, Callable[[], Method]] = {
    "mag4": partial(Magnus, 4),
    "mag6": partial(Magnus, 6),
    "cf4": partial(Product, "cf4", 4, tables.CF4, None),
    "cf6": partial(Product, "cf6", 6, tables.CF6, None),
    "rkgl4": partial(Collocation, 2),
    "rkgl6": partial(Collocation, 3),
}
FOR_ANY_MODEL = (*tables.RATIONAL, *_COMPARISON)
NAMES = (*FOR_ANY_MODEL, *SPLITTINGS)


def method_for(choice: str | Scheme) -> Method:
    if isinstance(choice, str):
        if choice in _COMPARISON:
            return _COMPARISON[choice]()
        if choice in SPLITTINGS:
            return Split(choice)
        choice = tables.scheme(choice)
    return Product(choice.name, choice.order, choice.weights, approximant(choice.degree))
