"""Solves of a linearised equation at one frequency, with the real PETSc: (i omega E - A) x = load."""

from typing import Self

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.solvers.pencil import Pencil

_RESIDUAL = 1e-7


class Harmonic:
    """LU factors by MUMPS, shared among the ranks. Vectors are whole, and methods are collective.

    Each complex entry a + i b stands as the block [[a, -b], [b, a]], so the real transpose is the complex adjoint.
    """

    def __init__(self, pencil: Pencil, frequency: float) -> None:
        layout, self._frequency = pencil.layout, frequency
        self._comm, self._spreading = layout.comm, pencil.spreading()
        mass = pencil.mass.copy()
        mass.resize(layout.size, layout.size)
        matrix = sparse.csr_array(self._spreading.T @ (1j * frequency * mass - pencil.operator) @ self._spreading)
        self._rows, self._columns = _equilibrating(matrix)
        self._scaled = sparse.csr_array(sparse.diags_array(self._rows) @ matrix @ sparse.diags_array(self._columns))
        ends = np.linspace(0, matrix.shape[0], self._comm.size + 1).astype(int)
        self._own = slice(*ends[self._comm.rank : self._comm.rank + 2])
        part = self._scaled[self._own]
        real = sparse.csr_array(sparse.kron(part.real, np.eye(2)) + sparse.kron(part.imag, [[0, -1], [1, 0]]))
        entries = real.indptr.astype(PETSc.IntType), real.indices.astype(PETSc.IntType), real.data
        self._matrix = PETSc.Mat().createAIJ([real.shape] * 2, csr=entries, comm=self._comm)
        self._solution, self._right = self._matrix.createVecs()
        self._solver = PETSc.KSP().create(self._comm)
        self._solver.setOperators(self._matrix)
        self._solver.setType("preonly")
        self._solver.pc.setType("lu")
        self._solver.pc.setFactorSolverType("mumps")
        self._solver.pc.setFactorSetUpSolverType()
        self._solver.pc.getFactorMatrix().setMumpsIcntl(14, 100)  # room for delayed pivots, in percent

    def solve(self, load: Array, *, adjoint: bool = False) -> Array:
        """x (size,), which is zero on the fixed dofs. With `adjoint`, for the conjugate transpose of the matrix."""
        before, after = (self._columns, self._rows.conj()) if adjoint else (self._rows, self._columns)
        right = (before * (self._spreading.T @ load)).astype(complex)
        self._right.array_w[:] = right[self._own].view(float)
        (self._solver.solveTranspose if adjoint else self._solver.solve)(self._right, self._solution)
        x = np.concatenate(self._comm.allgather(self._solution.array_r.copy())).view(complex)
        with np.errstate(all="ignore"):
            image = (x.conj() @ self._scaled).conj() if adjoint else self._scaled @ x
            solved = np.linalg.norm(image - right) <= _RESIDUAL * (np.linalg.norm(right) + 1e-4 * np.linalg.norm(x))
        if not (solved and np.isfinite(x).all()):
            raise NumericalError(
                f"The linearised equation could not be solved at the angular frequency {self._frequency:.6g}: "
                "memory ran out, or a mode is undamped there. Use a coarser mesh, or other frequencies."
            )
        return self._spreading @ (after * x)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for item in (self._solver, self._solution, self._right, self._matrix):
            item.destroy()


def _equilibrating(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """Scales of rows and columns that make the diagonal one, and a constraint's rows of unit norm, in any units."""
    diagonal = matrix.diagonal()
    states = diagonal != 0
    columns = np.zeros(len(diagonal))
    columns[states] = np.abs(diagonal[states]) ** -0.5
    lengths = np.sqrt(abs(matrix[~states]).power(2) @ columns**2)
    columns[~states] = 1 / np.where(lengths > 0, lengths, 1.0)
    return columns * np.exp(-1j * np.angle(diagonal)), columns
