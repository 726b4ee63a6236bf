"""A projector kept as its vectors, since its matrix would be dense."""

from typing import Any

import numpy as np
from pydantic import field_validator

from qcm.arrays import Array, numbers
from qcm.frozen import Frozen


class Projector(Frozen):
    """Σ |v⟩⟨v| over the orthonormal columns v of `vectors`."""

    vectors: Any

    @field_validator("vectors")
    @classmethod
    def _read(cls, given: object) -> Array:
        vectors = numbers(given, "vectors")
        if vectors.ndim != 2:
            raise ValueError(f"expected columns, got shape {vectors.shape}")
        return vectors

    @property
    def dim(self) -> int:
        return len(self.vectors)

    def __matmul__(self, columns: Array) -> Array:
        return self.vectors @ (self.vectors.conj().T @ columns)

    def brackets(self, x: Array) -> Array:
        """⟨x|P|x⟩ along the last axis."""
        return np.sum(np.abs(x @ self.vectors.conj()) ** 2, axis=-1)
