"""The refined plant: the same case on a finer mesh, with half the time step."""

from spod_fenicsx.case.schema import Case, Mesh
from spod_fenicsx.fem.mesh.domain import marked_mesh
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.parallel import on_root

FINER = 2 / 3
# A script that ignores its size gains fewer cells than this factor.
_LEAST_GROWTH = 1.3
# By dimension: more unknowns than these would make the refined plant take longer than all of a study.
_MOST_UNKNOWNS = {1: 400_000, 2: 400_000, 3: 100_000}


def refined_case(full: FullModel) -> Case:
    """Commands keep their period. Collective."""
    case = full.case
    changes = {
        "mesh": on_root(full.comm, lambda: _finer_mesh(full)),
        "time": case.time.model_copy(update={"steps": 2 * case.time.steps}),
        "control": case.control.model_copy(update={"period": case.control.period or full.grid.dt}),
    }
    return case.model_copy(update=changes)


def describe_refinement(case: Case, refined: Case) -> str:
    mesh, step = refined.mesh, f"time.steps = {refined.time.steps}"
    if mesh == case.mesh:
        return f"{step}, on the same mesh, since a finer one would be too large"
    key = "size" if mesh.size != case.mesh.size else "refine"
    return f"mesh.{key} = {getattr(mesh, key):g} and {step}"


def _finer_mesh(full: FullModel) -> Mesh:
    """A script is meshed anew at two thirds of its size. Any other mesh has its edges halved."""
    mesh, data = full.case.mesh, full.domain.data
    room = _MOST_UNKNOWNS[data.dimension] / full.layout.of.size
    if data.size is not None and FINER**-data.dimension <= room:
        finer = mesh.model_copy(update={"size": float(f"{FINER * data.size:.3g}")})
        if len(marked_mesh(finer, full.case.boundary).cells) >= _LEAST_GROWTH * len(data.cells):
            return finer
    return mesh.model_copy(update={"refine": mesh.refine + 1}) if 2**data.dimension <= room else mesh
