"""The refined plant: the same case on a finer mesh, with half the time step."""

from spod_fenicsx.case.schema import Case, Mesh
from spod_fenicsx.fem.mesh.domain import marked_mesh
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.parallel import on_root

FINER = 2 / 3
# A script that ignores its size gains fewer cells than this share of what the new size asks for.
_LEAST_GROWTH = 0.25
# By dimension: more unknowns than these would make the refined plant take longer than all of a study.
_MOST_UNKNOWNS = {1: 400_000, 2: 400_000, 3: 100_000}


def refined_case(full: FullModel, size: float = FINER) -> Case:
    """A script is meshed anew at this share of its `size`. Commands keep their period. Collective."""
    case = full.case
    changes = {
        "mesh": on_root(full.comm, lambda: _finer_mesh(full, size)),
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


def _finer_mesh(full: FullModel, size: float) -> Mesh:
    """A mesh without a script has its edges halved."""
    mesh, data = full.case.mesh, full.domain.data
    room = _MOST_UNKNOWNS[data.dimension] / full.layout.of.size
    if data.size is not None and size**-data.dimension <= room:
        finer = mesh.model_copy(update={"size": float(f"{size * data.size:.3g}")})
        growth = len(marked_mesh(finer, full.case.boundary).cells) / len(data.cells) - 1
        if growth >= _LEAST_GROWTH * (size**-data.dimension - 1):
            return finer
    return mesh.model_copy(update={"refine": mesh.refine + 1}) if 2**data.dimension <= room else mesh
