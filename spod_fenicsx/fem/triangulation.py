"""States as values at the points of a plain triangulation, which no partition of the mesh affects."""

from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from scipy import sparse

from spod_fenicsx.arrays import Array
from spod_fenicsx.fem.layout import Layout
from spod_fenicsx.fem.model import FullModel


@dataclass(frozen=True)
class Triangulation:
    points: Array  # (points, 2)
    triangles: Array  # (triangles, 3), anticlockwise
    width: int  # components of the state
    operators: tuple[sparse.csr_array, ...]  # (points, nodes of the state): the value, d/dx and d/dy
    thermal: bool = False  # whether the state is a velocity and a temperature

    def fields(self, state: Array) -> dict[str, Array]:
        """`velocity` (points, 2) and `vorticity` of a flow, and its `temperature`; otherwise `state`, `state_1`, ..."""
        value, dx, dy = (operator @ state.reshape(-1, self.width) for operator in self.operators)
        if self.width == 2 or self.thermal:
            temperature = {"temperature": value[:, -1]} if self.thermal else {}
            return temperature | {"velocity": value[:, :2], "vorticity": dx[:, 1] - dy[:, 0]}
        if self.width == 1:
            return {"state": value[:, 0]}
        return {f"state_{i}": component for i, component in enumerate(value.T, 1)}


def triangulate(full: FullModel, refinement: int = 1) -> Triangulation:
    """Cut the cells at the nodes of the state or the geometry, or `refinement` times as finely. Collective.

    A derivative jumps between cells, so a point takes the mean over the cells that share it.
    """
    data, layout = full.domain.data, full.layout
    element = layout.state_space.element.basix_element
    degree = refinement * max(element.degree, data.order)
    lattice = basix.ufl.element("Lagrange", data.cell_type, degree, lagrange_variant=basix.LagrangeVariant.equispaced)
    cell_points = _cell_nodes(Layout(fem.functionspace(full.domain.mesh, lattice), constrained=False))
    reference = lattice.basix_element.points

    geometry = basix.ufl.element("Lagrange", data.cell_type, data.order).basix_element
    shape, corners = geometry.tabulate(1, reference)[..., 0], data.points[data.cells]
    points = np.empty((cell_points.max() + 1, 2))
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

    triangles = cell_points[:, _lattice_triangles(reference, degree)].reshape(-1, 3)
    clockwise = np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]]) < 0
    triangles[clockwise] = triangles[clockwise, ::-1]
    return Triangulation(points, triangles, layout.width, operators, full.case.equation == "boussinesq")


def _cell_nodes(layout: Layout) -> Array:
    """(cells of the mesh file, nodes of a cell): the state's nodes, in the layout's order."""
    space: Any = layout.state_space
    owned = space.mesh.topology.index_map(2).size_local
    nodes = layout.state_index[layout.width * space.dofmap.list[:owned]] // layout.width
    parts = layout.comm.allgather((np.array(space.mesh.topology.original_cell_index[:owned]), nodes))
    cells, nodes = (np.concatenate(part) for part in zip(*parts, strict=True))
    return nodes[np.argsort(cells)]


def _lattice_triangles(reference: Array, degree: int) -> Array:
    """Both halves of each square of the lattice, where they lie in the reference cell."""
    at = np.full((degree + 1, degree + 1), -1)
    at[*np.rint(degree * reference.T).astype(int)] = np.arange(len(reference))
    halves = [(at[:-1, :-1], at[1:, :-1], at[:-1, 1:]), (at[1:, :-1], at[1:, 1:], at[:-1, 1:])]
    triangles = np.moveaxis(np.array(halves), 1, -1).reshape(-1, 3)
    return triangles[(triangles >= 0).all(axis=1)]
