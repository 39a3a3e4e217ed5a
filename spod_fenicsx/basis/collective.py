"""Sums and input checks over all ranks."""

import numpy as np
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.parallel import together
from spod_fenicsx.stack import MPI

type Mass = sparse.sparray | sparse.spmatrix

INDEFINITE_MASS = "The mass matrix is not positive definite. Check its assembly."
# Risk takes fourth powers, which must stay within double precision.
_SMALLEST, _LARGEST = 1e-60, 1e60


def summed(local: Array, comm: MPI.Intracomm) -> Array:
    total = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def real_columns(values: Array, dofs: int, name: str) -> Array:
    """`values` as a float array (dofs, count). Not collective."""
    values = np.asarray(values)
    if values.ndim != 2 or len(values) != dofs or values.dtype.kind not in "fiu":
        raise InputError(
            f"The {name} must be real columns of {dofs} rows, like the mass matrix, "
            f"but are {values.dtype} of shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise InputError(f"The {name} hold NaN or infinity. Compute them again with a solver that converges.")
    return values.astype(float, copy=False)


def checked(snapshots: Array, mass: Mass, comm: MPI.Intracomm) -> tuple[Array, sparse.csr_array]:
    """The snapshots as floats and the mass matrix by rows, or the same InputError on every rank."""
    with together(comm):
        mass = sparse.csr_array(mass, dtype=float)
        if (
            mass.shape[0] != mass.shape[-1]
            or not np.isfinite(mass.data).all()
            or mass.diagonal().max() <= 0
            or abs(mass)[mass.diagonal() <= 0].sum() > 0  # an empty row is that of a field without a time derivative
            or abs(mass - mass.T).max() > 1e-12 * mass.diagonal().max()
        ):
            raise InputError("The mass matrix must be square, finite, symmetric and positive definite.")
        snapshots = real_columns(snapshots, mass.shape[0], "snapshots")
    peak = comm.allreduce(max(snapshots.max(initial=0), -snapshots.min(initial=0)), op=MPI.MAX)
    if peak == 0:
        raise InputError(
            "There are no snapshots, or all are zero, so they span no basis. "
            "Sample an initial state or an inflow that moves the state."
        )
    if not _SMALLEST < peak < _LARGEST:
        raise InputError(f"The largest snapshot entry is {peak:.1e}. Rescale the state to be nearer to 1.")
    return snapshots, mass
