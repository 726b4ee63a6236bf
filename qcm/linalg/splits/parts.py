"""The interface between a splitting method and the two parts of a family.

The exponential of A + B may be expensive although those of A and of B are cheap. A splitting method
takes them in turn, with weights from its own table. A subclass of `Parts` recognises one way of
dividing a family so, and applies the exponentials. A *stage* is one exponential of A followed by
one of B.
"""

from typing import Self

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Operators


class NoSplitError(ValueError):
    """The family cannot be divided into parts of the kind that was asked for."""


class Parts:
    """A division of each member into Aⱼ + Bⱼ.

    The Aⱼ commute with each other, so the evolution under A alone is one exponential even if the
    weights depend on time. The constructor raises `NoSplitError` if the family does not suit.

    Attributes:
        name: what `stats["solver"]` reports.
        can_undo: whether the class implements `undo`. If not, gradients store a frame for each
            stage, and pass those to `slopes`.
    """

    name: str
    can_undo = False

    def __init__(self, operators: Operators) -> None:
        raise NotImplementedError

    @classmethod
    def of(cls, operators: Operators) -> Self:
        """Return the parts of this family. They are cached with it, and so is a refusal."""
        if cls not in operators.analysis:
            try:
                operators.analysis[cls] = cls(operators)
            except NoSplitError as error:
                operators.analysis[cls] = str(error)
        if isinstance(parts := operators.analysis[cls], str):
            raise NoSplitError(parts)
        return parts

    def cost(self, columns: int, weights: Array) -> float:
        """Nanoseconds for one exponential of each part, with about these weights.

        The numbers in it are fitted to timings, and serve only to rank the methods.
        """
        raise NotImplementedError

    def spread(self, x: Array, weights: Array, faint: float) -> float:
        """Return the range of A's energies in x, ignoring tails of relative norm `faint`.

        It says how fast A moves the state across the features of B, and so limits the step. Zero
        means that there is no such limit.
        """
        return 0.0

    def run(self, x: Array, a: Array, b: Array, stops: Array, closing: Array) -> Array:
        """Apply exp(−iΣ aₖⱼAⱼ) and then exp(−iΣ bₖⱼBⱼ), for each stage k in turn.

        Returns the states after `stops` stages. Output n is given one more exponential, exp(−iΣ
        closingₙⱼAⱼ), which does not affect the stages that follow.
        """
        raise NotImplementedError

    def slopes(
        self, wanted: tuple[int, ...], adjoints: Array, states: Array, b: Array
    ) -> tuple[Array, Array]:
        """Return dJ/da and dJ/db, each (frames, wanted), from stored states and adjoints.

        Each frame lies in the middle of its stage, after the exponential of A and before that of B.
        """
        raise NotImplementedError

    def undo(self, both: Array, a: Array, b: Array, wanted: tuple[int, ...]) -> tuple[Array, Array]:
        """Take a state and its adjoint back through a unitary product, and differentiate it.

        This is `Solver.undo`, with one table of weights and one of derivatives for each part. The
        product is that of `run` without a closing exponential, and `both` is overwritten. The
        result is dJ/da and dJ/db, each (stages, wanted), in the order in which the stages acted.
        """
        raise NotImplementedError(f"the parts {self.name!r} cannot undo their exponentials")
