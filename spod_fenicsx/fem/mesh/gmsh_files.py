"""Read .geo and .msh files through gmsh, in a process of its own.

gmsh is one global state that prints, resets signal handlers, exits when a script says so and can crash on a
damaged file. None of that may reach an MPI rank, or a caller who uses gmsh too.
"""

import json
import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.limits import machine_bytes
from spod_fenicsx.case.text import read_text
from spod_fenicsx.child import child_process, logged_lines
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.build import MAX_MEGABYTES, Block, RawMesh
from spod_fenicsx.fem.mesh.shapes import SHAPES, UNSUPPORTED_CELLS

_WORKER = Path(__file__).with_name("gmsh_worker.py")
_HEADER = re.compile(rb"\$MeshFormat\s+(\d)\S*\s+([01])\s")
_INCLUDED = re.compile(rb'\b((?:Include|Merge|ShapeFromFile)[\s(]*")(?!/)')
_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1"
# By shape and number of nodes: VTK's nodes in gmsh's numbers, where the two differ.
_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_TO_VTK = {
    ("tetrahedron", 10): [*range(8), 9, 8],
    ("hexahedron", 20): _HEXAHEDRON[:20],
    ("hexahedron", 27): _HEXAHEDRON,
}


def read_geo(path: Path, size: float | None, order: int | None) -> RawMesh:
    text = read_text(path, MAX_MEGABYTES).encode()
    # gmsh silently drops all but the first statement of a last line that has no end.
    if text.rpartition(b"\n")[2].count(b";") > 1:
        text += b"\n"
    with TemporaryDirectory() as folder:
        script = path.absolute()
        if text != path.read_bytes().replace(b"\r\n", b"\n"):
            # gmsh gets a clean copy, which must still find the files that lie beside the original.
            home = os.fsencode(script.parent) + b"/"
            script = Path(folder, path.name)
            script.write_bytes(_INCLUDED.sub(lambda match: match[1] + home, text))
        return _run_gmsh(Path(folder), {"script": str(script), "size": size, "order": order, "memory": machine_bytes()})


def read_msh(path: Path) -> RawMesh:
    content = path.read_bytes()
    header = _HEADER.match(content)
    if not header or header[2] == b"0":
        text = "".join(f"{line.strip()}\n" for line in read_text(path, MAX_MEGABYTES).strip().split("\n"))
        content = re.sub(r"(?s)\A\$Comments\n.*?\$EndComments\s*", "", text).encode()
        header = _HEADER.match(content)
    # Without this header gmsh would run the file as a script.
    if not header:
        raise InputError("it does not start with $MeshFormat. Save it from gmsh in format 2.2 or 4.1.")
    if b"$EndElements" not in content:
        raise InputError("it ends before its elements do, so it is cut short or empty. Write it again.")
    with TemporaryDirectory() as folder:
        # A copy, also because gmsh would run a script NAME.msh.opt that lay beside the original.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        return _run_gmsh(Path(folder), {"mesh": str(copy), "groups_by_element": header[1] == b"2"})


def _run_gmsh(folder: Path, request: dict[str, object]) -> RawMesh:
    with (
        TemporaryFile() as log,
        child_process(_WORKER, str(folder), json.dumps(request), log=log, folder=folder) as run,
    ):
        status, complaints = run.wait(), logged_lines(log)
    if not (folder / "answer.json").exists():
        if missing := re.search(r"(lib\S+): cannot open shared object", "\n".join(complaints)):
            raise InputError(
                f"gmsh needs the system library {missing[1]}. On Debian or Ubuntu, "
                f"run: sudo apt-get install {_LIBRARIES}"
            )
        last_words = "".join(f": {line}" for line in complaints[-1:])
        raise InputError(
            f"gmsh stopped with status {status}{last_words}. The file may be damaged, "
            "be too large for the memory, or hold an Exit command."
        )
    answer = json.loads((folder / "answer.json").read_text())
    if "error" in answer:
        raise InputError(answer["error"].replace(f"{folder}{os.sep}", ""))
    with np.load(folder / "arrays.npz") as arrays:
        blocks = [_block(arrays[f"arr_{i}"], *described) for i, described in enumerate(answer["blocks"])]
        names = {(dim, tag): name for dim, tag, name in answer["names"]}
        return RawMesh(arrays["points"], blocks, names, size=answer["size"])


def _block(nodes: Array, dimension: int, corners: int, groups: list[int]) -> Block:
    for name, shape in SHAPES.items():
        if (shape.dimension, shape.corners) == (dimension, corners):
            return Block(name, nodes[:, _TO_VTK.get((name, nodes.shape[1]), slice(None))], tuple(groups))
    raise InputError(UNSUPPORTED_CELLS)
