"""Read .geo and .msh files through gmsh, in a process of its own.

gmsh is one global state that prints, resets signal handlers, exits when a script says so and can crash on a
damaged file. None of that may reach an MPI rank, or a caller who uses gmsh too.
"""

import codecs
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.build import Block, RawMesh

_WORKER = Path(__file__).with_name("gmsh_worker.py")
_HEADER = re.compile(rb"\$MeshFormat\s+(\d)\S*\s+([01])\s")
_INCLUDED = re.compile(rb'\b((?:Include|Merge|ShapeFromFile)[\s(]*")(?!/)')
_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1"


def read_geo(path: Path, size: float | None, order: int | None) -> RawMesh:
    if size is not None and not size > 0:
        raise InputError(f"mesh.size must be positive, not {size}.")
    content = path.read_bytes()
    text = _as_utf8(content)
    with TemporaryDirectory() as folder:
        script = path.absolute()
        if text != content:
            # The copy must still find the files that lie beside the original.
            home = os.fsencode(script.parent) + b"/"
            script = Path(folder, path.name)
            script.write_bytes(_INCLUDED.sub(lambda match: match[1] + home, text))
        return _run_gmsh(Path(folder), {"script": str(script), "size": size, "order": order})


def read_msh(path: Path) -> RawMesh:
    content = path.read_bytes()
    header = _HEADER.match(content)
    if not header or header[2] == b"0":
        content = re.sub(rb"[ \t]*\r\n?|[ \t]+\n", b"\n", _as_utf8(content)).strip() + b"\n"
        content = re.sub(rb"(?s)\A\$Comments\n.*?\$EndComments\s*", b"", content)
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


def _as_utf8(content: bytes) -> bytes:
    """gmsh knows no byte-order marks. Only names and comments depend on the guess of a code page."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig").encode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace").encode()


def _run_gmsh(folder: Path, request: dict[str, object]) -> RawMesh:
    done = subprocess.run(
        [sys.executable, "-P", _WORKER, folder, json.dumps(request)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if not (folder / "answer.json").exists():
        if missing := re.search(r"(lib\S+): cannot open shared object", done.stderr):
            raise InputError(
                f"gmsh needs the system library {missing[1]}. On Debian or Ubuntu, "
                f"run: sudo apt-get install {_LIBRARIES}"
            )
        last_words = "".join(f": {line}" for line in done.stderr.strip().splitlines()[-1:])
        raise InputError(
            f"gmsh stopped with status {done.returncode}{last_words}. The file may be damaged, "
            "be too large for the memory, or hold an Exit command."
        )
    answer = json.loads((folder / "answer.json").read_text())
    if "error" in answer:
        raise InputError(answer["error"].replace(f"{folder}{os.sep}", ""))
    with np.load(folder / "arrays.npz") as arrays:
        blocks = [
            Block(corners, arrays[f"arr_{i}"], tuple(groups))
            for i, (corners, groups) in enumerate(answer["blocks"])
        ]
        return RawMesh(arrays["points"], blocks, {(dim, tag): name for dim, tag, name in answer["names"]})
