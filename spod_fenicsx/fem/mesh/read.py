"""Choose the reader by the file's content."""

import gzip
import re
import shutil
import zlib
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from spod_fenicsx.case import mesh_path
from spod_fenicsx.case.schema import Mesh
from spod_fenicsx.case.text import GZIP_MARK, opening
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.build import RawMesh, build_mesh
from spod_fenicsx.fem.mesh.data import MeshData
from spod_fenicsx.fem.mesh.gmsh_files import read_geo

# Each format's name, the pattern that marks it near the start of a file, and its reader's module and name.
# A reader is imported when it is needed, since meshio is slow to load.
_FORMATS = {
    "gmsh": (r"\A\s*\$(MeshFormat|Comments)", "gmsh_files", "read_msh"),
    "XDMF": (r"\A\s*(?=<)(?s:.*?)<Xdmf\b", "xdmf_files", "read_xdmf"),
    "DOLFIN XML": (r"\A\s*(?=<)(?s:.*?)<dolfin\b", "dolfin_files", "read_dolfin"),
    "VTU": (r"\A\s*(?=<)(?s:.*?)<VTKFile\b", "meshio_files", "read_vtu"),
    "VTK": (r"\A# vtk DataFile", "meshio_files", "read_vtk"),
    "SU2": (r"^[ \t]*NDIME\s*=", "meshio_files", "read_su2"),
    "Abaqus": (r"^[ \t]*\*(heading|node|part|include)[ \t\r]*(,|$)", "abaqus_files", "read_abaqus"),
    "Medit": (r"^[ \t]*MeshVersionFormatted\b", "meshio_files", "read_medit"),
    "Nastran": (r"^(BEGIN BULK|GRID[ ,*]+\d)", "meshio_files", "read_nastran"),
}
# Each meshing starts gmsh anew, and the packaged scripts never change.
_read_builtin_geo = lru_cache(maxsize=4)(read_geo)


def read_mesh(spec: Mesh) -> MeshData:
    """Read and check a mesh file, or mesh a .geo script. Serial, and the same at every call."""
    path = mesh_path(spec)
    try:
        if not path.stat().st_size:
            raise InputError("the file is empty. Write it again.")
        start = opening(path)
        found = [name for name, entry in _FORMATS.items() if re.search(entry[0], start, re.IGNORECASE | re.MULTILINE)]
        # A script can run commands, so that takes the name as well.
        if path.suffix.lower() == ".geo" and found[:1] != ["gmsh"]:
            raw = (_read_builtin_geo if spec.file.startswith("builtin:") else read_geo)(path, spec.size, spec.order)
        elif not found:
            raise InputError(
                f"it is in none of the formats {', '.join(_FORMATS)}. Save it in one of them, "
                "or, if it is a gmsh script, end its name in .geo."
            )
        elif spec.size is not None or spec.order is not None:
            script = path.with_suffix(".geo")
            source = spec.file.removesuffix(path.suffix) + ".geo" if script.exists() else "a .geo file"
            raise InputError(
                f"mesh.size and mesh.order cannot change a finished mesh. Remove them, or set mesh.file to {source}."
            )
        else:
            raw = _read_finished(path, found[0])
        return build_mesh(raw, spec.surface)
    except (InputError, OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot use the mesh {path}: {error}") from error


def _read_finished(path: Path, name: str) -> RawMesh:
    _, module, function = _FORMATS[name]
    reader = getattr(import_module(f"{__package__}.{module}"), function)
    with path.open("rb") as stream:
        packed = stream.read(2) == GZIP_MARK
    try:
        # The other readers go through `read_text`, which unpacks.
        if not packed or name not in ("gmsh", "VTU", "VTK"):
            return reader(path)
        with TemporaryDirectory() as folder:
            copy = Path(folder, "mesh")
            with gzip.open(path) as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
            return reader(copy)
    except (InputError, OSError):
        raise
    except Exception as error:  # meshio meets a damaged file with whatever exception comes first
        raise InputError(f"it is not readable as {name} ({type(error).__name__}: {error}). Write it again.") from error
