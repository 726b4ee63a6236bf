"""What a splitting asks of its two parts."""

from typing import Self

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Operators


class NoSplitError(ValueError):
    """The family is not made of two such parts."""


class Parts:
    """Each member is Aⱼ + Bⱼ. The Aⱼ commute, so that time can run on while they act."""

    name: str
    can_undo = False

    def __init__(self, operators: Operators) -> None:
        raise NotImplementedError

    @classmethod
    def of(cls, operators: Operators) -> Self:
        """Kept with the operators, and so is a refusal."""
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
        """How fast A carries all but a part `faint` of x across B's features, as an energy."""
        return 0.0

    def run(self, x: Array, a: Array, b: Array, stops: Array, closing: Array) -> Array:
        """exp(−iΣ aₖⱼAⱼ), then exp(−iΣ bₖⱼBⱼ), for each k in turn.

        Returns the states after `stops` such pairs and one more exp(−iΣ closingⱼAⱼ) each.
        """
        raise NotImplementedError

    def slopes(
        self, wanted: tuple[int, ...], adjoints: Array, states: Array, b: Array
    ) -> tuple[Array, Array]:
        """dJ/da and dJ/db, each (frames, wanted). A frame lies after its A, and before its B."""
        raise NotImplementedError

    def undo(self, both: Array, a: Array, b: Array, wanted: tuple[int, ...]) -> tuple[Array, Array]:
        """Take a state and its adjoint back through a unitary product, and differentiate it.

        This is `Solver.undo`, with one table of weights and one of derivatives for each part. The
        product is that of `run` without a closing exponential, and `both` is overwritten. The
        result is dJ/da and dJ/db, each (stages, wanted), in the order in which the stages acted.
        """
        raise NotImplementedError(f"the parts {self.name!r} cannot undo their exponentials")
