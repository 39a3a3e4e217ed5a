"""Legacy DOLFIN XML: meshio reads the cells, and the markers come from the file or from those beside it."""

import glob
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio
import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.text import opening, read_text
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.build import MAX_MEGABYTES, RawMesh, tagged_blocks
from spod_fenicsx.fem.mesh.meshio_files import parse
from spod_fenicsx.fem.mesh.shapes import SHAPES, facet_keys


def read_dolfin(path: Path) -> RawMesh:
    root = _xml(path)
    mesh = root.find("mesh")
    if mesh is None:
        raise InputError("it holds no mesh. Name the mesh's file; its markers are found beside it.")
    if mesh.get("celltype") not in ("triangle", "tetrahedron"):
        raise InputError("its cells are neither triangles nor tetrahedra. Write it from DOLFIN as XDMF.")
    for part in (*mesh.findall("vertices"), *mesh.findall("cells")):
        _require_complete(part)
    parsed = parse(meshio.dolfin.read, ElementTree.tostring(root).decode(), ".xml")
    cells, cell_type = parsed.cells[0].data, mesh.attrib["celltype"]
    shape = SHAPES[cell_type]
    # With a cell's vertices in rising order, its facet i lies opposite vertex i.
    opposite = [np.delete(np.arange(shape.corners), vertex) for vertex in range(shape.corners)]
    facets = np.sort(cells, axis=1)[:, opposite].reshape(-1, shape.dimension)
    regions = _markers(path, mesh, shape.dimension, "_physical_region")
    markers = _markers(path, mesh, shape.dimension - 1, "_facet_region")
    blocks = tagged_blocks(cell_type, cells, None if regions is None else _values(regions, len(cells), 1).clip(min=0))
    if markers is not None:
        listed = markers.tag == "mesh_function"
        tags = _by_facet(markers, facets) if listed else _values(markers, len(facets), shape.corners)
        blocks += tagged_blocks(shape.facet, facets[tags >= 0], tags[tags >= 0])
    return RawMesh(parsed.points, blocks, names={})


def _xml(path: Path) -> Element:
    return ElementTree.fromstring(read_text(path, MAX_MEGABYTES).strip())


def _require_complete(part: Element) -> None:
    if sorted(int(entry.attrib["index"]) for entry in part) != list(range(int(part.attrib["size"]))):
        raise InputError(f"the entries of <{part.tag}> are not as many as it announces. Write it again.")


def _markers(path: Path, mesh: Element, dimension: int, ending: str) -> Element | None:
    """The whole numbers on facets or cells in NAME_facet_region.xml or the like, or else in the mesh's own file."""

    def within(root: Element) -> list[Element]:
        kinds = (node for node in root.iter() if node.tag in ("mesh_function", "mesh_value_collection"))
        return [node for node in kinds if node.get("dim") == str(dimension) and node.get("type") != "double"]

    stem = Path(path.name.removesuffix(".gz")).stem
    others = sorted(path.parent.glob(f"{glob.escape(stem)}_*.xml*"))
    usual = [other for other in others if other.name.startswith(f"{stem}{ending}.")]
    # NAME_fine_facet_region.xml belongs to NAME_fine.xml.
    meshes = [other.name.partition(".xml")[0] for other in others if "<mesh " in opening(other)]
    others = [other for other in others if not other.name.startswith(tuple(meshes))]
    found = {other.name: nodes[0] for other in usual[:1] or others if (nodes := within(_xml(other)))}
    if len(found) > 1:
        wanted = f"{stem}{ending}.xml"
        raise InputError(f"any of {', '.join(found)} could hold its markers. Name the right one {wanted}.")
    return next(iter([*found.values(), *within(mesh)]), None)


def _values(markers: Element, count: int, per_cell: int) -> Array:
    """(count,), with -1 where there is no marker. DOLFIN writes the largest whole number there."""
    if markers.tag == "mesh_function":
        _require_complete(markers)
        places = [int(entry.attrib["index"]) for entry in markers]
    else:
        places = [per_cell * int(entry.attrib["cell_index"]) + int(entry.attrib["local_entity"]) for entry in markers]
    if max(places, default=0) >= count or (markers.tag == "mesh_function" and len(places) != count):
        raise InputError("the markers beside it belong to another mesh. Write them again, together.")
    values = np.full(count, -1, dtype=np.int64)
    given = (int(entry.attrib["value"]) for entry in markers)
    values[places] = [value if value < 2**31 else -1 for value in given]
    return values


def _by_facet(markers: Element, facets: Array) -> Array:
    """The values for the rows of `facets`, from a list in DOLFIN's own numbering, which the file does not state.

    Its versions number facets by their vertices, or as the cells meet them. The wrong one scatters the markers
    over the inside of the domain.
    """
    _, first, by_vertices, uses = np.unique(facet_keys(facets), True, True, True)
    values, inside = _values(markers, len(first), 1), uses[by_vertices] > 1
    distinct, counts = np.unique(values, return_counts=True)
    unmarked = distinct[counts.argmax()]
    candidates = values[by_vertices], values[np.argsort(np.argsort(first))[by_vertices]]
    tags = max(candidates, key=lambda tags: np.sum(tags[~inside] != unmarked))
    if np.sum(tags[inside] != unmarked) > 2 * np.sum(tags[~inside] != unmarked):
        raise InputError(
            "most of its facet markers lie inside the domain, so their numbering is in doubt. "
            "Write the mesh and its markers from DOLFIN as XDMF."
        )
    return np.where(inside & (tags == unmarked), -1, tags)
