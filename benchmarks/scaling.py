"""One optimum on large meshes. Each function takes the benchmark's folder."""

import json
import sys
from pathlib import Path

from measuring import Row, measured

_SHORT = "time.end=0.5", "time.steps=2", "parameters.count=1", "solver.tolerance=1e-4"
_GMRES = "solver.petsc.pc_type=block"


def _optimum(folder: Path, case: str, *overrides: str, ranks: int = 1) -> Row:
    path = folder / "optimum.json"
    command = sys.executable, Path(__file__).with_name("large.py"), path, case, *overrides
    seconds, megabytes = measured(*command, ranks=ranks)
    found = json.loads(path.read_text())
    work = f"one {case} optimum, {found['unknowns']:,} unknowns, {'GMRES' if found['gmres'] else 'LU'}, {ranks} rank(s)"
    note = f"the cost is {found['cost']:.8g} after {found['iterations']} iterations, and {found['gmres']:,} of GMRES"
    return Row(work, seconds, megabytes=megabytes, note=note)


def more_dofs(folder: Path) -> list[Row]:
    """The 2D step on a mesh with ten times its unknowns, over the whole horizon."""
    return [_optimum(folder, "step", "mesh.file=builtin:step.geo", "mesh.size=0.031", "solver.tolerance=1e-4")]


def three_dimensions(folder: Path) -> list[Row]:
    """Two time steps of step-3d, on its own mesh and on one with ten times the unknowns."""
    _optimum(folder, "step-3d", *_SHORT, "mesh.size=0.6")  # compiles
    meshes = ((), (_GMRES,), ("mesh.size=0.084",))
    return [_optimum(folder, "step-3d", *_SHORT, *mesh) for mesh in meshes]


def shared_mesh(folder: Path) -> list[Row]:
    return [_optimum(folder, "step-3d", *_SHORT, "mesh.size=0.116", ranks=ranks) for ranks in (1, 2)]
