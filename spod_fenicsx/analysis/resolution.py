"""Whether the mesh and the time step suit the Reynolds number, judged from the Stokes flow before any run."""

from typing import Any

import numpy as np

from spod_fenicsx.case.rules import FLOWS
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.fem.model import FullModel

# Beyond these, the mean drag of the built-in wakes can be wrong by more than 2%. docs/meshes.md has the runs.
_MOST_CELL_REYNOLDS, _MOST_COURANT = 50.0, 1.0
# A finer mesh raises the Courant number, but not the implicit step's error. It leaves the product of the two as it is.
_MOST_PRODUCT = 25.0
# The advice aims at this share of a limit, which is about where the built-in wakes are.
_AIM = 0.6


def resolution(full: FullModel) -> dict[str, Any] | None:
    """The medians over the cells of |u| h / viscosity and |u| dt / h, and `warnings` if they are too large.

    u is a cell's mean velocity at mu = 0, and h its length along u. The viscosity is the lowest within
    `parameters.scale`. None unless the boundary drives a flow. For a model on one rank.
    """
    case, layout = full.case, full.layout
    if case.equation not in FLOWS:
        return None
    dimension = full.domain.dimension
    dofs = layout.state_index.reshape(-1, layout.width)[layout.state_space.dofmap.list][:, :, :dimension]
    if not full.boundary.values[np.isin(full.boundary.dofs, dofs), 0].any():
        return None
    try:
        velocities = full.stokes[dofs, 0].mean(axis=1)
    except NumericalError:  # the estimate of a study's time reports it
        return None
    speeds = np.linalg.norm(velocities, axis=1)
    moving = speeds > 1e-6 * speeds.max()
    along = np.einsum("cnd,cd->cn", full.coordinates[dofs[moving, :, 0]], velocities[moving])
    speeds = speeds[moving]
    lengths = np.ptp(along, axis=1) / speeds
    mean, *slopes = case.viscosity_terms()
    viscosity = mean - case.parameters.scale * np.abs(slopes).sum()
    reynolds, courant = np.median([speeds * lengths / viscosity, speeds * full.grid.dt / lengths], axis=1).tolist()
    return {"cell_reynolds": reynolds, "courant": courant, "warnings": _warnings(reynolds, courant, case.time.steps)}


def _warnings(reynolds: float, courant: float, steps: int) -> list[str]:
    warnings = []
    if reynolds > _MOST_CELL_REYNOLDS:
        warnings.append(
            "The mesh is probably too coarse for this Reynolds number. Make its cells about "
            f"{reynolds / (_AIM * _MOST_CELL_REYNOLDS):.1f} times smaller, with mesh.size or mesh.refine."
        )
    if courant > (most := max(_MOST_COURANT, _MOST_PRODUCT / reynolds)):
        warnings.append(
            "The time step is probably too long, and damps the flow's oscillations. "
            f"Raise time.steps to about {round(steps * courant / (_AIM * most)):,}."
        )
    return warnings
