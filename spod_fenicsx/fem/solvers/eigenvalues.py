"""The rightmost eigenvalues of a linearised equation: lambda E x = A x, on the states that the constraint allows."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse
from slepc4py import SLEPc

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.equations.boundary import BoundaryData
from spod_fenicsx.fem.layout import Layout

_CAYLEY_STEPS = 8
# Eigenvalues beyond those asked for, since the filter orders them only roughly by their real parts.
_SPARE = 4
_LARGEST_DENSE = 300


def is_small(boundary: BoundaryData, layout: Layout, count: int) -> bool:
    """Whether `rightmost` works with dense matrices, for which it needs whole vectors."""
    states, multipliers = _free_dofs(boundary, layout)
    return len(states) - len(multipliers) <= max(_LARGEST_DENSE, 4 * (count + _SPARE))


def _free_dofs(boundary: BoundaryData, layout: Layout) -> tuple[Array, Array]:
    free = np.setdiff1d(np.arange(layout.size), np.union1d(boundary.dofs, boundary.ties.copies))
    return free[free < layout.state_size], free[free >= layout.state_size]


def rightmost(
    operator: sparse.csr_array,
    mass: sparse.csr_array,
    boundary: BoundaryData,
    layout: Layout,
    shifted_inverse: Callable[[Array], Array],
    shift: float,
    count: int,
) -> tuple[Array, Array]:
    """At most `count` values, rightmost first, and their vectors (dofs, count) of unit mass norm. Collective.

    `operator` is A (size, size), `mass` is E (dofs, dofs), and `shifted_inverse` solves with shift E - A.
    The values come from a Rayleigh-Ritz step on admissible states, so neither the multiplier nor a fixed
    dof adds a spurious one.
    """
    dofs = layout.state_size

    def ritz_pairs(basis: Array) -> tuple[Array, Array]:
        projected = np.linalg.solve(*(layout.sum(basis.T @ (part @ basis)) for part in (mass, operator[:dofs, :dofs])))
        values, mixtures = linalg.eig(projected)
        order = np.lexsort((-values.imag, -values.real))[:count]
        return values[order], (basis @ mixtures[:, order]).astype(complex)

    def filtered(steps: int) -> tuple[Array, Array]:
        return ritz_pairs(
            _dominant_subspace(_Filter(mass, layout, shifted_inverse, shift, steps), layout, count + _SPARE)
        )

    if not layout.partitioned and is_small(boundary, layout, count):
        states, multipliers = _free_dofs(boundary, layout)
        spreading = sparse.eye_array(layout.size, format="csr")[boundary.ties.owners(layout.size)]
        allowed = linalg.null_space((spreading[:, multipliers].T @ operator @ spreading[:, states]).toarray())
        values, vectors = ritz_pairs(spreading[:dofs][:, states] @ allowed)
    else:
        values, vectors = filtered(_CAYLEY_STEPS)
        if values.real.min() < -shift:
            # The transform prefers stiff modes to those that decay within a few steps. These lie nearest the shift.
            near, near_vectors = filtered(0)
            new = np.abs(values[:, None] - near).min(axis=1) > 1e-5 * (shift + np.abs(values))
            values, vectors = np.concatenate([near, values[new]]), np.hstack([near_vectors, vectors[:, new]])
    order = np.lexsort((-values.imag, -values.real))[:count]
    values, vectors = values[order], vectors[:, order]
    return values, vectors / np.sqrt(layout.sum(np.sum(vectors.conj() * (mass @ vectors), axis=0).real))


class _Filter:
    """T (2 T - I)^m with T = shift (shift E - A)^-1 E: trapezoidal time steps, and then an implicit Euler step.

    The Cayley transform 2 T - I maps the right half plane outside the unit circle, whatever the frequency.
    It sends infinite eigenvalues to -1, and T takes those to zero.
    """

    def __init__(
        self,
        mass: sparse.csr_array,
        layout: Layout,
        shifted_inverse: Callable[[Array], Array],
        shift: float,
        steps: int,
    ) -> None:
        self.steps = steps
        self.weighted, self.layout, self.inverse = shift * mass, layout, shifted_inverse

    def implicit_step(self, y: Array) -> Array:
        return self.inverse(self.layout.padded(self.weighted @ y))[: len(y)]

    def mult(self, matrix: Any, vector: Any, result: Any) -> None:
        layout = self.layout
        y = layout.gather(vector.array_r)[: layout.state_size]
        for _ in range(self.steps):
            y = 2 * self.implicit_step(y) - y
        result.array_w[:] = layout.padded(self.implicit_step(y))[layout.index[: layout.owned]]


def _dominant_subspace(action: _Filter, layout: Layout, count: int) -> Array:
    """(dofs, count or more): a real basis of the filter's leading invariant subspace, by SLEPc's Krylov-Schur."""
    with ExitStack() as stack:
        matrix = PETSc.Mat().createPython([(layout.owned, layout.of.size)] * 2, action, comm=layout.comm)
        solver = SLEPc.EPS().create(layout.comm)
        stack.callback(matrix.destroy)
        stack.callback(solver.destroy)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(count, max(60, 3 * count))
        solver.setTolerances(1e-8, 100)
        solver.solve()
        if solver.getConverged() < count:
            raise NumericalError(
                f"Only {solver.getConverged()} eigenvalues converged. Ask for fewer, or use a longer time step."
            )
        vectors = solver.getInvariantSubspace()
        for vector in vectors:
            stack.callback(vector.destroy)
        return np.column_stack([layout.gather(vector.array_r)[: layout.state_size] for vector in vectors])
