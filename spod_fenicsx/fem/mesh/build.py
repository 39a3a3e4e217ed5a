"""From what a file holds to a checked mesh: pick the domain, renumber, and refuse what is unsound."""

from dataclasses import dataclass, field, replace

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.fields import Group
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.data import BoundaryGroup, Labelled, MeshData, find_groups, place
from spod_fenicsx.fem.mesh.shapes import GMSH_ENTITIES, SHAPES, facet_keys, from_lowest, geometry_element

MAX_MEGABYTES = 4000
# By dimension: a serendipity map at the centre of a face or a cell, from each corner and each edge's middle.
_CENTRE_WEIGHTS = {2: (-0.25, 0.5), 3: (-0.25, 0.25)}


@dataclass(frozen=True)
class Block:
    """Elements of one shape that are in the same groups."""

    shape: str  # a key of SHAPES
    nodes: Array  # (elements, nodes of an element) rows of `RawMesh.points`, in VTK's order
    groups: tuple[int, ...]

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape].dimension


@dataclass(frozen=True)
class RawMesh:
    points: Array  # (nodes, up to 3)
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # by dimension and number
    node_sets: dict[int, Array] = field(default_factory=dict)  # groups of the boundary facets between these nodes
    size: float | None = None  # the mesh.size that a script was meshed at


def top_dimension(blocks: list[Block]) -> int:
    return max((block.dimension for block in blocks), default=0)


def tagged_blocks(shape: str, nodes: Array, tags: Array | None) -> list[Block]:
    """Elements of one shape, split by the one tag that each may have."""
    if tags is None:
        return [Block(shape, nodes, ())]
    return [Block(shape, nodes[tags == tag], (int(tag),)) for tag in np.unique(tags)]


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
    cell_type, count = _shape(blocks)
    shape = SHAPES[cell_type]
    cells = np.vstack([block.nodes for block in blocks])[:, shape.from_vtk[:count]]
    # Some formats repeat a cell for each group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]

    used = np.unique(cells)
    renumber = np.full(len(raw.points), -1, dtype=np.int64)
    renumber[used] = np.arange(len(used))
    points, cells = _flattened(raw.points[used], shape.dimension), renumber[cells]
    if count in shape.node_counts[1:-1]:
        points, cells = _with_centres(points, cells, cell_type)

    data = MeshData(points, cells, cell_type, 1 if count == shape.corners else 2, groups=(), size=raw.size)
    _require_sound_cells(data)
    return replace(data, groups=_boundary_groups(raw, renumber, data))


def _domain_blocks(raw: RawMesh, surface: tuple[Group, ...] | None) -> list[Block]:
    if not (dimension := top_dimension(raw.blocks)):
        raise InputError(
            "it has no cells. It needs a meshed domain and, since gmsh saves only what is in a group, "
            "a Physical Surface or Volume."
        )
    blocks = [block for block in raw.blocks if block.dimension == dimension]
    numbers = {number for block in blocks for number in block.groups}
    if surface:
        groups = [Labelled(number, raw.names.get((dimension, number))) for number in sorted(numbers)]
        kind = GMSH_ENTITIES[dimension].lower()
        numbers = {group.number for wanted in surface for group in find_groups(wanted, groups, kind)}
    return [block for block in blocks if not numbers or numbers.intersection(block.groups)]


def _shape(blocks: list[Block]) -> tuple[str, int]:
    """The one cell type, and its number of nodes."""
    shapes = sorted({(block.shape, block.nodes.shape[1]) for block in blocks})
    found = " and ".join(f"{count}-node {SHAPES[shape].plural}" for shape, count in shapes)
    if len(shapes) > 1:
        raise InputError(
            f"it mixes {found}. Mesh it with one kind: in gmsh, drop Recombine, "
            "or set Mesh.SubdivisionAlgorithm = 1 for quadrilaterals alone, or 2 for hexahedra."
        )
    if shapes[0][1] not in SHAPES[shapes[0][0]].node_counts:
        raise InputError(f"it has {found}. Mesh it at first or second order.")
    return shapes[0]


def _flattened(points: Array, dimension: int) -> Array:
    if not np.isfinite(points).all():
        raise InputError("some coordinates are not finite numbers. Write the file again.")
    extent = np.ptp(points, axis=0)
    if len(extent) < dimension:
        raise InputError(f"its cells need {dimension} coordinates, and its points have {len(extent)}. Write it again.")
    if (extent[dimension:] > 1e-9 * extent.max()).any():
        if dimension == 1:
            raise InputError(
                "it has no triangles or quadrilaterals, and its lines do not lie along x. A plane domain needs a "
                "meshed surface and, since gmsh saves only what is in a group, a Physical Surface."
            )
        raise InputError(
            f"it is not planar in x and y: z runs from {points[:, 2].min():.4g} to {points[:, 2].max():.4g}. "
            "Draw a plane domain in z = 0. A solid one needs a meshed volume and, in gmsh, a Physical Volume."
        )
    return np.ascontiguousarray(points[:, :dimension], dtype=np.float64)


