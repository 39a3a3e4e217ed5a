"""Where in the mesh a point lies."""

from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array

# A point may lie this share of a cell outside it, as one on a curved wall does.
_OUTSIDE = 0.05


def interpolation_at(space: Any, point: Array, labels: Array) -> tuple[Array, Array] | None:
    """The nodes of the cell that holds the point and their weights there, or None outside the mesh. Collective.

    `labels` names each of this rank's nodes of the space in a way that all ranks share.
    """
    found = [(key, labels[nodes], values) for key, nodes, values in _shape_functions(space, point)]
    everywhere = (entry for part in space.mesh.comm.allgather(found) for entry in part)
    nearest = min(everywhere, key=lambda entry: entry[0], default=None)
    return None if nearest is None or nearest[0][0] > _OUTSIDE else nearest[1:]


def _shape_functions(space: Any, point: Array) -> list[tuple[tuple[float, int], Array, Array]]:
    """For this rank's cells near the point: how far outside it is, the cell's nodes and their weights."""
    mesh, dimension = space.mesh, len(point)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :dimension]
    low, high = corners.min(axis=1), corners.max(axis=1)
    margin = 5 * _OUTSIDE * (high - low).max(axis=1, keepdims=True)
    shapes = mesh.ufl_domain().ufl_coordinate_element().basix_element
    found = []
    for cell in np.flatnonzero(((low - margin <= point) & (point <= high + margin)).all(axis=1)):
        reference = np.full(dimension, 1 / (1 + dimension))
        for _ in range(8):  # Newton's method; DOLFINx's own raises for points outside a curved cell
            place, *slopes = shapes.tabulate(1, reference[None])[:, 0, :, 0] @ corners[cell]
            reference = np.clip(reference + np.linalg.lstsq(np.transpose(slopes), point - place)[0], -1, 2)
        reach = reference.sum() if mesh.ufl_cell().is_simplex else reference.max()
        outside = round(max(0.0, -reference.min(), reach - 1), 9)
        values = space.element.basix_element.tabulate(0, reference[None])[0, 0, :, 0]
        found.append(((outside, int(mesh.topology.original_cell_index[cell])), space.dofmap.list[cell], values))
    return found
