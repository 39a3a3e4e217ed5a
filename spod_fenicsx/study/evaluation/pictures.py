"""Fields of the first test sample: for the report, and on request for ParaView."""

import logging
import shutil
from pathlib import Path

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback import Controller
from spod_fenicsx.fem.fields import write_fields
from spod_fenicsx.fem.triangulation import triangulate
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import write_arrays
from spod_fenicsx.study.closed_loop import Outcome, attempt, controller_law
from spod_fenicsx.study.workspace.context import Context

_SHOWN = ("uncontrolled", "tt", "best", "optimal")
_SUFFIXES = {"vtx": ".bp", "xdmf": ".xdmf"}
# With fewer cells, a field that is linear between its nodes shows corners.
_SMOOTH_CELLS = 1500


def store_pictures(
    context: Context,
    model: ReducedModel,
    controllers: dict[str, Controller],
    mu: Array,
    runs: dict[str, Outcome],
    key: str,
) -> None:
    """Store `points`, `triangles`, `names`, and `NAME.FIELD` for the start and each finished run."""
    full, workers = context.full, context.workers

    def pictures(_: None) -> dict[str, Array]:
        grid = triangulate(full, 2 if len(full.domain.data.cells) < _SMOOTH_CELLS else 1)
        states = {"initial": full.initial_state(mu)}
        states |= {name: runs[name].final_state for name in _SHOWN if name in runs}
        return {"points": grid.points, "triangles": grid.triangles, "names": np.array(list(states))} | {
            f"{name}.{field}": values
            for name, state in states.items()
            if len(state)
            for field, values in grid.fields(state).items()
        }

    def series(name: str) -> bool:
        law = controller_law(full, controllers[name], mu) if name in controllers else None
        run = attempt(full, model, mu, law)
        if run is not None:
            path = context.folder.fields / f"{name}{_SUFFIXES[context.case.output.fields]}"
            write_fields(full, run.states, path)
        return run is not None

    if context.case.output.fields != "none":
        names = ["uncontrolled", "best"]
        workers.on_root(_remove_series, context.folder.fields, names)
        for name, written in zip(names, workers.map(series, names, "Fields for ParaView"), strict=True):
            if not written:
                workers.say("The %s run diverged, so its fields were not written.", name, level=logging.WARNING)
    (arrays,) = workers.map(pictures, [None], "Pictures")
    workers.on_root(write_arrays, context.folder.pictures, "pictures", {"key": key, **arrays})


def _remove_series(folder: Path, names: list[str]) -> None:
    """An earlier evaluation's series must not pass for this one's, should a run now diverge."""
    for name in names:
        shutil.rmtree(folder / f"{name}.bp", ignore_errors=True)
        for suffix in (".xdmf", ".h5"):
            if (path := folder / f"{name}{suffix}").is_file():
                path.unlink()
