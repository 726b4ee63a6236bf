"""The check that H is Hermitian, for entries whose squares overflow."""

import numpy as np
import pytest
from scipy import sparse

import qcm
from tests.helpers import X

LOWER = np.array([[0.0, 1], [0, 0]])
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("size", [1e200, 1e300])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_huge_term_is_not_symmetrised_in_silence(size, form):
    with pytest.raises(ValueError, match=r"not Hermitian.*relative defect 1\.4"):
        qcm.propagate([form(size * LOWER)], [0, 1], [0, 1 / size])


@pytest.mark.parametrize("size", [1e200, 1e300])
def test_huge_conjugate_terms_pass(size):
    drive = qcm.Cosine(1, 0.5 * size)
    terms = [(size * LOWER, drive), (size * LOWER.T, drive)]
    state = qcm.propagate(terms, [1, 0], [0, 1 / size]).final_state
    area = 2 * np.sin(0.5)
    assert state == pytest.approx(np.cos(area) * np.eye(2)[0] - 1j * np.sin(area) * X[0], abs=1e-8)
