"""Fields without a time derivative: components of the state that `mass` leaves out.

Their equations are linear, so they follow from the other fields, and a state is admissible only if they do. On such
states the mass is a norm, and those equations do no work. So bases, projections and eigenvalues need nothing else.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.boundary import BoundaryData

# The ratio of the smallest pivot to the largest that counts as singular, and the relative defect of a linear term.
_SINGULAR, _ROUNDING = 1e-11, 1e-9


def algebraic_entries(mass: sparse.csr_array, width: int) -> Array:
    """(dofs,): whether the entry belongs to a component that has no mass anywhere."""
    return np.tile(~mass.diagonal().reshape(-1, width).any(axis=0), mass.shape[0] // width)


class Elimination:
    """Solves the rows `algebraic` (dofs,) of operator @ y = load for those entries of y. For whole states."""

    def __init__(self, operator: sparse.csr_array, algebraic: Array, boundary: BoundaryData) -> None:
        dofs, ties = len(algebraic), boundary.ties
        free = np.setdiff1d(np.flatnonzero(algebraic), np.union1d(boundary.dofs, ties.copies))
        owners = ties.owners(operator.shape[0])[:dofs]
        self._spreading = sparse.eye_array(dofs, format="csr")[owners][:, free]
        self._rows = self._spreading.T @ operator[:dofs, :dofs]
        try:
            self._factors = splu(sparse.csc_array(self._rows @ self._spreading))
            pivots = np.abs(self._factors.U.diagonal())
        except RuntimeError:
            pivots = np.zeros(1)
        if len(free) and not pivots.min() > _SINGULAR * pivots.max():
            raise InputError(
                "`mass` leaves out a component, and its own equation does not determine it. Give it a time derivative "
                "or, if only its level is open, a Dirichlet value. A multiplier, like a pressure, is a `constraint`."
            )

    def __call__(self, states: Array, loads: Array | None = None) -> Array:
        """The states (dofs, ...), with their free algebraic entries replaced."""
        defect = (0 if loads is None else self._spreading.T @ loads) - self._rows @ states
        return states + self._spreading @ self._factors.solve(defect)


def algebraic_problems(assembler: Assembler, algebraic: Array) -> Iterator[str]:
    """The rows must be affine in the state, and hold neither a parameter term nor the multiplier. Collective."""
    layout, rows = assembler.layout, np.flatnonzero(algebraic)
    x, rest = np.random.default_rng(0).uniform(0.1, 0.5, layout.size), np.zeros(layout.size)
    assembler.set_parameters(None)
    at_rest = assembler.residual(rest, 0.0)[rows]
    slopes = assembler.matrix(assembler.jacobian_form)[rows][:, : layout.state_size]
    assembler.set_parameters(np.cos(np.arange(len(assembler.equation.parameter_terms))))
    defect = assembler.residual(x, 0.0)[rows] - at_rest - slopes @ x[: layout.state_size]
    assembler.set_parameters(None)
    wrong = ~(np.abs(defect) <= _ROUNDING * (abs(slopes) @ x[: layout.state_size] + np.abs(at_rest)))
    for component in np.unique(layout.components[rows[wrong]]):
        yield (
            f"Component {component} has no time derivative, so its equation must be linear, without `parameter_terms` "
            "and outside the constraint. Move the other terms to the equations that have one."
        )
