"""What a basis leaves of the snapshots, from explicit remainders: subtracting energies stops at 1e-8."""

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.basis.collective import Mass, checked, real_columns, summed
from spod_fenicsx.errors import InputError
from spod_fenicsx.parallel import together
from spod_fenicsx.stack import MPI

_COLUMNS_AT_ONCE = 128


def projection_error(snapshots: Array, modes: Array, mass: Mass, comm: MPI.Intracomm) -> Array:
    """sqrt(sum |y - V V' M y|^2 / sum |y|^2) in the mass norm, for V the first 0, 1, ..., size modes.

    `snapshots` (dofs, local count) are this rank's columns; `modes` (dofs, size) are mass-orthonormal.
    """
    snapshots, mass = checked(snapshots, mass, comm)
    coordinates, outside = split(snapshots, checked_modes(modes, mass, comm), mass)
    lost = summed(tail_sums(np.sum(coordinates**2, axis=1)) + outside.sum(), comm)
    return np.sqrt(lost / lost[0])


def split(snapshots: Array, modes: Array, mass: Mass, *, overwrite: bool = False) -> tuple[Array, Array]:
    """Coordinates V' M y (size, count) and energies |y - V V' M y|^2 (count,).

    With `overwrite`, the remainders y - V V' M y replace the snapshots.
    """
    coordinates = (mass @ modes).T @ snapshots
    outside = np.empty(snapshots.shape[1])
    for start in range(0, len(outside), _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        remainder = modes @ coordinates[:, columns]
        np.subtract(snapshots[:, columns], remainder, out=remainder)
        outside[columns] = np.einsum("ij,ij->j", remainder, mass @ remainder)
        if overwrite:
            snapshots[:, columns] = remainder
    return coordinates, outside


def tail_sums(energies: Array) -> Array:
    """Entry i is the sum of energies[i:], so there is one more entry, and the last is zero."""
    return np.append(np.cumsum(energies[::-1])[::-1], 0.0)


def orthonormality_defect(modes: Array, mass: Mass) -> float:
    return float(np.abs(modes.T @ (mass @ modes) - np.eye(modes.shape[1])).max(initial=0))


def checked_modes(modes: Array, mass: Mass, comm: MPI.Intracomm) -> Array:
    with together(comm):
        modes = real_columns(modes, mass.shape[0], "modes")
        if orthonormality_defect(modes, mass) > 1e-9:
            raise InputError("The modes are not orthonormal in this mass matrix. Compute them with `pod`.")
    return modes
