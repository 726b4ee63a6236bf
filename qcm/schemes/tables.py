"""The built-in tables. Rows are in the order of the product: the first acts last."""

from collections.abc import Sequence
from functools import cache

from qcm.schemes.scheme import Scheme

Row = tuple[float, ...]


def _symmetric(left: Sequence[Row], middle: Row | None = None) -> tuple[Row, ...]:
    """A time-symmetric table: the right half mirrors the left, with α₂ negated."""
    right = [(row[0], -row[1], *row[2:]) for row in reversed(left)]
    return (*left, *([middle] if middle else []), *right)


# Blanes, Casas and Iserles, "On a class of modified Cayley–Magnus methods", Table 1.
# The three-map scheme is due to Maslovskaya et al., whom they cite.
def _cay3() -> tuple[Row, ...]:
    w = 1 / (2 - 2 ** (1 / 3))
    return _symmetric([(w, 1 / (12 * (1 - w)))], (1 - 2 * w, 0))


def _cay5() -> tuple[Row, ...]:
    w = 1 / (4 - 4 ** (1 / 3))
    outer = 7 / (240 * (1 - 2 * w))
    inner = (1 - 12 * (1 - w) * outer) / (12 * (1 - 3 * w))
    return _symmetric([(w, outer), (w, inner)], (1 - 4 * w, 0))


_CAY7 = _symmetric(
    [
        (0.43117553188396, 0.17979588264059018, 0.055007677335721684),
        (0.43117553188396, 0.08835088703663657, 0.1707144543780912),
        (-0.8341605550808652, 0.06389979531412822, -0.6265465634394808),
    ],
    (0.9436189826258903, 0, 0.884982196784669),
)
_CAY13 = _symmetric(
    [
        (0.172086777138706, 1 / 12, 1 / 23),
        (0.172086777138706, 0.0049981606172231335, -1 / 55),
        (0.172086777138706, 0.0052328434008880416, 1 / 35),
        (0.172086777138706, -0.082715747715483, -0.03516880921224163),
        (-0.45967745375388464, -0.07233744752005296, 0.06509491660750541),
        (0.5850565174736707, -0.0063913535826220485, -0.04429205088886197),
    ],
    (-0.6274523445492189, 0, 0.004329477802178489),
)


# Commutator-free products of exponentials: Blanes and Moan, Appl. Numer. Math. 56 (2006).
def _five_exponentials() -> tuple[Row, ...]:
    a = (0.2, 0.08734395950888931101, 0.03734395950888931101)
    b = (0.34815492558797391479, 0.053438272547684150, 0.00584269157837031012)
    return _symmetric([a, b], (1 - 2 * (a[0] + b[0]), 0, 1 / 12 - 2 * (a[2] + b[2])))


def _six_exponentials() -> tuple[Row, ...]:
    a = (0.208, 0.09023186422416794596, 0.03823186422416794596)
    b = (0.312, 0.04467385661651479788, 0.00439421553992544024)
    return _symmetric([a, b, (-0.02, 0.01407960659498524468, 1 / 24 - a[2] - b[2])])


MIDPOINT = ((1.0,),)
CF4 = _symmetric([(1 / 2, 1 / 6)])
CF6_FIVE = _five_exponentials()
CF6 = _six_exponentials()

# Name → (table, degree of the Padé approximant).
RATIONAL = {
    "cay1_2": (MIDPOINT, 1),
    "cay3_4": (_cay3(), 1),
    "cay5_4": (_cay5(), 1),
    "cay7_4": (_CAY7, 1),
    "cay13_6": (_CAY13, 1),
    "pade4_4": (CF4, 2),
    "pade6_4": (CF4, 3),
    "pade15_6": (CF6_FIVE, 3),
    "pade20_6": (CF6_FIVE, 4),
}

# The Magnus series by order, as word → coefficient; (1, 1, 3) stands for [α₁, [α₁, α₃]].
MAGNUS: dict[int, dict[tuple[int, ...], float]] = {
    4: {(1,): 1, (2, 1): 1 / 12},
    6: {
        (1,): 1,
        (3,): 1 / 12,
        (2, 1): 1 / 12,
        (2, 3): 1 / 240,
        (1, 1, 3): 1 / 360,
        (2, 1, 2): -1 / 240,
        (1, 1, 1, 2): 1 / 720,
    },
}


@cache
def scheme(name: str) -> Scheme:
    return Scheme(*RATIONAL[name], name=name)
