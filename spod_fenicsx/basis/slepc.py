"""The singular value decomposition of a matrix whose columns are spread over the ranks."""

from contextlib import ExitStack

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.stack import MPI

# isort: split
from petsc4py import PETSc
from slepc4py import SLEPc


def left_singular_pairs(columns: Array, comm: MPI.Intracomm) -> tuple[Array, Array]:
    """All singular values (k,) and left vectors (k, k) of the matrix with local `columns` (k, count)."""
    order = len(columns)
    scale = np.sqrt(comm.allreduce(np.sum(columns**2)))
    # Lanczos breaks down on a matrix with too few nonzero rows. These fill it up at the level of rounding.
    filling = 1e-15 / np.sqrt(comm.size) * np.eye(order)
    # A rank's triangular factor has the same left pairs as its columns, and gives all ranks equal work.
    triangle = np.linalg.qr(np.vstack([columns.T / scale, filling]), mode="r")
    # The garbage collector would free these at different times on different ranks, and deadlock.
    with ExitStack() as cleanup:
        matrix = PETSc.Mat().createDense(((order, None), (None, order)), comm=comm)
        cleanup.callback(matrix.destroy)
        matrix.setUp()
        matrix.getDenseArray()[:] = triangle
        matrix.assemble()
        solver = SLEPc.SVD().create(comm)
        cleanup.callback(solver.destroy)
        solver.setOperators(matrix)
        # Lanczos over the whole space ends in one sweep. The default, `cross`, squares the matrix.
        solver.setType(SLEPc.SVD.Type.TRLANCZOS)
        solver.setDimensions(order, order)
        solver.setImplicitTranspose(True)
        solver.setConvergenceTest(SLEPc.SVD.Conv.ABS)
        # Each zero or repeated value can cost a restart.
        solver.setTolerances(1e-14, 2 * order + 10)
        solver.solve()
        if solver.getConverged() < order:
            raise NumericalError(f"SLEPc found only {solver.getConverged()} of {order} singular values.")
        vector = matrix.createVecRight()
        cleanup.callback(vector.destroy)
        values, local_rows = np.empty(order), np.empty((vector.getLocalSize(), order))
        for index in range(order):
            values[index] = solver.getSingularTriplet(index, None, vector)
            local_rows[:, index] = vector.array_r
    return comm.bcast(scale * values), np.vstack(comm.allgather(local_rows))
