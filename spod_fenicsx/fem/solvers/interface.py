"""What the full model asks of a solver."""

from collections.abc import Callable
from typing import Protocol

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.schema import Solver as Settings
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.boundary import BoundaryData
from spod_fenicsx.fem.residual import Residual


class Solver(Protocol):
    """Solves with R(x) = rate E y - f(x) on the free dofs. Vectors are the layout's, and every method is collective.

    Only the solver knows how dofs are eliminated and how linear systems are solved. A failure is a NumericalError.
    """

    def solve(
        self,
        x: Array,
        rate: float,
        source: Array,
        accuracy: float,
        *,
        past: Array | None = None,
        newton_steps: int = 12,
    ) -> Array:
        """R(x) = source, from a guess whose fixed dofs stay. Where x is close to `past`, errors shrink with the gap."""

    def solve_transposed(self, x: Array, rate: float, right: Array, guess: Array, accuracy: float) -> Array:
        """(dR/dx)' multiplier = right, with zero on the fixed dofs."""

    def inverse(self, x: Array, rate: float, *, transposed: bool = False) -> Callable[[Array], Array]:
        """Accurate solves with dR/dx or its transpose, with zero on the fixed dofs. Valid until the next other call."""

    def extend(self, x: Array, values: Array, sources: Array | None = None) -> Array:
        """(size, columns): steady solutions of the equation linearised at x, with `values` on the fixed dofs."""

    def project(self, weighted: Array, dt: float) -> Array:
        """The state nearest to a field, given as mass @ field, that meets the constraint and is zero where fixed."""

    def clear(self) -> None:
        """Drop whatever is kept from earlier solves."""

    def close(self) -> None: ...


type SolverFactory = Callable[[Assembler, Residual, BoundaryData, Settings], Solver]
"""Builds a solver from the forms, their residual, the fixed and tied dofs, and the case's `solver` section."""
