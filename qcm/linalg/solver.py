"""The interface that every solver implements.

The fastest way to apply exp(−iK) depends on the structure of K, so there are many solvers. The
code that chooses among them, runs them and differentiates them should not have to know which one
it holds. They therefore all derive from `Solver`, and declare there what they can do.

A solver is built for one family of matrices Hⱼ. The *rule* that it is given with each call says
how closely to follow the exponential. For a solver in `solves/`, the rule is a `Rational`
approximation. For one in `series/`, it is the size of the terms at which the series is cut off.
"""

from typing import Protocol, TypeVar

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Exponents

Rule_contra = TypeVar("Rule_contra", contravariant=True)


class Solver(Protocol[Rule_contra]):
    """Applies a product of exponentials exp(−iKₖ), or of their rational approximations.

    Attributes:
        name: what `stats["solver"]` reports.
        can_undo: whether the solver implements `undo`. Gradients work without it, but must then
            store the state after every stage (see `products/adjoints`).
        product_cost: the nanoseconds for one product with K, if the solver knows them better from
            its own layout than they can be estimated from the number of entries.
    """

    name: str
    can_undo: bool = False
    product_cost: float | None = None

    def run(self, x: Array, exponents: Exponents, rule: Rule_contra, /) -> Array:
        """Return the states (stops, columns, dim) that the product makes of x (columns, dim).

        x is not changed. The offsets of the exponents serve only to make a rational approximation
        more accurate, so a series is given zeros.
        """

    def undo(
        self,
        both: Array,
        weights: Array,
        rule: Rule_contra,
        wanted: tuple[int, ...],
        energies: Array,
        /,
    ) -> Array:
        """Take a state and its adjoint back through a unitary product, and differentiate it.

        The product is what `run` applies for these weights and the offsets `weights @ energies`,
        times the phase exp(−i·Σ offsets) that `run` leaves out. The family must be Hermitian, and
        a `Rational` must have a `numerator`.

        Args:
            both: the state x and its adjoint λ, as (2, columns, dim). It holds their values after
                the product, and is overwritten with those before it.
            weights: (exponentials, members), in the order in which they acted.
            rule: as for `run`.
            wanted: the members whose weights are to be differentiated by, in rising order.
            energies: the multiple of I that was subtracted from each member.

        Returns:
            The derivatives of a real J with dJ = Re⟨λ, dx⟩, as (exponentials, wanted).
        """
        message = f"the solver {self.name!r} cannot undo its exponentials"
        raise NotImplementedError(message)
