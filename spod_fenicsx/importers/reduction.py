"""A reduced model from the matrices and snapshots of another solver. Needs SLEPc, but no DOLFINx."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.basis import pod
from spod_fenicsx.errors import InputError
from spod_fenicsx.importers.matrix_files import MatrixLike, dense, is_file_source, read_matrix
from spod_fenicsx.importers.quadratic import QuadraticSystem, control_bounds, require_small, time_grid
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.stack import MPI

_DEFAULT_SIZE = 20


def model_from_matrices(
    A: MatrixLike,
    B: MatrixLike,
    snapshots: MatrixLike | Sequence[MatrixLike],
    *,
    dt: float,
    steps: int,
    F: MatrixLike | None = None,
    f: MatrixLike | None = None,
    E: MatrixLike | None = None,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    scheme: str = "implicit-euler",
    size: int | None = None,
    tolerance: float | None = None,
    dof_axis: int | None = None,
) -> ReducedModel:
    """The Galerkin model of E dy/dt = A y + F (y kron y) + B u + f on the E-weighted POD of the snapshots.

    The system is given as for `quadratic_model`, and `size` and `tolerance` as for `pod`; without either, up
    to 20 modes are kept. `snapshots` is one array or file, or a list of them. A state lies along the axis
    that has n entries, which `dof_axis` names if there are several. Not collective: each rank works alone.
    """
    system = QuadraticSystem.read(A, B, F, f, E, Q, R)
    grid, bounds = time_grid(dt, steps, scheme), control_bounds(lower, upper, system.B.shape[1])
    columns = np.hstack([_as_columns(part, len(system.B), dof_axis) for part in _parts(snapshots)])
    unsized = size is None and tolerance is None
    size = _DEFAULT_SIZE if unsized else size
    result = pod(columns, system.E, MPI.COMM_SELF, size=size, tolerance=tolerance, at_most=unsized)
    basis = result.modes
    require_small(basis.shape[1])
    model = system.projected(basis, basis.T, (system.E @ basis).T, grid, bounds)
    provenance = {
        "snapshots": columns.shape[1],
        "discarded_share": result.discarded_share,
        "peak_running_cost": float(np.einsum("ij,ij->j", columns, system.Q @ columns).max()),
    }
    return replace(
        model,
        singular_values=result.singular_values,
        initial_state=columns[:, 0].copy(),
        provenance={**model.provenance, **provenance},
    )


def _parts(snapshots: Any) -> Sequence[Any]:
    if isinstance(snapshots, list | tuple) and snapshots and not is_file_source(snapshots):
        first = snapshots[0]
        if is_file_source(first) or sparse.issparse(first) or isinstance(first, np.ndarray):
            return snapshots
    return [snapshots]


def _as_columns(source: Any, dofs: int, dof_axis: int | None) -> Array:
    states = dense(read_matrix(source, "snapshots"))
    axes = [axis for axis, length in enumerate(states.shape) if length == dofs]
    if dof_axis is not None:
        axes = [axis for axis in axes if dof_axis in (axis, axis - states.ndim)]
    if not axes:
        where = "no axis has" if dof_axis is None else f"axis {dof_axis} does not have"
        raise InputError(f"The snapshots are shaped {states.shape}, and {where} the {dofs} entries of a state of A.")
    if len(axes) > 1:
        raise InputError(
            f"The snapshots are shaped {states.shape}, so it is unclear along which axis a state lies. "
            "Pass dof_axis=0 if each column is a state, or dof_axis=-1 if each row is."
        )
    return np.moveaxis(states, axes[0], 0).reshape(dofs, -1)
