"""One table of the shapes of elements, for every dimension."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from spod_fenicsx.arrays import Array


@dataclass(frozen=True)
class Shape:
    dimension: int
    corners: int
    plural: str
    facet: str
    sides: list[list[int]]  # each facet's corners in DOLFINx's numbers, in turn as seen from outside
    from_vtk: list[int]  # DOLFINx's nodes at second order, in VTK's numbers; the corners come first
    node_counts: tuple[int, ...]  # at first order, perhaps without the centres of faces, and at second order


SHAPES = {
    "point": Shape(0, 1, "points", "", [], [0], (1,)),
    "interval": Shape(1, 2, "intervals", "point", [[0], [1]], [0, 1, 2], (2, 3)),
    "triangle": Shape(2, 3, "triangles", "interval", [[0, 1], [1, 2], [2, 0]], [0, 1, 2, 4, 5, 3], (3, 6)),
    "quadrilateral": Shape(
        2, 4, "quadrilaterals", "interval", [[0, 1], [1, 3], [3, 2], [2, 0]], [0, 1, 3, 2, 4, 7, 5, 6, 8], (4, 8, 9)
    ),
    "tetrahedron": Shape(
        3,
        4,
        "tetrahedra",
        "triangle",
        [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]],
        [0, 1, 2, 3, 9, 8, 5, 7, 6, 4],
        (4, 10),
    ),
    "hexahedron": Shape(
        3,
        8,
        "hexahedra",
        "quadrilateral",
        [[0, 2, 3, 1], [0, 1, 5, 4], [0, 4, 6, 2], [1, 3, 7, 5], [2, 6, 7, 3], [4, 5, 7, 6]],
        [0, 1, 3, 2, 4, 5, 7, 6, 8, 11, 16, 9, 17, 10, 19, 18, 12, 15, 13, 14, 24, 22, 20, 21, 23, 25, 26],
        (8, 20, 27),
    ),
}
UNSUPPORTED_CELLS = (
    "it has cells of an unknown kind, such as prisms or pyramids. "
    "Give intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of first or second order."
)
# By dimension: what gmsh calls a part of the geometry, and what a mesh's facets are called.
GMSH_ENTITIES = ("Point", "Curve", "Surface", "Volume")
FACET_NAMES = {1: "points", 2: "edges", 3: "faces"}


def geometry_element(cell_type: str, order: int) -> basix.finite_element.FiniteElement:
    cell = basix.CellType[cell_type]
    return basix.create_element(basix.ElementFamily.P, cell, order, basix.LagrangeVariant.equispaced)


@cache
def side_nodes(cell_type: str, order: int) -> Array:
    """(sides, nodes of one): the corners in turn and, at second order, the middle of each edge and of a quadrangle."""
    points, sides = geometry_element(cell_type, order).points, np.array(SHAPES[cell_type].sides)
    count = sides.shape[1]
    if order == 1 or count == 1:
        return sides
    places = (points[sides] + points[np.roll(sides, -1, axis=1)])[:, : 1 if count == 2 else count] / 2
    if count == 4:
        places = np.hstack([places, points[sides].mean(axis=1, keepdims=True)])
    return np.hstack([sides, np.linalg.norm(places[:, :, None] - points, axis=-1).argmin(axis=-1)])


def facet_keys(corners: Array) -> Array:
    """One sortable value for each row of nodes, whatever their order."""
    ordered = np.ascontiguousarray(np.sort(corners, axis=1), dtype=">i4")
    return ordered.view(f"S{4 * corners.shape[1]}").ravel()


def from_lowest(corners: Array) -> Array:
    """Each row turned so that it starts at its lowest number."""
    count = corners.shape[1]
    return np.take_along_axis(corners, (corners.argmin(axis=1)[:, None] + np.arange(count)) % count, axis=1)
