"""An equation linearised at a state: E dy/dt = A x, for x = [y, multiplier]."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.algebraic import Elimination
from spod_fenicsx.fem.equations.boundary import BoundaryData
from spod_fenicsx.fem.layout import Layout

type Solve = Callable[[Array], Array]


@dataclass(frozen=True)
class Pencil:
    """`operator` is A (size, size) and `mass` is E (dofs, dofs), both before boundary conditions.

    inverse(shift) solves with shift E - A, until it is called again. Sets of states are rows (count, dofs).
    Methods are collective.
    """

    operator: sparse.csr_array
    mass: sparse.csr_array
    boundary: BoundaryData
    layout: Layout
    inverse: Callable[[float], Solve]

    @cached_property
    def dynamics(self) -> sparse.csr_array:
        """(dofs, dofs): A without the constraint, which does no work on admissible states."""
        return self.operator[: self.layout.state_size, : self.layout.state_size]

    @cached_property
    def fastest_rate(self) -> float:
        """About the largest |eigenvalue|: Gershgorin's bound, with the diagonal of E in the place of E."""
        scale, sizes = self._weights**-0.5, abs(self.dynamics)
        reach = scale.copy()
        if self._elimination is not None:  # likewise for the block that determines the algebraic fields
            own = self._algebraic & (sizes.diagonal() > 0)
            reach[own] = (sizes @ scale)[own] / sizes.diagonal()[own]
        rates = scale * self._added_up(sizes @ reach)
        return float(self.layout.comm.allreduce(rates.max(), op=max)) or 1.0

    @cached_property
    def _diagonal(self) -> Array:
        return self.mass.diagonal()

    @cached_property
    def _weights(self) -> Array:
        """Infinite where there is no mass, so that a load there counts for nothing."""
        weights = self._added_up(self._diagonal)
        return np.where(weights > 0, weights, np.inf)

    @cached_property
    def _algebraic(self) -> Array:
        return np.isinf(self._weights)

    @cached_property
    def _elimination(self) -> Elimination | None:
        return Elimination(self.operator, self._algebraic, self.boundary) if self._algebraic.any() else None

    def _completed(self, rows: Array) -> Array:
        """No inner product sees the fields without a time derivative, so errors can grow there unnoticed."""
        return rows if self._elimination is None else self._elimination(rows.T).T

    def _added_up(self, load: Array) -> Array:
        """A load on the state's dofs, with the shares of all ranks in each entry."""
        layout = self.layout
        return layout.gather(layout.owned_load(layout.padded(load)))[: layout.state_size]

    def products(self, rows: Array, state: Array) -> Array:
        """Inner products in the diagonal of E, which is as good as E and much cheaper."""
        return self.layout.sum(rows @ (self._diagonal * state))

    def white_noise(self, generator: np.random.Generator) -> Array:
        """A state whose product with any state of unit norm is standard normal. No partition changes it."""
        return self.layout.part(generator.standard_normal(self.layout.of.state_size)) / np.sqrt(self._weights)

    def norms(self, columns: Array) -> Array:
        """The mass norm of each of the real or complex columns (dofs, count)."""
        return np.sqrt(self.layout.sum(np.sum(columns.conj() * (self.mass @ columns), axis=0).real))

    def projected(self, rows: Array) -> Array:
        """(count, count): the Galerkin model of dy/dt in admissible states. No fixed dof adds an eigenvalue to it."""
        rows = self._completed(rows)
        mass, dynamics = (self.layout.sum(rows @ (part @ rows.T)) for part in (self.mass, self.dynamics))
        return np.linalg.solve(mass, dynamics)

    def residual(self, value: complex, x: Array) -> float:
        """|A x - value E y| / |y| on the free dofs, as a rate."""
        layout, y = self.layout, x[: self.layout.state_size]
        defect, total = self.operator @ x - value * layout.padded(self.mass @ y), 0.0
        for part in (defect.real.copy(), defect.imag.copy()):
            part[self.boundary.dofs] = 0
            load = self.boundary.ties.fold(part)[: len(y)]
            total += float(layout.sum(load @ (self._added_up(load) / self._weights)))
        return float(np.sqrt(max(total, 0.0)) / self.norms(y[:, None])[0])

    def spreading(self) -> sparse.csr_array:
        """(size, unknowns): x from its free dofs, of which the state's come first. For whole vectors."""
        size, free = self.layout.size, np.concatenate(_free_dofs(self.boundary, self.layout))
        return sparse.eye_array(size, format="csr")[self.boundary.ties.owners(size)][:, free]

    def admissible_basis(self) -> Array:
        """(`freedom`, dofs): all states that the boundary conditions and the constraint allow. For whole vectors.

        Their fields without a time derivative are left at zero.
        """
        spreading, states = self.spreading(), _free_dofs(self.boundary, self.layout)[0]
        moving = np.flatnonzero(~self._algebraic[states])
        scaled = spreading[:, moving] @ sparse.diags_array(self._weights[states[moving]] ** -0.5)
        allowed = linalg.null_space((spreading[:, len(states) :].T @ self.operator @ scaled).toarray())
        return (scaled[: self.layout.state_size] @ allowed).T


def freedom(boundary: BoundaryData, layout: Layout) -> int:
    """How many eigenvalues there are. For whole vectors."""
    states, multipliers = _free_dofs(boundary, layout)
    return len(states) - len(multipliers)


def _free_dofs(boundary: BoundaryData, layout: Layout) -> tuple[Array, Array]:
    free = np.setdiff1d(np.arange(layout.size), np.union1d(boundary.dofs, boundary.ties.copies))
    return free[free < layout.state_size], free[free >= layout.state_size]
