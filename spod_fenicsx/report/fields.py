"""Time series for ParaView."""

import os
import shutil
import tempfile
from pathlib import Path

import basix.ufl
import dolfinx.io
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.ownership import is_our_series, mark_series, refuse_foreign
from spod_fenicsx.parallel import on_root
from spod_fenicsx.report.triangulation import Triangulation, subdivide
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import PARTIAL_SUFFIX, PathLike, cannot_write


def check_fields_path(path: PathLike) -> None:
    """Refuse a path that `write_fields` cannot use, before the time is spent on solving."""
    target = Path(path).absolute()
    if target.suffix not in (".xdmf", ".bp"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .xdmf, or in .bp for VTX.")
    if target.suffix == ".bp" and not dolfinx.has_adios2:
        raise InputError("This DOLFINx has no ADIOS2, so it cannot write VTX. Ask for XDMF.")
    if target.suffix == ".xdmf" and ":" in target.name:
        raise InputError(f"XDMF cannot refer to a file with a colon in its name. Rename {path}.")
    try:
        folder = next(parent for parent in target.parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write {path}: {folder} is not a writable folder. Choose another path.")
        if target.is_dir() and target.suffix == ".xdmf":
            raise InputError(f"{path} is a folder. Choose another path.")
        taken = [target, target.with_suffix(".h5")] if target.suffix == ".xdmf" else [target]
        refuse_foreign([known for known in taken if known.exists() and not is_our_series(known)])
    except OSError as error:
        raise cannot_write(path, error) from error


def write_fields(full: FullModel, states: Array, path: PathLike) -> None:
    """Write states (times, dofs) at the times 0, dt, ... as .xdmf (with an .h5 beside it) or .bp. Collective.

    The cells are cut into simplices at the state's nodes, since XDMF would drop a P2 field's midpoints.
    """
    grid, target, states = subdivide(full), Path(path), full.layout.whole(np.transpose(states)).T

    def write() -> None:
        check_fields_path(target)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".spod-", target.parent) as scratch:
                _write_series(grid, states, full.grid.dt, Path(scratch, target.name))
                mark_series(Path(scratch, target.name))
                if target.is_dir():
                    shutil.rmtree(target)
                for written in sorted(Path(scratch).iterdir(), reverse=True):
                    written.replace(target.with_name(written.name))
        except OSError as error:
            raise cannot_write(target, error) from error
        except RuntimeError as error:  # how HDF5 and ADIOS2 report a full disk
            raise cannot_write(target, OSError(error)) from error

    on_root(full.comm, write)


def _write_series(grid: Triangulation, states: Array, dt: float, path: Path) -> None:
    dimension = grid.points.shape[1]
    simplex = ("interval", "triangle", "tetrahedron")[dimension - 1]
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", simplex, 1, shape=(dimension,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, grid.triangles.astype(np.int64), geometry, grid.points)
    triangles = grid.triangles[mesh.topology.original_cell_index]
    functions = [
        fem.Function(fem.functionspace(mesh, ("Lagrange", 1, values.shape[1:])), name=name)
        for name, values in grid.fields(states[0]).items()
    ]
    vtx = path.suffix == ".bp"
    writer = (
        dolfinx.io.VTXWriter(mesh.comm, path, functions, mesh_policy=dolfinx.io.VTXMeshPolicy.reuse)
        if vtx
        else dolfinx.io.XDMFFile(mesh.comm, path, "w")
    )
    with writer:
        if not vtx:
            writer.write_mesh(mesh)
        for step, state in enumerate(states):
            for function, values in zip(functions, grid.fields(state).values(), strict=True):
                nodal = function.x.array.reshape(values.shape)
                nodal[function.function_space.dofmap.list] = values[triangles]
                if not vtx:
                    writer.write_function(function, step * dt)
            if vtx:
                writer.write(step * dt)
