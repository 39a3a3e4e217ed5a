"""From what a file holds to a checked mesh: pick the domain, renumber, and refuse what is unsound."""

from dataclasses import dataclass, field, replace

import basix
import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.fields import Group
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.data import (
    BoundaryGroup,
    CellType,
    Labelled,
    MeshData,
    edge_keys,
    find_groups,
    place,
)

MAX_MEGABYTES = 4000
UNSUPPORTED_CELLS = (
    "it is three-dimensional, or has cells of an unknown kind. "
    "Give triangles or quadrilaterals of first or second order, in the plane z = 0."
)
# By corners and nodes: the cell type, its order, and DOLFINx's nodes in the order that gmsh and XDMF share.
_CELLS: dict[tuple[int, int], tuple[CellType, int, list[int]]] = {
    (3, 3): ("triangle", 1, [0, 1, 2]),
    (3, 6): ("triangle", 2, [0, 1, 2, 4, 5, 3]),
    (4, 4): ("quadrilateral", 1, [0, 1, 3, 2]),
    (4, 8): ("quadrilateral", 2, [0, 1, 3, 2, 4, 7, 5, 6]),
    (4, 9): ("quadrilateral", 2, [0, 1, 3, 2, 4, 7, 5, 6, 8]),
}
# An 8-node quadrilateral's map at its centre; with that ninth node the shape is the same.
_CENTRE_WEIGHTS = np.repeat([-0.25, 0.5], 4)


@dataclass(frozen=True)
class Block:
    """Elements of one shape that are in the same groups."""

    corners: int  # 2 for lines
    nodes: Array  # (elements, nodes of an element) rows of `RawMesh.points`
    groups: tuple[int, ...]


@dataclass(frozen=True)
class RawMesh:
    points: Array  # (nodes, 2 or 3)
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # by dimension and number
    node_sets: dict[int, Array] = field(default_factory=dict)  # groups of the boundary edges between these nodes


def tagged_blocks(corners: int, nodes: Array, tags: Array | None) -> list[Block]:
    """Elements of one shape, split by the one tag that each may have."""
    if tags is None:
        return [Block(corners, nodes, ())]
    return [Block(corners, nodes[tags == tag], (int(tag),)) for tag in np.unique(tags)]


def choose_tags(fields: dict[str, Array]) -> Array | None:
    """Among a file's values on elements, the one set of whole numbers that marks the groups, if any."""
    names = [name for name, values in fields.items() if np.isfinite(values).all() and not (values % 1).any()]
    names = [name for name in names if name not in ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds")]
    if "gmsh:physical" in names:
        names = ["gmsh:physical"]
    if len(names) > 1:
        raise InputError(f"any of {', '.join(names)} could be its groups. Write it with one of them alone.")
    return fields[names[0]].astype(np.int64) if names else None


def build_mesh(raw: RawMesh, surface: tuple[Group, ...] | None) -> MeshData:
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(raw.points) for block in raw.blocks):
        raise InputError("its elements refer to nodes that it does not hold. Write the file again.")
    blocks = _domain_blocks(raw, surface)
    cell_type, order, permutation = _shape(blocks)
    cells = np.vstack([block.nodes for block in blocks])[:, permutation]
    # Some formats repeat a cell for each group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]

    used = np.unique(cells)
    renumber = np.full(len(raw.points), -1, dtype=np.int64)
    renumber[used] = np.arange(len(used))
    points, cells = _in_plane(raw.points[used]), renumber[cells]
    if cells.shape[1] == 8:
        centres = _CENTRE_WEIGHTS @ points[cells]
        cells = np.column_stack([cells, len(points) + np.arange(len(cells))])
        points = np.vstack([points, centres])

    data = MeshData(points, cells, cell_type, order, groups=())
    _require_sound_cells(data)
    return replace(data, groups=_boundary_groups(raw, renumber, data))


