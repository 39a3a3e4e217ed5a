"""Choose the reader by the file's name."""

from functools import lru_cache

from spod_fenicsx.case import mesh_path
from spod_fenicsx.case.schema import Mesh
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.build import build_mesh
from spod_fenicsx.fem.mesh.data import MeshData
from spod_fenicsx.fem.mesh.gmsh_files import read_geo, read_msh
from spod_fenicsx.fem.mesh.xdmf_files import read_xdmf

# Each meshing starts gmsh anew, and the packaged scripts never change.
_read_builtin_geo = lru_cache(maxsize=4)(read_geo)


def read_mesh(spec: Mesh) -> MeshData:
    """Read and check a .geo, .msh or .xdmf file. Serial, and the same at every call."""
    path = mesh_path(spec)
    suffix = path.suffix.lower()
    try:
        if not path.stat().st_size:
            raise InputError("the file is empty. Write it again.")
        if suffix == ".geo":
            raw = (_read_builtin_geo if spec.file.startswith("builtin:") else read_geo)(path, spec.size, spec.order)
        elif spec.size is not None or spec.order is not None:
            source = spec.file[: -len(suffix)] + ".geo" if path.with_suffix(".geo").exists() else "a .geo file"
            raise InputError(
                f"mesh.size and mesh.order cannot change a finished mesh. Remove them, or set mesh.file to {source}."
            )
        elif suffix in (".msh", ".msh2", ".msh4"):
            raw = read_msh(path)
        elif suffix in (".xdmf", ".xmf"):
            raw = read_xdmf(path)
        else:
            raise InputError("its name must end in .geo, .msh or .xdmf. gmsh and meshio convert other formats.")
        return build_mesh(raw, spec.surface)
    except (InputError, OSError) as error:
        raise InputError(f"Cannot use the mesh {path}: {error}") from error
