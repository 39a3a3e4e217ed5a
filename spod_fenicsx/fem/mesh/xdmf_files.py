"""Read XDMF as DOLFINx and meshio write it. Neither library reads all the files of the other.

meshio refuses DOLFINx's tags, which are grids of their own, and its own files of curved cells with their lines.
"""

from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
import scipy

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.build import Block, RawMesh, choose_tags, tagged_blocks, top_dimension
from spod_fenicsx.fem.mesh.shapes import SHAPES, UNSUPPORTED_CELLS

# Each topology's code in a mixed list, its shape and its nodes.
_TOPOLOGIES = {
    "polyvertex": (1, "point", 1),
    "polyline": (2, "interval", 2),
    "edge_3": (34, "interval", 3),
    "triangle": (4, "triangle", 3),
    "triangle_6": (36, "triangle", 6),
    "quadrilateral": (5, "quadrilateral", 4),
    "quadrilateral_8": (37, "quadrilateral", 8),
    "quadrilateral_9": (35, "quadrilateral", 9),
    "tetrahedron": (6, "tetrahedron", 4),
    "tetrahedron_10": (38, "tetrahedron", 10),
    "hexahedron": (9, "hexahedron", 8),
    "hexahedron_20": (48, "hexahedron", 20),
    "hexahedron_27": (50, "hexahedron", 27),
}
_ABBREVIATIONS = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_BY_CODE = {code: (shape, nodes) for code, shape, nodes in _TOPOLOGIES.values()}
_DAMAGE = (ElementTree.ParseError, OSError, LookupError, ValueError, TypeError)


def read_xdmf(path: Path) -> RawMesh:
    try:
        points, blocks = _read_file(path)
        dimension = top_dimension(blocks)
        if dimension and not any(block.dimension == dimension - 1 and block.groups for block in blocks):
            blocks += _facets_beside(path, points[:, :dimension])
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"it is not readable XDMF ({error}). Write it again, and keep its .h5 file beside it."
        ) from error
    return RawMesh(points, blocks, names={})


def _grids(path: Path) -> list[Element]:
    return [grid for grid in ElementTree.parse(path).iter("Grid") if grid.find("Topology") is not None]


def _kind(grid: Element) -> str:
    topology = grid.findall("Topology")[0]
    name, bar, nodes = topology.get("TopologyType", topology.get("Type", "")).lower().partition("_")
    return _ABBREVIATIONS.get(name, name) + bar + nodes


def _read_file(path: Path) -> tuple[Array, list[Block]]:
    grids = _grids(path)
    # DOLFINx's tags include the mesh's geometry by reference; a time series repeats it.
    geometries = [_array(node, path) for grid in grids for node in grid.findall("Geometry")]
    if not geometries or any(not np.array_equal(geometries[0], other) for other in geometries[1:]):
        raise InputError("it must hold exactly one mesh. Write the mesh and its tags to a file of their own.")
    points = geometries[0].astype(np.float64)
    if points.ndim != 2 or points.shape[1] not in (1, 2, 3):
        raise ValueError("the points need one to three coordinates")
    blocks = [block for grid in grids for block in _blocks(grid, path)]
    dimension = top_dimension(blocks)
    if any(block.dimension == dimension and not block.groups for block in blocks):
        # Cell tags may cover a part of the mesh; the other cells belong to it all the same.
        tagged = {row.tobytes() for b in blocks if b.groups for row in np.sort(b.nodes, axis=1)}
        blocks = [b if b.groups or b.dimension < dimension else _untagged(b, tagged) for b in blocks]
    return points, [block for block in blocks if len(block.nodes)]


def _untagged(block: Block, tagged: set[bytes]) -> Block:
    rest = [row.tobytes() not in tagged for row in np.sort(block.nodes, axis=1)]
    return Block(block.shape, block.nodes[rest], (0,))


