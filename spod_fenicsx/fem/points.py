"""Values of finite-element fields at any points, as rows of weights on whole vectors."""

from typing import Any

import numpy as np
import scipy
from scipy import sparse

from spod_fenicsx.arrays import Array

# A user's point may lie this share of a cell outside it, as one on a curved wall does.
ON_THE_WALL = 0.05
# The cells with the nearest centres are tried first. Beside much smaller cells, a point's own is further down.
_NEIGHBOURS = (6, 48)


def point_weights(space: Any, dofs: Array, size: int, points: Array) -> tuple[sparse.csr_array, Array]:
    """The weights (points, size) of one scalar field, and how far each point lies outside the mesh, in cells.

    `dofs` gives the whole index of each of the space's local nodes. Beyond the mesh, the nearest cell is
    extrapolated. Collective, with the same result on any number of ranks.
    """
    mesh = space.mesh
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    local = (
        np.asarray(mesh.topology.original_cell_index[:owned]),
        mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], : points.shape[1]],
        dofs[space.dofmap.list[:owned]],
    )
    numbers, nodes, cell_dofs = (np.concatenate(parts) for parts in zip(*mesh.comm.allgather(local), strict=True))
    order = np.argsort(numbers)
    cells, places, outside = _locate(mesh, nodes[order], points)
    values = space.element.basix_element.tabulate(0, places)[0, :, :, 0]
    rows = np.repeat(np.arange(len(points)), values.shape[1])
    return sparse.csr_array((values.ravel(), (rows, cell_dofs[order][cells].ravel())), (len(points), size)), outside


def state_weights(layout: Any, points: Array, components: Array) -> tuple[sparse.csr_array, Array]:
    """`point_weights` of a component of the state at each point, for a layout of whole vectors."""
    first = layout.state_index[:: layout.width]
    weights, outside = point_weights(layout.state_space, first, layout.state_size, points)
    weights.indices += np.repeat(components, np.diff(weights.indptr)).astype(weights.indices.dtype)
    return weights, outside


def _locate(mesh: Any, nodes: Array, points: Array) -> tuple[Array, Array, Array]:
    """Each point's cell, its place in the reference cell, and how far outside that is. Ties go to the first cell."""
    tree = scipy.spatial.KDTree(nodes.mean(axis=1))
    cells, places, outside = np.zeros(len(points), int), np.zeros_like(points), np.full(len(points), np.inf)
    for count in _NEIGHBOURS:
        if not len(left := np.flatnonzero(outside > 0)):
            break
        near = np.sort(tree.query(points[left], list(range(1, 1 + min(count, len(nodes)))))[1], axis=1)
        tried, gaps = _pull_back(mesh, nodes[near.ravel()], np.repeat(points[left], near.shape[1], axis=0))
        best = gaps.reshape(near.shape).argmin(axis=1) + near.shape[1] * np.arange(len(left))
        cells[left], places[left], outside[left] = near.ravel()[best], tried[best], gaps[best]
    return cells, places, outside


def _pull_back(mesh: Any, nodes: Array, points: Array) -> tuple[Array, Array]:
    """By Newton's method, since DOLFINx's own raises for points outside a curved cell."""
    shapes = mesh.ufl_domain().ufl_coordinate_element().basix_element
    places = np.full(points.shape, 1 / (1 + points.shape[1]))
    for _ in range(2 if nodes.shape[1] == 1 + points.shape[1] else 8):
        mapped = np.einsum("dpn,pnx->pxd", shapes.tabulate(1, places)[..., 0], nodes)
        step = np.linalg.pinv(mapped[:, :, 1:]) @ (points - mapped[:, :, 0])[:, :, None]
        places = np.clip(places + step[:, :, 0], -2, 3)
    reach = places.sum(axis=1) if mesh.ufl_cell().is_simplex else places.max(axis=1)
    unconverged = np.abs(step).max(axis=(1, 2))
    return places, np.max([-places.min(axis=1), reach - 1, unconverged], axis=0).round(9)


def interpolation_at(space: Any, point: Array, labels: Array) -> tuple[Array, Array] | None:
    """The whole indices and the weights of one point, or None outside the mesh."""
    weights, outside = point_weights(
        space, labels, 1 + space.mesh.comm.allreduce(labels.max(initial=0), op=max), point[None]
    )
    return None if outside[0] > ON_THE_WALL else (weights.indices, weights.data)
