"""GMRES with the block preconditioner, in the place of LU factors: built for one Jacobian, and kept."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.solvers import block
from spod_fenicsx.fem.solvers.factors import backtracked
from spod_fenicsx.fem.solvers.petsc import PetscFactoriser, checked_options

_OPTIONS = {"ksp_type": "fgmres", "ksp_gmres_restart": "100", "ksp_max_it": "400"} | block.OPTIONS
# A solve is one correction of an outer iteration, which sets the accuracy of the result. In a time step the kept
# Jacobian is no better than this. A steady problem is badly conditioned, so a small residual says less.
_STEP_TOLERANCE, _STEADY_TOLERANCE = 0.05, 1e-4
# No later correction removes an error along a null space.
_NEUTRAL_TOLERANCE = 1e-9
# An entry of the Jacobian takes 12 bytes. The multigrid levels and their incomplete factors take about as many.
_BYTES_PER_ENTRY = 24


class Krylov:
    """Takes its Jacobians from `jacobians`. It counts `iterations`, and `stalled` tells of the last solve."""

    def __init__(self, jacobians: PetscFactoriser, options: Mapping[str, str]) -> None:
        self.jacobians, self.prefix = jacobians, f"{jacobians.prefix}krylov_"
        self.iterations, self.stalled = 0, False
        self._blocks: block.Blocks | None = None
        self._options = _OPTIONS | dict(options)
        for name, value in self._options.items():
            PETSc.Options(self.prefix)[name] = value or None

    def check(self, given: Mapping[str, str]) -> None:
        """Try the user's options on one solve, so that a wrong one is met now."""
        layout = self.jacobians.layout
        with checked_options(given, self.prefix, layout.comm):
            factors = self.factorise(np.zeros(layout.size), 1.0)
            factors.solve(np.ones(layout.size))
            factors.close()

    def factorise(self, x: Array, rate: float, shift: float = 0.0) -> "KrylovFactors":
        """A `shift` is added to the rate of a steady problem that has a null space."""
        tolerance = _NEUTRAL_TOLERANCE if shift else _STEP_TOLERANCE if rate else _STEADY_TOLERANCE
        rate += shift
        matrix, assembler = self.jacobians.jacobian(x, rate), self.jacobians.assembler
        if self._blocks is None:
            mass = assembler.state_matrix(assembler.compile(assembler.equation.mass(assembler.trial, assembler.test)))
            layout, ties = assembler.layout, self.jacobians.ties
            diagonal = layout.gather(layout.owned_load(ties.fold(layout.padded(mass.diagonal()))))
            diagonal *= self.jacobians.scaling.diagonals(rate)[1] ** 2
            diagonal /= layout.comm.allreduce(diagonal.max(initial=0.0), op=max)
            self._blocks = block.Blocks(matrix, layout, ties.spread(diagonal), self.prefix)
        return KrylovFactors(self, matrix, block.BlockPreconditioner(matrix, self._blocks), tolerance, rate)

    def close(self) -> None:
        if self._blocks is not None:
            self._blocks.close()
        for name in self._options:
            PETSc.Options(self.prefix).delValue(name)


class KrylovFactors:
    """The system is scaled on both sides, so that the constraint counts in the residual whatever the time step."""

    def __init__(
        self, owner: Krylov, matrix: Any, preconditioner: block.BlockPreconditioner, tolerance: float, rate: float
    ) -> None:
        self._rows, self._columns = owner.jacobians.scaling.diagonals(rate)
        self.owner, self._preconditioner, self._tolerance = owner, preconditioner, tolerance
        self._matrix = matrix.copy()
        self._right, self._solution = matrix.createVecs()
        self._right.array_w[:] = preconditioner.scale
        self._matrix.diagonalScale(self._right, self._right)
        self._transpose = PETSc.Mat().createTranspose(self._matrix)
        self.nbytes = int(_BYTES_PER_ENTRY * matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"])

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """NaN if GMRES does not converge: a correction that is too small would pass for a solved equation."""
        owner, scale = self.owner, self._preconditioner.scale
        layout = owner.jacobians.layout
        if not np.isfinite(layout.sum(right @ right)):
            return np.full(len(right), np.nan)
        solver = PETSc.KSP().create(self._matrix.comm)
        solver.setOptionsPrefix(owner.prefix)
        solver.setOperators(self._transpose if transposed else self._matrix)
        solver.setTolerances(rtol=self._tolerance)
        solver.pc.setType("python")
        solver.pc.setPythonContext(_Scaled(self._preconditioner, transposed))
        try:
            solver.setFromOptions()
            self._right.array_w[:] = scale * layout.owned_load(self._rows * right)
            solver.solve(self._right, self._solution)
            owner.iterations += solver.getIterationNumber()
            owner.stalled = solver.getConvergedReason() < 0
        finally:
            solver.destroy()
        if owner.stalled:
            return np.full(len(right), np.nan)
        return self._columns * owner.jacobians.solution(scale * self._solution.array_r)

    def damped_step(self, defect: Callable[[Array], Array], x: Array) -> Array | None:
        return backtracked(self.solve, defect, x, lambda load: self.owner.jacobians.layout.norm(self._rows * load))

    def close(self) -> None:
        self._preconditioner.close()
        for item in (self._transpose, self._matrix, self._right, self._solution):
            item.destroy()


class _Scaled:
    """The preconditioner of the scaled system, as PETSc calls it."""

    def __init__(self, preconditioner: block.BlockPreconditioner, transposed: bool) -> None:
        self.preconditioner, self.transposed = preconditioner, transposed

    def apply(self, _: Any, right: Any, result: Any) -> None:
        scale = self.preconditioner.scale
        result.array_w[:] = self.preconditioner.solve(right.array_r / scale, self.transposed) / scale
