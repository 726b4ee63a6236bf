"""The matrices of a spectral grid that has several surfaces, or a vector potential."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from qcm.arrays import Array
from qcm.coefficients.base import Constant
from qcm.equations.conservation import Conservation
from qcm.equations.terms import Term
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.mixed import MixedOperators, adjoint_blocks, blocks_of
from qcm.linalg.transforms.mixed import MixedSpectral


def is_mixed(terms: Sequence[Term]) -> bool:
    return any(isinstance(term.matrix, MixedSpectral) for term in terms)


def lower_mixed(
    terms: Sequence[Term], complex_: Sequence[int], dim: int, factor: float, conserved: bool
) -> tuple[MixedOperators, Array, list[str], Conservation | None]:
    """Return the fields of `lowering.Lowered`. Each term is kinetic, or has a block at each point.

    The coefficient of a kinetic term declares that it is real, so it has no imaginary channel.
    """
    fixed = [term for term in terms if isinstance(term.coefficient, Constant)]
    moving = [term for term in terms if not isinstance(term.coefficient, Constant)]
    channels = [[(term.coefficient(0), term) for term in fixed]]
    channels += [[(1.0, term)] for term in moving] + [[(1j, moving[k])] for k in complex_]
    labels = [", ".join(dict.fromkeys(term.label for _, term in each)) for each in channels]
    motions, matrices = [], [sparse.csr_array((dim, dim)) for _ in channels]
    for j, channel in enumerate(channels):
        for weight, term in channel:
            if isinstance(term.matrix, MixedSpectral):
                assert not weight.imag
                motions.append((j, term.matrix * (factor * weight.real)))
            else:
                matrices[j] = sparse.csr_array(matrices[j] + factor * weight * term.matrix)
    blocks = blocks_of(Operators.of(matrices, dim, False), motions[0][1].surfaces)
    conservation = None
    if conserved and not np.array_equal(blocks, adjoint_blocks(blocks)):
        # What the Hermitian part removes is checked to be rounding, at every time.
        conservation = Conservation(matrices, labels, None)
        blocks = (blocks + adjoint_blocks(blocks)) / 2
    motions = [(j, motion) for j, motion in motions if motion.levels.any()]
    kept = sorted({j for j, _ in motions} | {j for j, each in enumerate(blocks) if each.any()})
    motions = [(kept.index(j), motion) for j, motion in motions]
    operators = MixedOperators(motions, blocks[kept], conserved)
    return operators, np.array(kept, np.intp), [labels[j] for j in kept], conservation
