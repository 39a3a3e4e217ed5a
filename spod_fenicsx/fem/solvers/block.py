"""A block preconditioner for the saddle point [[F, G], [G', 0]], with algebraic multigrid inside.

It inverts [[F, G], [0, S]]. One GAMG cycle stands for the inverse of F, without the terms between components.
The Schur complement is the least-squares commutator, S^-1 = -L^-1 (G' D^-1 F D^-1 G) L^-1, where D is the diagonal
of the mass matrix and L = G' D^-1 G takes one cycle too.
Source: Elman, Howle, Shadid, Shuttleworth and Tuminaro, SIAM J. Sci. Comput. 27 (2006).
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.layout import Layout

# Smoothed aggregates assume symmetry, which convection takes away. GAMG's default, Chebyshev smoothing, stalls on
# the pressure of an enclosed, periodic flow.
OPTIONS = {
    "state_pc_type": "gamg",
    "state_pc_gamg_agg_nsmooths": "0",
    "state_pc_gamg_aggressive_coarsening": "0",
    "state_mg_levels_ksp_type": "richardson",
    "state_mg_levels_ksp_max_it": "1",
    "state_mg_levels_pc_type": "bjacobi",
    "multiplier_pc_type": "gamg",
    "multiplier_mg_levels_ksp_type": "richardson",
    "multiplier_mg_levels_ksp_max_it": "1",
    "multiplier_mg_levels_pc_type": "sor",
}


class Blocks:
    """What all preconditioners of one model share. Arrays hold this rank's rows of `matrix`."""

    def __init__(self, matrix: Any, layout: Layout, mass_diagonal: Array, prefix: str) -> None:
        owned, self.width, self.prefix = layout.index[: layout.owned], layout.width, prefix
        # A node's components side by side, and the nodes in DOLFINx's order, which suits incomplete factors.
        nodes = np.argsort(owned)[: np.sum(owned < layout.state_size)].reshape(-1, layout.width)
        self.states = nodes[np.argsort(nodes[:, 0])].ravel()
        self.multipliers = np.flatnonzero(owned >= layout.state_size)
        self.constrained, self.mass = layout.of.size > layout.of.state_size, mass_diagonal[owned[self.states]]
        start = matrix.getOwnershipRange()[0]
        self.state_set, multiplier_set = (
            PETSc.IS().createGeneral((start + rows).astype(PETSc.IntType), matrix.comm)
            for rows in (self.states, self.multipliers)
        )
        self._objects = [self.state_set, multiplier_set]
        if self.constrained:
            self.gradient = matrix.createSubMatrix(self.state_set, multiplier_set)
            laplacian = self._laplacian()
            self.pressure_cycle = _cycle(laplacian, f"{prefix}multiplier_")
            self._objects += [self.gradient, laplacian, self.pressure_cycle]

    def _laplacian(self) -> Any:
        """G' D^-1 G, with a one on the diagonal for each multiplier that is fixed or a copy."""
        scaled, vector = self.gradient.copy(), self.gradient.createVecLeft()
        vector.array_w[:] = 1 / self.mass
        scaled.diagonalScale(L=vector)
        product = self.gradient.transposeMatMult(scaled)
        diagonal = product.getDiagonal()
        diagonal.array[diagonal.array == 0] = 1
        product.setDiagonal(diagonal)
        for item in (scaled, vector, diagonal):
            item.destroy()
        return product

    def schur_diagonal(self, diagonal: Array) -> Array:
        """That of G' diag(diagonal)^-1 G."""
        starts, columns, values = self.gradient.getValuesCSR()
        squares = PETSc.Mat().createAIJ(
            self.gradient.getSizes(), csr=(starts, columns, values**2), comm=self.gradient.comm
        )
        result = _times(squares, 1 / diagonal, transposed=True)
        squares.destroy()
        return result

    def close(self) -> None:
        for item in self._objects:
            item.destroy()


class BlockPreconditioner:
    """For one Jacobian. `scale` brings both the diagonal of F and that of the Schur complement near one."""

    def __init__(self, matrix: Any, blocks: Blocks) -> None:
        self.blocks = blocks
        self.state = _uncoupled(matrix, blocks)
        self.state_cycle = _cycle(self.state, f"{blocks.prefix}state_")
        diagonal = self.state.getDiagonal()
        sizes = np.empty(len(blocks.states) + len(blocks.multipliers))
        sizes[blocks.states] = np.abs(diagonal.array_r)
        diagonal.destroy()
        if blocks.constrained:
            sizes[blocks.multipliers] = blocks.schur_diagonal(sizes[blocks.states])
        self.scale = np.where(sizes > 0, sizes, 1) ** -0.5

    def solve(self, right: Array, transposed: bool) -> Array:
        blocks, result = self.blocks, np.empty_like(right)
        state, multiplier = right[blocks.states], right[blocks.multipliers]
        if blocks.constrained and not transposed:
            result[blocks.multipliers] = multiplier = self._schur(multiplier, transposed)
            state = state - _times(blocks.gradient, multiplier)
        result[blocks.states] = state = _cycled(self.state_cycle, state, transposed)
        if blocks.constrained and transposed:
            result[blocks.multipliers] = self._schur(multiplier - _times(blocks.gradient, state, True), transposed)
        return result

    def _schur(self, right: Array, transposed: bool) -> Array:
        blocks = self.blocks
        state = _times(blocks.gradient, _cycled(blocks.pressure_cycle, right)) / blocks.mass
        state = _times(self.state, state, transposed) / blocks.mass
        return -_cycled(blocks.pressure_cycle, _times(blocks.gradient, state, True))

    def close(self) -> None:
        self.state_cycle.destroy()
        self.state.destroy()


def _cycle(matrix: Any, prefix: str) -> Any:
    preconditioner = PETSc.PC().create(matrix.comm)
    preconditioner.setOptionsPrefix(prefix)
    preconditioner.setOperators(matrix)
    preconditioner.setFromOptions()
    preconditioner.setUp()
    return preconditioner


def _uncoupled(matrix: Any, blocks: Blocks) -> Any:
    """F without the entries between different components."""
    whole = matrix.createSubMatrix(blocks.state_set, blocks.state_set)
    starts, columns, values = whole.getValuesCSR()
    sizes = whole.getSizes()
    whole.destroy()
    rows = np.arange(len(starts) - 1, dtype=columns.dtype).repeat(np.diff(starts))
    keep = (rows - columns) % blocks.width == 0
    starts = np.searchsorted(rows[keep], np.arange(len(starts))).astype(starts.dtype)
    return PETSc.Mat().createAIJ(sizes, blocks.width, csr=(starts, columns[keep], values[keep]), comm=matrix.comm)


def _times(matrix: Any, values: Array, transposed: bool = False) -> Array:
    right, left = matrix.createVecs()
    if transposed:
        return _through(matrix.multTranspose, left, right, values)
    return _through(matrix.mult, right, left, values)


def _cycled(preconditioner: Any, values: Array, transposed: bool = False) -> Array:
    apply = preconditioner.applyTranspose if transposed else preconditioner.apply
    source, target = preconditioner.getOperators()[0].createVecs()
    return _through(apply, source, target, values)


def _through(operation: Any, source: Any, target: Any, values: Array) -> Array:
    source.array_w[:] = values
    operation(source, target)
    result: Array = target.array_r.copy()
    source.destroy()
    target.destroy()
    return result
