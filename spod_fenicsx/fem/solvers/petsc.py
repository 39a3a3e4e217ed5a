"""Factorisations by PETSc, on any number of ranks: MUMPS, or whatever `solver.petsc` asks for."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError, SpodError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.periodic import Ties
from spod_fenicsx.fem.solvers.scaling import Scaling

# PETSc's handler turns a scheduler's SIGTERM into a page of advice on debugging.
PETSc.Sys.popSignalHandler()

_PREFIXES = (f"spod{number}_" for number in itertools.count())
_DEFAULTS = {"ksp_type": "preonly", "pc_type": "lu", "snes_linesearch_type": "bt"}
# Approximate minimum fill, and room for delayed pivots.
_MUMPS_DEFAULTS = {"mat_mumps_icntl_7": "2", "mat_mumps_icntl_14": "40"}
# Values of INFOG(1) for a workspace that is too small, or an allocation that failed.
_MUMPS_OUT_OF_MEMORY = (-5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20)


@contextmanager
def checked_options(given: Mapping[str, str], prefix: str, comm: Any) -> Iterator[None]:
    """Around a trial of the user's options: one that PETSc refuses, or does not use, is an InputError."""
    try:
        yield
    except PETSc.Error as error:
        reason = next((line for line in reversed(str(error).splitlines()) if line.strip()), "")
        raise InputError(f"PETSc refuses solver.petsc = {given}: {reason}. Correct it.") from None
    if unused := [name for name in given if not comm.allreduce(PETSc.Options().used(prefix + name))]:
        raise InputError(
            f"PETSc does not use {', '.join(unused)} in solver.petsc: it is misspelt, or belongs to a solver "
            "that is not chosen. Correct or remove it."
        )


