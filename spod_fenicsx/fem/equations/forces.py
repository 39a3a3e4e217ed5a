"""Forces and pressures of a flow, as published benchmarks report them."""

import numpy as np
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.equations.boundary import group_dofs
from spod_fenicsx.fem.system import FullSystem


def boundary_force(system: FullSystem, group: str | int, y: Array, acceleration: Array) -> Array:
    """(2,): the force on a Dirichlet group, for the state y of the system's latest step and its dy/dt.

    It is the momentum residual at the group's nodes, which converges faster than the integral of the stress.
    """
    model = system.model
    residual = model.assembler.residual(np.concatenate([y, system.pressure]), 0.0)[: model.dofs]
    reaction = (residual + model.mass @ acceleration)[group_dofs(model.assembler, group)]
    return -reaction.reshape(-1, 2).sum(axis=0)


def pressure_at(system: FullSystem, points: ArrayLike) -> Array:
    """The pressure of the system's latest step, at the vertices nearest to points (count, 2)."""
    layout = system.model.layout
    space, in_space = layout.space.sub(1).collapse()
    local = space.tabulate_dof_coordinates()[:, :2], layout.index[np.ravel(in_space)]
    vertices, index = (np.concatenate(parts) for parts in zip(*layout.comm.allgather(local), strict=True))
    nearest = np.linalg.norm(vertices - np.asarray(points)[:, None], axis=2).argmin(axis=1)
    return system.pressure[index[nearest] - layout.state_size]
