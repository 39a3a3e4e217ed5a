"""Meshes that meshio reads: SU2, VTK, Medit and Nastran. It gets clean copies, since it trusts its input."""

import io
import re
from collections.abc import Callable
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio
import numpy as np

from spod_fenicsx.case.text import opening, read_text
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.build import MAX_MEGABYTES, RawMesh, choose_tags, tagged_blocks, top_dimension
from spod_fenicsx.fem.mesh.shapes import UNSUPPORTED_CELLS

# meshio's names, less the number of nodes at their end.
_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}


def parse(reader: Callable[[str], meshio.Mesh], text: str, suffix: str) -> meshio.Mesh:
    """Run a reader of one format. `meshio.read` would end the process on a damaged file."""
    with TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        copy = Path(folder, f"mesh{suffix}")
        copy.write_text(text, encoding="ascii", errors="replace")
        return reader(str(copy))


def shape_of(cells: meshio.CellBlock) -> str:
    if (name := cells.type.rstrip("0123456789")) not in _SHAPES:
        raise InputError(UNSUPPORTED_CELLS)
    return _SHAPES[name]


def tagged_mesh(mesh: meshio.Mesh) -> RawMesh:
    """With groups from the one whole number that each element carries."""
    fields = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    tags = choose_tags({name: values.ravel() for name, values in fields.items() if values.size == len(values)})
    blocks, start = [], 0
    for cells in mesh.cells:
        if len(cells):
            own = None if tags is None else tags[start : start + len(cells)]
            blocks += tagged_blocks(shape_of(cells), cells.data.astype(np.int64), own)
        start += len(cells)
    return RawMesh(mesh.points.astype(np.float64), blocks, names={})


def read_vtu(path: Path) -> RawMesh:
    if b"<AppendedData" in path.read_bytes():  # may be raw bytes
        return tagged_mesh(meshio.vtu.read(str(path)))
    return tagged_mesh(parse(meshio.vtu.read, read_text(path, MAX_MEGABYTES).lstrip(), ".vtu"))


def read_vtk(path: Path) -> RawMesh:
    if re.search(r"(?im)^BINARY\s*$", opening(path)):
        return tagged_mesh(meshio.vtk.read(str(path)))
    return tagged_mesh(parse(meshio.vtk.read, read_text(path, MAX_MEGABYTES), ".vtk"))


def read_medit(path: Path) -> RawMesh:
    text = re.sub(r"#.*", "", read_text(path, MAX_MEGABYTES))
    # Any white space may follow a keyword, but meshio wants each count on a line of its own.
    text = re.sub(
        r"\b(Vertices|Edges|Triangles|Quadrilaterals|Tetrahedra|Hexahedra|Corners)\s+(\d+)\s+", r"\1\n\2\n", text
    )
    return tagged_mesh(parse(meshio.medit.read, text, ".mesh"))


def read_nastran(path: Path) -> RawMesh:
    text = read_text(path, MAX_MEGABYTES).upper()
    if not re.search(r"(?m)^ENDDATA", text):
        raise InputError("it has no ENDDATA, so it may be cut short. Write it again.")
    return tagged_mesh(parse(meshio.nastran.read, text if "BEGIN BULK" in text else f"BEGIN BULK\n{text}", ".bdf"))


def read_su2(path: Path) -> RawMesh:
    """meshio drops the markers' names, so it is given their numbers."""
    lines = (line.partition("%")[0].strip() for line in read_text(path, MAX_MEGABYTES).split("\n"))
    text = re.sub(r"[ \t]*=[ \t]*", "= ", "".join(f"{line}\n" for line in lines if line)).partition("FFD_")[0]
    if len(re.findall(r"(?m)^NDIME=", text)) > 1:
        raise InputError("it holds several zones. Write the fluid's zone to a file of its own.")
    head, *markers = re.split(r"(?m)^MARKER_TAG= ", text)
    labels = [marker.partition("\n")[0].strip("'\"") for marker in markers]
    numbered = all(label.isdecimal() for label in labels)
    numbers = [int(label) if numbered else labels.index(label) + 1 for label in labels]
    bodies = [marker.partition("\n")[2] for marker in markers]
    counts = [int(body.split()[1]) for body in bodies]
    kept = [f"MARKER_TAG= {n}\n{body}" for n, body, count in zip(numbers, bodies, counts, strict=True) if count]
    mesh = parse(meshio.su2.read, head + "".join(kept), ".su2")
    announced = {name: int(count) for name, count in re.findall(r"(?m)^(NELEM|NMARK)= (\d+)", text)}
    if announced.get("NMARK") != len(markers) or sum(map(len, mesh.cells)) != announced["NELEM"] + sum(counts):
        raise InputError("its elements or markers are not as many as it announces. Write it again.")
    raw = tagged_mesh(mesh)
    facets = top_dimension(raw.blocks) - 1
    names = {(facets, number): label for number, label in zip(numbers, labels, strict=True)}
    return replace(raw, names={} if numbered else names)
