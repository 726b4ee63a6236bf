"""A kernel for one width of band gives the general kernel's bits, and is compiled when it pays."""

import numpy as np
import pytest
from scipy import sparse

from qcm.linalg.kernels import variants
from qcm.linalg.kernels.jit import kernel
from qcm.linalg.kernels.variants import Variants
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.solves import band_lanes, factored
from qcm.linalg.solves.banded import Band
from qcm.linalg.solves.filters import low_pass
from qcm.linalg.solves.rational import Rational
from qcm.schemes import pade
from tests.helpers import random_hermitian

PADE = Rational(*pade.factors(3, False), pade.numerator(3, 3))


@pytest.mark.parametrize(
    ("width", "is_real", "in_lanes", "is_constant"),
    [
        (1, True, False, False),
        (1, True, True, False),
        (2, True, False, False),
        (4, False, False, False),
        (3, False, False, True),
        (2, True, True, True),
    ],
)
def test_both_kernels_give_the_same_bits(monkeypatch, width, is_real, in_lanes, is_constant):
    dim, rng = 37, np.random.default_rng(width)
    inside = np.abs(np.subtract.outer(range(dim), range(dim))) <= width
    matrices = [random_hermitian(dim, k) * inside for k in range(3)]
    operators = Operators.of(
        [sparse.csr_array(m.real if is_real else m) for m in matrices], dim, True
    )
    solver = factored.Factored(operators, np.arange(dim), Band.of(dim, width, False), in_lanes)
    weights = rng.normal(size=(1 if is_constant else 21, 4)) * np.ones((21, 1))
    exponents = Exponents(weights[:, :3].copy(), weights[:, 3].copy(), np.array([5, 21]))
    x = rng.normal(size=(9, dim, 2)) @ [1, 1j]
    x[0, 1:] = 0
    called, types, results = (factored if is_constant else band_lanes)._run, set(), []
    for is_special in False, True:

        def run(_, shape, saving, general, special, *rest, is_special=is_special):
            first = special if is_special else general
            types.add(called.typeof_pyval(first))
            return called(first, *rest)

        monkeypatch.setattr(Variants, "run", run)
        results.append([solver.run(x, exponents, rule).tobytes() for rule in (PADE, low_pass(4))])
    assert len(types) == 2
    assert results[0] == results[1]


def test_the_special_kernel_is_compiled_once_the_general_one_has_lost_that_time():
    choice = Variants(lambda form: form)
    forms = [
        choice.run("narrow", 0.3 * variants._COMPILING, "general", "special") for _ in range(5)
    ]
    assert forms == ["general"] * 3 + ["special"] * 2
    assert choice.run("wider", 1.0, "general", "special") == "general"
    assert choice.run("long", 2 * variants._COMPILING, "general", "special") == "special"


def test_a_special_kernel_on_disk_is_used_at_once():
    @kernel
    def length(form):
        return len(form)

    length((0, 0))
    assert Variants(length).run(2, 1.0, (), (0, 0)) == 2
    assert Variants(length).run(3, 1.0, (), (0, 0, 0)) == 0
