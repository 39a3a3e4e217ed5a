"""LU factors of the Jacobian, kept under a memory budget and found again by the state they belong to."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.assembler import Assembler

# PETSc's handler turns a scheduler's SIGTERM into a page of advice on debugging.
PETSc.Sys.popSignalHandler()

_PREFIXES = (f"spod{number}_" for number in itertools.count())
_MOST_FACTORS = 200
_SIGNATURE_LENGTH = 256
# PETSc's own LU solves three times as fast as MUMPS; above this size its slower factorisation outweighs that.
_LARGEST_UNPIVOTED = 40_000
_DEFAULTS = {"ksp_type": "preonly", "pc_type": "lu", "snes_linesearch_type": "bt"}
# Approximate minimum fill, and room for delayed pivots.
_MUMPS_DEFAULTS = {"mat_mumps_icntl_7": "2", "mat_mumps_icntl_14": "40"}


@dataclass(frozen=True)
class Purpose:
    """What a factorisation is of. One with pivoting (MUMPS) serves the transposed Jacobian too."""

    rate: float
    pivoted: bool
    transposed: bool


@dataclass
class Factor:
    solver: Any
    purpose: Purpose
    slot: int


class Factors:
    """PETSc solvers that share one matrix, each holding the factors from the moment it was last set up."""

    def __init__(self, assembler: Assembler, fixed: Array, options: Mapping[str, str], memory: float) -> None:
        self.assembler, self.layout = assembler, assembler.layout
        self.prefix = next(_PREFIXES)
        self.matrix = petsc.create_matrix(assembler.jacobian_form)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._right, self._solution = self.matrix.createVecs()
        self._owned = self.layout.index[: self.layout.owned].astype(np.intp)
        self._fixed_rows = np.flatnonzero(np.isin(self._owned, fixed)).astype(np.int32)
        self._budget = memory * 1e9
        self._capacity: int | None = None
        self._kept: list[Factor] = []
        self._slots: dict[Purpose, list[int]] = {}
        size = self.layout.state_size
        self._watched = np.random.default_rng(0).choice(size, min(size, _SIGNATURE_LENGTH), replace=False)
        self._signatures = np.zeros((_MOST_FACTORS, len(self._watched)))
        self.factorisations = self.solves = 0
        self._options = _DEFAULTS | {name.lstrip("-"): value for name, value in options.items()}
        for name, value in self._options.items():
            PETSc.Options(self.prefix)[name] = value or None
        chosen = any(name.lstrip("-").startswith(("pc_", "ksp_type", "mat_")) for name in options)
        self._unpivoted = not chosen and assembler.comm.size == 1 and self.layout.size <= _LARGEST_UNPIVOTED

    def purpose(self, rate: float, *, transposed: bool = False, careful: bool = False) -> Purpose:
        """Time steps are dominated by the mass matrix and need no pivoting, unless one has just failed."""
        pivoted = careful or rate == 0 or not self._unpivoted
        return Purpose(rate, pivoted, transposed and not pivoted)

    @property
    def has_room(self) -> bool:
        return len(self._kept) < (self._capacity or _MOST_FACTORS)

    def assemble(self, x: Array, purpose: Purpose) -> None:
        """Put the Jacobian at x into the shared matrix, with identity rows and columns at the fixed dofs."""
        assembler = self.assembler
        assembler.place(x, purpose.rate)
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, assembler.transposed_form if purpose.transposed else assembler.jacobian_form)
        self.matrix.assemble()
        if not purpose.pivoted and self.layout.size > self.layout.state_size:
            # The pressure's zero pivots become 1e-8 of the Schur complement's; the iteration removes the error.
            self.matrix.getDiagonal(self._right)
            diagonal = np.abs(self.layout.gather(self._right.array_r)[: self.layout.state_size])
            self._right.array_w[:] = -1e-8 * (self._squared_constraint @ (1 / diagonal))[self._owned]
            self.matrix.setDiagonal(self._right, PETSc.InsertMode.ADD_VALUES)
        self.matrix.zeroRowsColumnsLocal(self._fixed_rows)

    @cached_property
    def _squared_constraint(self) -> Any:
        states = self.layout.state_size
        jacobian = self.assembler.matrix(self.assembler.jacobian_form)[:, :states]
        return jacobian.power(2).multiply((np.arange(self.layout.size) >= states)[:, None]).tocsr()

    def nearest(self, x: Array, purpose: Purpose) -> Factor | None:
        """The factor of this purpose whose state is closest to x, if there is one."""
        slots = self._slots.get(purpose, [])
        if len(slots) < 2:
            return self._kept[slots[0]] if slots else None
        offsets = self._signatures[slots] - x[self._watched]
        return self._kept[slots[np.argmin(np.einsum("ij,ij->i", offsets, offsets))]]

    def claim(self, x: Array, purpose: Purpose, replacing: Factor | None = None) -> Factor:
        """A place for the factors at x: `replacing`, else a new one, else (out of memory) the nearest."""
        if self._capacity is None and self._kept:
            self._capacity = int(np.clip(self._budget / self._bytes_each(), 2, _MOST_FACTORS))
        factor = replacing or (None if self.has_room else self.nearest(x, purpose))
        if factor is None:
            slot = len(self._kept) if self.has_room else self._evict()
            factor = Factor(self._new_solver(purpose), purpose, slot)
            self._kept[slot : slot + 1] = [factor]
            self._slots.setdefault(purpose, []).append(slot)
        self._signatures[factor.slot] = x[self._watched]
        self.factorisations += 1
        return factor

    def refresh(self, x: Array, purpose: Purpose) -> Factor:
        """Factorise the Jacobian at x."""
        factor = self.claim(x, purpose)
        self.assemble(x, purpose)
        factor.solver.pc.setReusePreconditioner(False)
        factor.solver.setOperators(self.matrix)  # or setUp would see nothing to do
        factor.solver.setUp()
        factor.solver.pc.setReusePreconditioner(True)
        return factor

    def solve(self, factor: Factor, right: Array, *, transposed: bool = False) -> Array:
        self._right.array_w[:] = right[self._owned]
        direct = transposed == factor.purpose.transposed
        (factor.solver.solve if direct else factor.solver.solveTranspose)(self._right, self._solution)
        self.solves += 1
        return self.layout.gather(self._solution.array_r)

    def _new_solver(self, purpose: Purpose) -> Any:
        solver = PETSc.KSP().create(self.assembler.comm)
        solver.setOptionsPrefix(self.prefix)
        solver.setOperators(self.matrix)
        if self._options["pc_type"] == "lu":
            solver.pc.setType("lu")
            if purpose.pivoted:
                solver.pc.setFactorSolverType("mumps")
            elif PETSc.Sys.hasExternalPackage("metis"):
                solver.pc.setFactorOrdering("metisnd")
        solver.setFromOptions()
        if self._options["pc_type"] == "lu" and solver.pc.getFactorSolverType() == "mumps":
            for name in _MUMPS_DEFAULTS.keys() - self._options.keys():
                PETSc.Options(self.prefix)[name] = self._options[name] = _MUMPS_DEFAULTS[name]
        return solver

    def _evict(self) -> int:
        slot = max(self._slots.values(), key=len).pop(0)
        self._kept[slot].solver.destroy()
        return slot

    def _bytes_each(self) -> float:
        entries = 8 * self.matrix.getInfo()["nz_used"]
        if self._options["pc_type"] == "lu":
            entries = self._kept[0].solver.pc.getFactorMatrix().getInfo()["nz_used"] or entries
        return 12 * self.assembler.comm.allreduce(entries, op=max) / self.assembler.comm.size

    def clear(self) -> None:
        """Free the kept factors."""
        self._slots.clear()
        while self._kept:
            self._kept.pop().solver.destroy()

    def close(self) -> None:
        self.clear()
        for item in (self._right, self._solution, self.matrix):
            item.destroy()
        for name in self._options:
            PETSc.Options(self.prefix).delValue(name)
