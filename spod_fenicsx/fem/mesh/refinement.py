"""Halve every edge of a mesh of any shape. DOLFINx's own `refine` takes straight simplices alone."""

from dataclasses import replace
from itertools import product

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.limits import machine_bytes
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.data import MeshData
from spod_fenicsx.fem.mesh.shapes import SHAPES, geometry_element

# The corners of a simplex's children, as nodes of its second-order element.
_CHILDREN = {
    "triangle": [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
    "tetrahedron": [
        *([0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]),
        *([9, 8, 7, 5], [9, 8, 6, 5], [8, 7, 5, 4], [8, 6, 5, 4]),
    ],
}
# What the smallest problem needs for its matrices and factors.
_BYTES_PER_CELL = 2000


def refined(data: MeshData, times: int) -> MeshData:
    """New nodes lie on the old cells' own maps, so a curved wall stays curved and a polygon stays a polygon."""
    cells = len(data.cells) * 2 ** (data.dimension * times)
    if times and cells * _BYTES_PER_CELL > machine_bytes():
        raise InputError(f"mesh.refine = {times} gives {cells:.1e} cells, too many for this machine. Lower it.")
    for _ in range(times):
        data = _halved(data)
    return data


def _halved(data: MeshData) -> MeshData:
    element, linear = geometry_element(data.cell_type, data.order), geometry_element(data.cell_type, 1)
    corners, sides = SHAPES[data.cell_type].corners, SHAPES[data.cell_type].sides
    # (children, nodes of one, dimension): where the new nodes lie in the reference cell.
    places = linear.tabulate(0, element.points)[0, :, :, 0] @ _child_corners(data.cell_type)
    flat = places.reshape(-1, data.dimension)
    points = (element.tabulate(0, flat)[0, :, :, 0] @ data.points[data.cells]).reshape(-1, data.dimension)

    # Neighbours share a node if it is the same blend of the same corners. A sum of random 64-bit labels tells.
    blends = np.rint(64 * linear.tabulate(0, flat)[0, :, :, 0]).astype(np.uint64)
    labels = np.random.default_rng(0).integers(2**64, size=len(data.points), dtype=np.uint64)
    keys = (labels[data.cells[:, :corners]] @ blends.T).ravel()
    _, first, node = np.unique(keys, return_index=True, return_inverse=True)
    cells = np.argsort(np.argsort(first))[node].reshape(len(data.cells), len(places), -1)

    # A child's side lies in the parent's if it takes nothing from the parent's other corners.
    blends = blends.reshape(len(places), -1, corners)
    halves, parents = [], []
    for child, side, parent in product(range(len(places)), sides, sides):
        if not np.delete(blends[child, side], parent, axis=1).any():
            halves.append(cells[:, child, side])
            parents.append(data.keys(data.cells[:, parent]))
    facets, owners = np.vstack(halves), np.concatenate(parents)
    groups = tuple(replace(group, facets=facets[np.isin(owners, data.keys(group.facets))]) for group in data.groups)
    return replace(data, points=points[np.sort(first)], cells=cells.reshape(-1, cells.shape[2]), groups=groups)


def _child_corners(cell_type: str) -> Array:
    """(children, corners, dimension), in the reference cell."""
    if cell_type in _CHILDREN:
        return geometry_element(cell_type, 2).points[_CHILDREN[cell_type]]
    corners = geometry_element(cell_type, 1).points
    return (corners[:, None] + corners) / 2