def _with_centres(points: Array, cells: Array, cell_type: str) -> tuple[Array, Array]:
    """Give 8-node quadrilaterals and 20-node hexahedra the nodes that they lack. Their shape stays the same."""
    closures = geometry_element(cell_type, 2).entity_closure_dofs
    given = cells.shape[1]
    for dimension in range(2, points.shape[1] + 1):
        local = np.array([[node for node in closure if node < given] for closure in closures[dimension]])
        nodes, corners = cells[:, local].reshape(-1, local.shape[1]), 2**dimension
        first, number = np.arange(len(nodes)), np.arange(len(nodes))
        if dimension < points.shape[1]:  # neighbours share a face
            _, first, number = np.unique(facet_keys(nodes[:, :corners]), return_index=True, return_inverse=True)
        weights = np.repeat(_CENTRE_WEIGHTS[dimension], [corners, local.shape[1] - corners])
        cells = np.hstack([cells, len(points) + number.reshape(len(cells), -1)])
        points = np.vstack([points, weights @ points[nodes[first]]])
    return points, cells


def _require_sound_cells(data: MeshData) -> None:
    """Each cell's Jacobian keeps one sign, either one, and neighbours lie on opposite sides of their facet."""
    element = geometry_element(data.cell_type, data.order)
    gradients = element.tabulate(1, element.points)[1:, :, :, 0]
    nodes = data.points[data.cells]
    nodes = nodes - nodes[:, :1]
    determinants = np.linalg.det(np.einsum("dqn,cnx->cqxd", gradients, nodes))
    orientation = np.sign(determinants[:, :1])
    bad = (orientation * determinants).min(axis=1) <= 1e-12 * np.linalg.norm(nodes, axis=2).max(
        axis=1
    ) ** data.dimension
    if bad.any():
        raise InputError(
            f"{bad.sum()} of its cells are degenerate (flat, folded or not convex), such as the one at "
            f"{place(data.points[data.cells[bad][0]])}. Mesh it again, finer there."
        )
    sides = data.sides
    facing = _turns_upwards(sides[:, : data.facet_corners]) == np.repeat(orientation > 0, len(sides) // len(data.cells))
    facets = np.unique(data.keys(sides), return_inverse=True)[1]
    _, first, uses = np.unique(2 * facets + facing, return_index=True, return_counts=True)
    if uses.max() > 1:
        raise InputError(
            f"its cells overlap at {place(data.points[sides[first[uses.argmax()]]])}. "
            "If one part lies on another, cut it out or choose one with mesh.surface."
        )


def _turns_upwards(corners: Array) -> Array:
    """For the sides of all cells in turn, a truth value that flips with a side's orientation."""
    if corners.shape[1] == 1:
        return np.arange(len(corners)) % 2 == 0
    if corners.shape[1] == 2:
        return corners[:, 0] < corners[:, 1]
    turned = from_lowest(corners)
    return turned[:, 1] < turned[:, -1]


def _boundary_groups(raw: RawMesh, renumber: Array, data: MeshData) -> tuple[BoundaryGroup, ...]:
    marked = [block for block in raw.blocks if block.shape == SHAPES[data.cell_type].facet]
    boundary, corners = data.keys(data.boundary), data.boundary[:, : data.facet_corners]
    inner = np.setdiff1d(data.keys(data.sides), boundary)
    names = {number: name for (dimension, number), name in raw.names.items() if dimension == data.dimension - 1}
    groups = []
    for number in sorted({number for block in marked for number in block.groups}):
        keys = np.concatenate([data.keys(renumber[block.nodes]) for block in marked if number in block.groups])
        # Tools write 0 on whatever has no marker, inside the domain too.
        inner_facets = int(np.isin(inner, keys).sum()) if number else 0
        groups.append(BoundaryGroup(number, names.get(number), corners[np.isin(boundary, keys)], inner_facets))
    for number, nodes in raw.node_sets.items():
        listed = np.isin(data.boundary, renumber[nodes])
        # A file of 20-node hexahedra does not know the centres of their faces.
        facets = corners[listed[:, : 2 * data.facet_corners].all(axis=1)]
        if len(facets):
            groups.append(BoundaryGroup(number, names.get(number), facets))
    return tuple(groups)
