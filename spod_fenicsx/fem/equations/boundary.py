"""Dirichlet data as a linear map of [1, mu, u]."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.schema import Group
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.assembler import Assembler
from spod_fenicsx.fem.equations.interface import Dirichlet, Field
from spod_fenicsx.fem.layout import Layout

# Net flux, as a share of the gross flux, that interpolating balanced data on a coarse mesh can leave.
_FLUX_TOLERANCE = 1e-3


@dataclass(frozen=True)
class BoundaryData:
    """x[dofs] = values @ [1, mu, u]. In an enclosed flow the last dof pins the pressure to zero."""

    dofs: Array
    values: Array


def boundary_data(assembler: Assembler, parameters: int, inputs: int) -> BoundaryData:
    layout, equation = assembler.layout, assembler.equation
    values = np.zeros((layout.size, 1 + parameters + inputs))
    prescribed = np.zeros(layout.size, dtype=bool)
    located = [(entry, group_dofs(assembler, entry.groups)) for entry in equation.dirichlet]
    column = 1 + parameters + len(equation.controls)
    at_rest = np.zeros(layout.size, dtype=bool)
    for entry, dofs in sorted(located, key=lambda pair: not pair[0].control_modes):
        prescribed[dofs] = True
        values[dofs, : 1 + parameters if entry.control_modes else None] = 0
        for target, field in _columns(entry, column):
            values[dofs, target] = nodal_values(layout, field(node_points(layout, dofs)), len(dofs))
        column += len(entry.control_modes)
        if not entry.control_modes and not values[dofs].any():
            at_rest[dofs] = True
    # A lid's corners would carry flow through the walls beside them.
    values[at_rest] = 0
    for index in range(len(equation.controls), inputs):
        if not values[:, 1 + parameters + index].any():
            raise InputError(
                f"Control input {index + 1} is zero at every node that no fixed boundary value claims. Give it a "
                "profile that is not zero, on edges of its own, or refine the mesh there."
            )
    if equation.constraint is not None and _is_enclosed(assembler, prescribed, values, parameters):
        prescribed[layout.state_size] = True
    return BoundaryData(np.flatnonzero(prescribed), values[prescribed])


def group_dofs(assembler: Assembler, groups: Group | Sequence[Group]) -> Array:
    """The sorted whole indices of the state's dofs on the mesh groups."""
    layout = assembler.layout
    names = [groups] if isinstance(groups, str | int) else groups
    nodes = fem.locate_dofs_topological(layout.state_space, 1, assembler.domain.facets(*names))
    local = layout.state_index.reshape(-1, layout.width)[nodes].ravel()
    return np.unique(np.concatenate(assembler.comm.allgather(local)))


def node_points(layout: Layout, dofs: Array | slice = slice(None)) -> Array:
    """(2, nodes): the points of the nodes that the dofs, complete in their components, belong to."""
    return layout.coordinates[dofs][:: layout.width].T


def nodal_values(layout: Layout, values: ArrayLike, count: int) -> Array:
    """A field's values at `node_points`, as `count` dof values."""
    array = np.asarray(values, dtype=float)
    shape = (layout.width, count // layout.width)
    try:
        array = np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"A field returned values shaped {array.shape}; they must be shaped {shape}.") from None
    if not np.isfinite(array).all():
        raise InputError("A boundary or initial field returned NaN or infinity. Make it finite on the mesh.")
    return array.T.ravel()


def _columns(entry: Dirichlet, first_input: int) -> list[tuple[int, Field]]:
    fields = [
        (0, entry.value),
        *enumerate(entry.parameter_modes, 1),
        *enumerate(entry.control_modes, first_input),
    ]
    return [(column, field) for column, field in fields if field is not None]


def _is_enclosed(assembler: Assembler, prescribed: Array, values: Array, parameters: int) -> bool:
    """Whether a constant multiplier does nothing; then the boundary data must carry no net flux."""
    layout = assembler.layout
    unit = np.zeros(layout.size)
    unit[layout.state_size :] = 1
    flux = assembler.residual(unit, 0.0) - assembler.residual(0 * unit, 0.0)
    if np.abs(flux[~prescribed]).max() > 1e-6 * np.abs(flux).max():
        return False
    weights = np.linalg.norm(flux[: layout.state_size].reshape(-1, layout.width), axis=1).repeat(layout.width)
    net, gross = flux @ values, weights @ np.abs(values[: layout.state_size])
    for column in np.flatnonzero(np.abs(net) > _FLUX_TOLERANCE * gross):
        source = "the fixed velocities" if column == 0 else f"parameter mode {column}"
        if column > parameters:
            source = f"control input {column - parameters}"
        raise InputError(
            f"The flow is enclosed, but a net flux of {net[column]:.3g} enters through {source}, which "
            "incompressible flow cannot take. Balance inflow and outflow, or mark a boundary with outflow = true."
        )
    return True