def _array(parent: Element, path: Path) -> Array:
    item = parent.findall("DataItem")[0]
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    if storage == "HDF":
        name, dataset = text.rsplit(":", 1)
        with h5py.File(_heavy_data(name, path), "r") as file:
            return file[dataset][()].reshape(shape)
    if storage == "BINARY":
        letter = item.get("DataType", item.get("NumberType", "Float"))[0].lower()
        return np.fromfile(_heavy_data(text, path), dtype=letter + item.get("Precision", "4")).reshape(shape)
    return np.array(text.split(), dtype=np.float64).reshape(shape)


def _heavy_data(name: str, path: Path) -> Path:
    """meshio names a binary file from the folder that it ran in, and the files may have moved since."""
    given = Path(name.replace("\\", "/"))
    places = [path.parent / given, path.parent / given.name]
    return next(filter(Path.is_file, places[::-1] if given.is_absolute() else places), places[0])


def _blocks(grid: Element, path: Path) -> list[Block]:
    listed = _array(grid.findall("Topology")[0], path).astype(np.int64).ravel()
    shapes = _split(_kind(grid), listed)
    tags = _tags(grid, path)
    if tags is not None and len(tags) != sum(len(rows) for rows, _ in shapes.values()):
        raise ValueError("the tags and the elements differ in number")
    blocks = []
    for (shape, _), (rows, nodes) in shapes.items():
        blocks += tagged_blocks(shape, nodes, None if tags is None else tags[rows])
    return blocks


def _split(kind: str, listed: Array) -> dict[tuple[str, int], tuple[Array, Array]]:
    """By shape and nodes of an element: the elements' positions in the grid, and their nodes."""
    unsupported = InputError(UNSUPPORTED_CELLS)
    if kind != "mixed":
        if kind not in _TOPOLOGIES:
            raise unsupported
        _, name, width = _TOPOLOGIES[kind]
        return {(name, width): (np.arange(len(listed) // width), listed.reshape(-1, width))}
    found = defaultdict(list)
    position = row = 0
    while position < len(listed):
        if listed[position] not in _BY_CODE:
            raise unsupported
        shape = _BY_CODE[listed[position]]
        position += 2 if listed[position] <= 2 else 1  # points and lines also state their length
        found[shape].append([row, *listed[position : position + shape[1]]])
        position, row = position + shape[1], row + 1
    return {shape: (np.array(table)[:, 0], np.array(table)[:, 1:]) for shape, table in found.items()}


def _tags(grid: Element, path: Path) -> Array | None:
    fields = {
        attribute.get("Name", ""): _array(attribute, path).ravel()
        for attribute in grid.findall("Attribute")
        if attribute.get("Center") == "Cell"
    }
    return choose_tags(fields)


def _facets_beside(path: Path, points: Array) -> list[Block]:
    """The tagged facets of the one XDMF file in the same folder that holds facets on these points alone."""
    tree, tolerance, dimension = scipy.spatial.KDTree(points), 1e-9 * np.ptp(points, axis=0).max(), points.shape[1]
    facets = [{kind} for kind, (_, shape, _) in _TOPOLOGIES.items() if SHAPES[shape].dimension == dimension - 1]
    fitting = {}
    for other in sorted(path.parent.glob(f"*{path.suffix}")):
        try:
            if {_kind(grid) for grid in _grids(other)} not in facets:
                continue
            own_points, blocks = _read_file(other)
            distance, nearest = tree.query(own_points[:, :dimension])
            if blocks and all(block.groups and distance[block.nodes].max() <= tolerance for block in blocks):
                fitting[other] = [Block(block.shape, nearest[block.nodes], block.groups) for block in blocks]
        except _DAMAGE:
            continue  # it need not have anything to do with this mesh
    preferred = path.with_stem(f"{path.stem}_facets")
    if preferred in fitting:
        return fitting[preferred]
    if len(fitting) > 1:
        names = ", ".join(other.name for other in fitting)
        raise InputError(f"any of {names} could hold its boundary groups. Name the right one {preferred.name}.")
    return next(iter(fitting.values()), [])