class PetscFactoriser:
    """PETSc solvers that share one matrix, each holding the factors from the moment it was set up."""

    def __init__(
        self, assembler: Assembler, fixed: Array, ties: Ties, given: Mapping[str, str], scaling: Scaling
    ) -> None:
        self.assembler, self.layout, self.fixed, self.scaling = assembler, assembler.layout, fixed, scaling
        self.prefix = next(_PREFIXES)
        self.owned, self.ties = self.layout.index[: self.layout.owned].astype(np.intp), ties
        self.matrix = self._assembled = petsc.create_matrix(assembler.jacobian_form)
        if ties:
            self._spreading = self._spreading_matrix()
            self._assemble()
            self.matrix = self._assembled.ptap(self._spreading)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._right, self._solution = self.matrix.createVecs()
        eliminated = np.flatnonzero(np.isin(self.owned, np.union1d(fixed, ties.copies)))
        self._eliminated_rows = (self.matrix.getOwnershipRange()[0] + eliminated).astype(PETSc.IntType)
        self._options = _DEFAULTS | dict(given)
        for name, value in self._options.items():
            PETSc.Options(self.prefix)[name] = value or None
        self._snes = PETSc.SNES().create(assembler.comm)
        self._snes.setOptionsPrefix(self.prefix)
        # A step follows the factorisation at its x, so the matrix is in place.
        self._snes.setJacobian(lambda *_: None, self.matrix)
        try:
            self._configure(given)
        except SpodError:
            self.close()
            raise

    def _spreading_matrix(self) -> Any:
        """P of the ties in PETSc's numbering. Its stored zeros give the copies a diagonal entry in P' A P."""
        comm, size, owned = self.assembler.comm, self.layout.of.size, self.layout.of.index[: self.layout.owned]
        numbers = np.argsort(np.concatenate(comm.allgather(owned))).astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ([(self.layout.owned, size)] * 2, nnz=(2, 2), comm=comm)
        for row, owner in zip(numbers[owned], numbers[self.ties.whole.owners(size)[owned]], strict=True):
            matrix.setValue(row, row, 0.0)
            matrix.setValue(row, owner, 1.0)
        matrix.assemble()
        return matrix

    def _assemble(self) -> None:
        self._assembled.zeroEntries()
        petsc.assemble_matrix(self._assembled, self.assembler.jacobian_form)
        self._assembled.assemble()

    def _configure(self, given: Mapping[str, str]) -> None:
        """Try the user's options on one step, so that a wrong one is met now."""
        with checked_options(given, self.prefix, self.assembler.comm):
            self._snes.setFromOptions()
            self._snes.setTolerances(rtol=0, atol=0, stol=0, max_it=1)
            if not given:
                return
            rest = np.zeros(self.layout.size)
            factors = self.factorise(rest, 1.0)
            factors.damped_step(lambda x: 1 - x, rest)
            factors.close()

    def jacobian(self, x: Array, rate: float) -> Any:
        """The shared matrix at x, scaled, with identity rows and columns at the fixed dofs and the copies."""
        diagonals = self.scaling.diagonals(rate)
        self.assembler.place(x, rate)
        self._assemble()
        if self.ties:
            self._assembled.ptap(self._spreading, result=self.matrix)
        self._right.array_w[:], self._solution.array_w[:] = (diagonal[self.owned] for diagonal in diagonals)
        self.matrix.diagonalScale(self._right, self._solution)
        self.matrix.zeroRowsColumns(self._eliminated_rows)
        return self.matrix

    def factorise(self, x: Array, rate: float) -> "PetscFactors":
        self.jacobian(x, rate)
        solver = self._new_solver()
        solver.setUp()
        solver.pc.setReusePreconditioner(True)
        if self._is_mumps(solver) and (code := solver.pc.getFactorMatrix().getMumpsInfog(1)) in _MUMPS_OUT_OF_MEMORY:
            solver.destroy()
            # No NumericalError, since neither a shorter step nor another start would help.
            raise SpodError(
                f"MUMPS ran out of memory in a factorisation (INFOG(1) = {code}). In solver.petsc, raise "
                "mat_mumps_icntl_14 (spare workspace, in percent) and raise or remove mat_mumps_icntl_23 (a limit "
                "in MB). Or lower solver.memory, or give a sample more ranks."
            )
        entries = 8 * self.matrix.getInfo()["nz_used"]
        if self._options["pc_type"] == "lu":
            entries = solver.pc.getFactorMatrix().getInfo()["nz_used"] or entries
        comm = self.assembler.comm
        return PetscFactors(self, solver, rate, int(16 * comm.allreduce(entries, op=max) / comm.size))

    def solve(self, solver: Any, right: Array, transposed: bool) -> Array:
        self._right.array_w[:] = self.layout.owned_load(right)
        (solver.solveTranspose if transposed else solver.solve)(self._right, self._solution)
        return self.solution(self._solution.array_r)

    def solution(self, local: Array) -> Array:
        """A solution from each rank's rows, with zero on the fixed dofs and copies on the tied ones."""
        solution = self.layout.gather(local)
        solution[self.fixed] = 0
        return self.ties.spread(solution)

    def damped_step(self, solver: Any, rate: float, defect: Callable[[Array], Array], x: Array) -> Array | None:
        rows, columns = self.scaling.diagonals(rate)

        def function(snes: Any, point: Any, result: Any) -> None:
            values = columns * self.ties.spread(self.layout.gather(point.array_r))
            result.array_w[:] = -self.layout.owned_load(rows * defect(values))

        self._snes.setKSP(solver)
        self._snes.setFunction(function, self._right)
        self._solution.array_w[:] = (x / columns)[self.owned]
        self._snes.solve(None, self._solution)
        solver.pc.setReusePreconditioner(True)
        reason = self._snes.getConvergedReason()
        if reason < 0 and reason != PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT:
            return None
        result = columns * self.layout.gather(self._solution.array_r)
        result[self.fixed] = x[self.fixed]
        return self.ties.spread(result)

    def _is_mumps(self, solver: Any) -> bool:
        return self._options["pc_type"] == "lu" and solver.pc.getFactorSolverType() == "mumps"

    def _new_solver(self) -> Any:
        solver = PETSc.KSP().create(self.assembler.comm)
        solver.setOptionsPrefix(self.prefix)
        solver.setOperators(self.matrix)
        if self._options["pc_type"] == "lu":
            solver.pc.setType("lu")
            solver.pc.setFactorSolverType("mumps")
        solver.setFromOptions()
        if self._is_mumps(solver):
            for name in _MUMPS_DEFAULTS.keys() - self._options.keys():
                PETSc.Options(self.prefix)[name] = self._options[name] = _MUMPS_DEFAULTS[name]
        return solver

    def close(self) -> None:
        tied = (self._assembled, self._spreading) if self.ties else ()
        for item in (self._snes, self._right, self._solution, self.matrix, *tied):
            item.destroy()
        for name in self._options:
            PETSc.Options(self.prefix).delValue(name)


class PetscFactors:
    def __init__(self, owner: PetscFactoriser, solver: Any, rate: float, nbytes: int) -> None:
        self.owner, self.solver, self.rate, self.nbytes = owner, solver, rate, nbytes
        self._rows, self._columns = owner.scaling.diagonals(rate)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        return self._columns * self.owner.solve(self.solver, self._rows * right, transposed)

    def damped_step(self, defect: Callable[[Array], Array], x: Array) -> Array | None:
        return self.owner.damped_step(self.solver, self.rate, defect, x)

    def close(self) -> None:
        self.solver.destroy()
