"""The Gram matrix of snapshots that are spread over the ranks, and its leading eigenpairs by SLEPc."""

from contextlib import ExitStack

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.basis.collective import INDEFINITE_MASS
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.stack import MPI

# isort: split
from petsc4py import PETSc
from slepc4py import SLEPc

_PANEL = 192
# Up to this order, a dense solver is as fast as Lanczos.
_SMALL = 300
# Lanczos stops at this residual, as a share of the trace: the rounding of the matrix itself.
_RESIDUAL = 1e-15


class Gram:
    """G = X' M X. Each rank holds the rows that belong to its own columns of X (dofs, local count)."""

    def __init__(self, snapshots: Array, mass: sparse.csr_array, comm: MPI.Intracomm) -> None:
        self._comm, self._rotation = comm, None
        if snapshots.shape[1] > 1.5 * len(snapshots):
            # With X' = Q R, the fewer columns R' have the same POD.
            self._rotation, triangle = np.linalg.qr(snapshots.T)
            snapshots = triangle.T
        counts = comm.allgather(snapshots.shape[1])
        self._rows = _gram_rows(snapshots, mass, comm, counts)
        self.order = sum(counts)
        self._own = slice(sum(counts[: comm.rank]), sum(counts[: comm.rank + 1]))
        self.trace = float(comm.allreduce(np.trace(self._rows[:, self._own])))
        if self.trace < 0:
            raise InputError(INDEFINITE_MASS)
        self._rows /= self.trace or 1.0
        self._values, self._vectors = np.empty(0), np.empty((snapshots.shape[1], 0))

    def eigenpairs(self, count: int) -> tuple[Array, Array]:
        """Up to `count` eigenvalues, largest first, and this rank's rows of their vectors (local count, count)."""
        count = min(count, self.order)
        if count > len(self._values):
            self._values, self._vectors = self._leading(count)
            if self._values.min() < -1e-6 * self._values.max():
                raise InputError(INDEFINITE_MASS)
        vectors = self._vectors[:, :count] if self._rotation is None else self._rotation @ self._vectors[:, :count]
        return self.trace * self._values[:count].clip(min=0), vectors

    def _leading(self, count: int) -> tuple[Array, Array]:
        if self.order > max(_SMALL, 2.5 * count):
            values, vectors = self._solve(count, _RESIDUAL)
            # Lanczos can overlook copies of a repeated value. They then lead what its vectors leave out.
            if len(values) >= count:
                following = self._solve(1, 1e-2 * abs(values[count - 1]) + _RESIDUAL, without=vectors)[0]
                if len(following) and abs(following[0]) <= abs(values[count - 1]) * (1 + 1e-9) + _RESIDUAL:
                    return values[:count], vectors[:, :count]
        values, vectors = self._solve(self.order, _RESIDUAL)
        if len(values) < self.order:
            raise NumericalError(f"SLEPc found only {len(values)} of {self.order} eigenvalues of the snapshots.")
        return values, vectors

    def _solve(self, count: int, residual: float, without: Array | None = None) -> tuple[Array, Array]:
        """The pairs that converge, by Krylov-Schur or, if all are asked for, by SLEPc's dense solver."""
        comm, sizes = self._comm, (len(self._rows), self.order)
        # The garbage collector would free these at different times on different ranks, and deadlock.
        with ExitStack() as cleanup:
            matrix = PETSc.Mat().createDense((sizes, sizes), array=self._rows, comm=comm)
            cleanup.callback(matrix.destroy)
            matrix.assemble()
            vector = matrix.createVecRight()
            cleanup.callback(vector.destroy)
            solver = SLEPc.EPS().create(comm)
            cleanup.callback(solver.destroy)
            solver.setOperators(matrix)
            solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
            if count == self.order:
                solver.setType(SLEPc.EPS.Type.LAPACK)
            else:
                solver.setDimensions(count, count + max(12, count // 2))
                solver.setTolerances(residual, 100)
                solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
            if without is not None:
                known = [vector.duplicate() for _ in without.T]
                for target, column in zip(known, without.T, strict=True):
                    cleanup.callback(target.destroy)
                    target.array[:] = column
                solver.setDeflationSpace(known)
                # The first start has no part along an overlooked copy, so this one must differ.
                vector.array[:] = np.random.default_rng(0).standard_normal(self.order)[self._own]
                solver.setInitialSpace([vector])
            solver.solve()
            values = np.empty(solver.getConverged())
            vectors = np.empty((len(self._rows), len(values)), order="F")
            for index in range(len(values)):
                values[index] = solver.getEigenpair(index, vector).real
                vectors[:, index] = vector.array_r
        return comm.bcast(values), vectors


def _gram_rows(snapshots: Array, mass: sparse.csr_array, comm: MPI.Intracomm, counts: list[int]) -> Array:
    """(local count, total count). Of each pair of panels of columns, the owner of the later one takes the product."""
    starts = np.cumsum([0, *counts])
    rows = np.zeros((counts[comm.rank], starts[-1]), order="F")
    for first in range(0, max(counts), _PANEL):
        own = mass @ snapshots[:, first : first + _PANEL]
        for rank, count in enumerate(counts):
            width = min(_PANEL, count - first)
            if width <= 0:
                continue
            weighted = np.ascontiguousarray(own) if rank == comm.rank else np.empty((len(snapshots), width))
            comm.Bcast(weighted, root=rank)
            # Two panels at the same place are multiplied by both owners, and each counts half.
            block = weighted.T @ snapshots[:, first:]
            block[:, :_PANEL] /= 2
            rows[first:, starts[rank] + first : starts[rank] + first + width] = block.T
    parts = np.hsplit(rows, starts[1:-1])
    for part, mirrored in zip(parts, comm.alltoall(parts) if comm.size > 1 else [rows.copy("F")], strict=True):
        part += mirrored.T
    return rows
