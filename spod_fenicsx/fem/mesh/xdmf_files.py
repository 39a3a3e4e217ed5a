"""Read XDMF as DOLFINx and meshio write it. Neither library reads all the files of the other.

meshio refuses DOLFINx's tags, which are grids of their own, and its own files of curved cells with their lines.
"""

from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from scipy.spatial import KDTree

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.build import UNSUPPORTED_CELLS, Block, RawMesh, choose_tags, tagged_blocks

# Each topology's code in a mixed list, its corners and its nodes.
_SHAPES = {
    "polyvertex": (1, 1, 1),
    "polyline": (2, 2, 2),
    "edge_3": (34, 2, 3),
    "triangle": (4, 3, 3),
    "triangle_6": (36, 3, 6),
    "tri_6": (36, 3, 6),
    "quadrilateral": (5, 4, 4),
    "quadrilateral_8": (37, 4, 8),
    "quad_8": (37, 4, 8),
    "quadrilateral_9": (35, 4, 9),
    "quad_9": (35, 4, 9),
}
_BY_CODE = {code: (corners, nodes) for code, corners, nodes in _SHAPES.values()}
_DAMAGE = (ElementTree.ParseError, OSError, LookupError, ValueError, TypeError)


def read_xdmf(path: Path) -> RawMesh:
    try:
        points, blocks = _read_file(path)
        if not any(block.corners == 2 and block.groups for block in blocks):
            blocks += _facets_beside(path, points)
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
    return topology.get("TopologyType", topology.get("Type", "")).lower()


def _read_file(path: Path) -> tuple[Array, list[Block]]:
    grids = _grids(path)
    # DOLFINx's tags include the mesh's geometry by reference; a time series repeats it.
    geometries = [_array(node, path) for grid in grids for node in grid.findall("Geometry")]
    if not geometries or any(not np.array_equal(geometries[0], other) for other in geometries[1:]):
        raise InputError("it must hold exactly one mesh. Write the mesh and its tags to a file of their own.")
    points = geometries[0].astype(np.float64)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError("the points need two or three coordinates")
    blocks = [block for grid in grids for block in _blocks(grid, path)]
    if any(block.corners > 2 and not block.groups for block in blocks):
        # Cell tags may cover a part of the mesh; the other cells belong to it all the same.
        tagged = {row.tobytes() for b in blocks if b.groups for row in np.sort(b.nodes, axis=1)}
        blocks = [block if block.groups else _untagged(block, tagged) for block in blocks]
    return points, [block for block in blocks if len(block.nodes)]


def _untagged(block: Block, tagged: set[bytes]) -> Block:
    rest = [row.tobytes() not in tagged for row in np.sort(block.nodes, axis=1)]
    return Block(block.corners, block.nodes[rest], (0,) if block.corners > 2 else ())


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
    for (corners, _), (rows, nodes) in shapes.items():
        blocks += tagged_blocks(corners, nodes, None if tags is None else tags[rows])
    return [block for block in blocks if block.corners > 1]


def _split(kind: str, listed: Array) -> dict[tuple[int, int], tuple[Array, Array]]:
    """By corners and nodes of an element: the elements' positions in the grid, and their nodes."""
    unsupported = InputError(UNSUPPORTED_CELLS)
    if kind != "mixed":
        if kind not in _SHAPES:
            raise unsupported
        _, corners, width = _SHAPES[kind]
        return {(corners, width): (np.arange(len(listed) // width), listed.reshape(-1, width))}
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
    """The tagged lines of the one XDMF file in the same folder that holds lines on these points alone."""
    tree, tolerance = KDTree(points[:, :2]), 1e-9 * np.ptp(points, axis=0).max()
    fitting = {}
    for other in sorted(path.parent.glob(f"*{path.suffix}")):
        try:
            if {_kind(grid) for grid in _grids(other)} not in ({"polyline"}, {"edge_3"}):
                continue
            own_points, blocks = _read_file(other)
            distance, nearest = tree.query(own_points[:, :2])
            if blocks and all(block.groups and distance[block.nodes].max() <= tolerance for block in blocks):
                fitting[other] = [Block(2, nearest[block.nodes], block.groups) for block in blocks]
        except _DAMAGE:
            continue  # it need not have anything to do with this mesh
    preferred = path.with_stem(f"{path.stem}_facets")
    if preferred in fitting:
        return fitting[preferred]
    if len(fitting) > 1:
        names = ", ".join(other.name for other in fitting)
        raise InputError(f"any of {names} could hold its boundary groups. Name the right one {preferred.name}.")
    return next(iter(fitting.values()), [])
