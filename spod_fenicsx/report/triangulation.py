"""States as values at the points of plain simplices, which no partition of the mesh affects."""

from dataclasses import dataclass
from itertools import permutations
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.layout import Layout
from spod_fenicsx.fem.mesh.shapes import from_lowest
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.report.slices import Slices


@dataclass(frozen=True)
class Triangulation:
    points: Array  # (points, dimension)
    triangles: Array  # (simplices, dimension + 1), positively oriented: intervals in 1D, tetrahedra in 3D
    width: int  # components of the state
    operators: tuple[sparse.csr_array, ...]  # (points, nodes of the state): the value, d/dx, d/dy, ...
    thermal: bool = False  # whether the state is a velocity and a temperature

    def fields(self, state: Array) -> dict[str, Array]:
        """`velocity` and `vorticity` of a flow, and its `temperature`; otherwise `state`, `state_1`, ..."""
        value, *slopes = (operator @ state.reshape(-1, self.width) for operator in self.operators)
        dimension = len(slopes)
        if self.width == dimension > 1 or self.thermal:
            planes = [(0, 1)] if dimension == 2 else [(1, 2), (2, 0), (0, 1)]
            curl = np.column_stack([slopes[i][:, j] - slopes[j][:, i] for i, j in planes])
            temperature = {"temperature": value[:, -1]} if self.thermal else {}
            return temperature | {"velocity": value[:, :dimension], "vorticity": curl[:, 0] if dimension == 2 else curl}
        if self.width == 1:
            return {"state": value[:, 0]}
        return {f"state_{i}": component for i, component in enumerate(value.T, 1)}


def triangulate(full: FullModel, refinement: int = 1) -> Triangulation | Slices:
    """What a picture shows: the whole of a line or a plane domain, and two slices of a solid one. Collective."""
    grid = subdivide(full, refinement)
    return grid if full.domain.dimension < 3 else Slices(grid.points, grid.triangles, grid.fields)


def subdivide(full: FullModel, refinement: int = 1) -> Triangulation:
    """Cut the cells at the nodes of the state or the geometry, or `refinement` times as finely. Collective.

    A derivative jumps between cells, so a point takes the mean over the cells that share it.
    """
    data, layout = full.domain.data, full.layout.of
    element = layout.state_space.element.basix_element
    degree = refinement * max(element.degree, data.order)
    lattice = basix.ufl.element("Lagrange", data.cell_type, degree, lagrange_variant=basix.LagrangeVariant.equispaced)
    cell_points = _cell_nodes(Layout(fem.functionspace(full.domain.mesh, lattice), constrained=False))
    reference = lattice.basix_element.points

    geometry = basix.ufl.element("Lagrange", data.cell_type, data.order).basix_element
    shape, corners = geometry.tabulate(1, reference)[..., 0], data.points[data.cells]
    points = np.empty((cell_points.max() + 1, data.dimension))
    points[cell_points] = shape[0] @ corners
    inverse_jacobian = np.linalg.inv(np.einsum("rpn,cnx->cpxr", shape[1:], corners))

    basis = element.tabulate(1, reference)[..., 0]
    slopes = np.einsum("rpn,cprx->xcpn", basis[1:], inverse_jacobian)
    rows, columns = np.broadcast_arrays(cell_points[:, :, None], _cell_nodes(layout)[:, None, :])
    weights = 1 / np.bincount(cell_points.ravel())[rows]
    operators = tuple(
        sparse.csr_array(((weights * entries).ravel(), (rows.ravel(), columns.ravel())))
        for entries in (basis[0], *slopes)
    )

    if data.cell_type == "hexahedron":
        corner_offsets = basix.geometry(basix.CellType.hexahedron).astype(int)
        triangles = _split_cubes(cell_points[:, _copies(reference, degree, corner_offsets)].reshape(-1, 8))
    else:
        local = np.vstack([_copies(reference, degree, offsets) for offsets in _lattice_simplices(data.dimension)])
        triangles = cell_points[:, local].reshape(-1, data.dimension + 1)
    inverted = np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]]) < 0
    triangles[inverted, :2] = triangles[inverted, 1::-1]
    return Triangulation(points, triangles, layout.width, operators, full.case.equation == "boussinesq")


def _cell_nodes(layout: Layout) -> Array:
    """(cells of the mesh file, nodes of a cell): the state's nodes, in the layout's order."""
    space: Any = layout.state_space
    owned = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    nodes = layout.state_index[layout.width * space.dofmap.list[:owned]] // layout.width
    parts = layout.comm.allgather((np.array(space.mesh.topology.original_cell_index[:owned]), nodes))
    cells, nodes = (np.concatenate(part) for part in zip(*parts, strict=True))
    return nodes[np.argsort(cells)]


def _lattice_simplices(dimension: int) -> list[Array]:
    """The corners of the simplices whose shifted copies fill the reference cell (Freudenthal's subdivision)."""
    steps = np.eye(dimension, dtype=int) - np.eye(dimension, k=-1, dtype=int)
    return [np.cumsum([0 * steps[0], *path], axis=0) for path in permutations(steps)]


def _copies(reference: Array, degree: int, offsets: Array) -> Array:
    """(copies, corners): the lattice's points at these offsets from each of its points, where all lie in the cell."""
    places = np.rint(degree * reference).astype(int) + 1
    at = np.full((degree + 3,) * reference.shape[1], -1)
    at[*places.T] = np.arange(len(reference))
    found = at[*(places[:, None] + offsets).T].T
    return found[(found >= 0).all(axis=1)]


def _split_cubes(cubes: Array) -> Array:
    """Six tetrahedra about each cube's lowest point. Each face is cut at its own lowest, so neighbours agree."""
    mirrored = np.take_along_axis(cubes, np.arange(8) ^ cubes.argmin(axis=1)[:, None], axis=1)
    far_faces = from_lowest(mirrored[:, [[1, 3, 7, 5], [2, 6, 7, 3], [4, 5, 7, 6]]].reshape(-1, 4))
    return np.column_stack([mirrored[:, 0].repeat(6), far_faces[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)])