def _domain_blocks(raw: RawMesh, surface: tuple[Group, ...] | None) -> list[Block]:
    blocks = [block for block in raw.blocks if block.corners > 2]
    if not blocks:
        raise InputError(
            "it has no triangles or quadrilaterals. It needs a meshed surface and, "
            "since gmsh saves only what is in a group, a Physical Surface."
        )
    numbers = {number for block in blocks for number in block.groups}
    if surface:
        groups = [Labelled(number, raw.names.get((2, number))) for number in sorted(numbers)]
        numbers = {group.number for wanted in surface for group in find_groups(wanted, groups, "surface")}
    return [block for block in blocks if not numbers or numbers.intersection(block.groups)]


def _shape(blocks: list[Block]) -> tuple[CellType, int, list[int]]:
    shapes = sorted({(block.corners, block.nodes.shape[1]) for block in blocks})
    found = " and ".join(f"{n}-node {'triangles' if c == 3 else 'quadrilaterals'}" for c, n in shapes)
    if len(shapes) > 1:
        raise InputError(
            f"it mixes {found}. Mesh it with one kind: in gmsh, drop Recombine, "
            "or set Mesh.SubdivisionAlgorithm = 1 for quadrilaterals alone."
        )
    if shapes[0] not in _CELLS:
        raise InputError(f"it has {found}. Mesh it at first or second order.")
    return _CELLS[shapes[0]]


def _in_plane(points: Array) -> Array:
    if not np.isfinite(points).all():
        raise InputError("some coordinates are not finite numbers. Write the file again.")
    extent = np.ptp(points, axis=0)
    if len(extent) == 3 and extent[2] > 1e-9 * extent.max():
        raise InputError(
            f"it is not planar in x and y: z runs from {points[:, 2].min():.4g} to {points[:, 2].max():.4g}. "
            "Draw the domain in the plane z = 0."
        )
    return np.ascontiguousarray(points[:, :2], dtype=np.float64)


def _require_sound_cells(data: MeshData) -> None:
    """Each cell's Jacobian keeps one sign, either one, and neighbours lie on opposite sides of their edge."""
    cell = basix.CellType[data.cell_type]
    element = basix.create_element(basix.ElementFamily.P, cell, data.order, basix.LagrangeVariant.equispaced)
    gradients = element.tabulate(1, element.points)[1:, :, :, 0]
    nodes = data.points[data.cells]
    nodes = nodes - nodes[:, :1]
    determinants = np.linalg.det(np.einsum("dqn,cnx->cqxd", gradients, nodes))
    orientation = np.sign(determinants[:, :1])
    bad = (orientation * determinants).min(axis=1) <= 1e-12 * (nodes**2).sum(axis=2).max(axis=1)
    if bad.any():
        raise InputError(
            f"{bad.sum()} of its cells are degenerate (flat, folded or not convex), such as the one at "
            f"{place(data.points[data.cells[bad][0]])}. Mesh it again, finer there."
        )
    sides = data.sides
    on_left = (sides[:, 0] < sides[:, 1]) == np.repeat(orientation > 0, len(sides) // len(data.cells))
    _, first, uses = np.unique(2 * edge_keys(sides) + on_left, return_index=True, return_counts=True)
    if uses.max() > 1:
        raise InputError(
            f"its cells overlap at {place(data.points[sides[first[uses.argmax()]]])}. "
            "If one surface lies on another, cut it out or choose one with mesh.surface."
        )


def _boundary_groups(raw: RawMesh, renumber: Array, data: MeshData) -> tuple[BoundaryGroup, ...]:
    lines = [block for block in raw.blocks if block.corners == 2]
    boundary = edge_keys(data.boundary)
    inner = np.setdiff1d(edge_keys(data.sides), boundary)
    groups = []
    for number in sorted({number for block in lines for number in block.groups}):
        keys = edge_keys(renumber[np.vstack([b.nodes[:, :2] for b in lines if number in b.groups])])
        edges = data.boundary[np.isin(boundary, keys), :2]
        # Tools write 0 on whatever has no marker, inside the domain too.
        inner_edges = int(np.isin(inner, keys).sum()) if number else 0
        groups.append(BoundaryGroup(number, raw.names.get((1, number)), edges, inner_edges))
    for number, nodes in raw.node_sets.items():
        edges = data.boundary[np.isin(data.boundary, renumber[nodes]).all(axis=1), :2]
        if len(edges):
            groups.append(BoundaryGroup(number, raw.names.get((1, number)), edges))
    return tuple(groups)
