"""LU factors of the Jacobian, kept under a memory budget and found again by the state they belong to."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.assembler import Assembler

_PREFIXES = (f"spod{number}_" for number in itertools.count())
_MOST_FACTORS = 400
_SIGNATURE_LENGTH = 256
# Below this size PETSc's own LU beats the set-up cost of MUMPS.
_SMALL = 2000


class Factors:
    """PETSc solvers that share one matrix, each holding the factors from the moment of its last `refresh`."""

    def __init__(self, assembler: Assembler, fixed: Array, options: Mapping[str, str], memory: float) -> None:
        self.assembler, self.layout = assembler, assembler.layout
        self.prefix = next(_PREFIXES)
        self.matrix = petsc.create_matrix(assembler.jacobian_form)
        self._right, self._solution = self.matrix.createVecs()
        self._owned = self.layout.index[: self.layout.owned]
        self._fixed_rows = np.flatnonzero(np.isin(self._owned, fixed)).astype(np.int32)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._budget = memory * 1e9
        self._capacity = _MOST_FACTORS
        self._solvers: list[Any] = []
        size = self.layout.state_size
        self._watched = np.random.default_rng(0).choice(size, min(size, _SIGNATURE_LENGTH), replace=False)
        self._signatures = np.zeros((_MOST_FACTORS, len(self._watched)))
        self._rates = np.zeros(_MOST_FACTORS)
        self.factorisations = self.solves = 0
        self._options = self._defaults(options) | dict(options)
        for name, value in self._options.items():
            PETSc.Options(self.prefix)[name.lstrip("-")] = value or None

    def _defaults(self, options: Mapping[str, str]) -> dict[str, str]:
        defaults = {"ksp_type": "preonly", "pc_type": "lu", "snes_linesearch_type": "bt"}
        if any(name.lstrip("-") in ("pc_type", "pc_factor_mat_solver_type") for name in options):
            return defaults
        if self.layout.size == self.layout.state_size < _SMALL and self.assembler.comm.size == 1:
            return defaults
        return defaults | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": "2", "mat_mumps_icntl_14": "40"}

    def assemble(self, x: Array, rate: float) -> None:
        """Put the Jacobian at x into the shared matrix, with identity rows and columns at the fixed dofs."""
        self.assembler.place(x, rate)
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.assembler.jacobian_form)
        self.matrix.assemble()
        self.matrix.zeroRowsColumnsLocal(self._fixed_rows)

    def nearest(self, x: Array, rate: float) -> Any | None:
        """The solver of this rate whose state is closest to x, if there is one."""
        count = len(self._solvers)
        candidates = self._rates[:count] == rate
        if not candidates.any():
            return None
        offsets = self._signatures[:count] - x[self._watched]
        return self._solvers[np.argmin(np.where(candidates, np.einsum("ij,ij->i", offsets, offsets), np.inf))]

    def claim(self, x: Array, rate: float, replacing: Any | None = None) -> Any:
        """A solver to hold the factors at x: `replacing`, else a new one, else (out of memory) the nearest."""
        if self._capacity == _MOST_FACTORS and len(self._solvers) == 1:
            self._capacity = int(np.clip(self._budget / self._bytes_each(), 1, _MOST_FACTORS - 1))
        solver = replacing
        if solver is None and len(self._solvers) >= self._capacity:
            solver = self.nearest(x, rate) or self._solvers[0]
        if solver is None:
            solver = PETSc.KSP().create(self.assembler.comm)
            self._solvers.append(solver)
            solver.setOptionsPrefix(self.prefix)
            solver.setOperators(self.matrix)
            solver.setFromOptions()
        slot = self._solvers.index(solver)
        self._signatures[slot], self._rates[slot] = x[self._watched], rate
        self.factorisations += 1
        return solver

    def refresh(self, x: Array, rate: float, replacing: Any | None = None) -> Any:
        """Factorise the Jacobian at x."""
        solver = self.claim(x, rate, replacing)
        self.assemble(x, rate)
        solver.pc.setReusePreconditioner(False)
        solver.setUp()
        solver.pc.setReusePreconditioner(True)
        return solver

    def solve(self, solver: Any, right: Array, *, transposed: bool = False) -> Array:
        self._right.array_w[:] = right[self._owned]
        (solver.solveTranspose if transposed else solver.solve)(self._right, self._solution)
        self.solves += 1
        return self.layout.gather(self._solution.array_r)

    def _bytes_each(self) -> float:
        entries = 8 * self.matrix.getInfo()["nz_used"]
        if self._solvers[0].pc.getType() in ("lu", "ilu", "cholesky"):
            entries = self._solvers[0].pc.getFactorMatrix().getInfo()["nz_used"] or entries
        # Values, indices and work space, as measured for MUMPS.
        return 12 * self.assembler.comm.allreduce(entries, op=max) / self.assembler.comm.size

    def clear(self) -> None:
        """Free the kept factors."""
        while self._solvers:
            self._solvers.pop().destroy()

    def close(self) -> None:
        self.clear()
        for item in (self._right, self._solution, self.matrix):
            item.destroy()
        for name in self._options:
            PETSc.Options(self.prefix).delValue(name.lstrip("-"))
