"""Fields of the first test sample: for the report, and on request for ParaView."""

import logging
import shutil

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback import Controller
from spod_fenicsx.loop.scenarios import Trial
from spod_fenicsx.loop.stepping import alone
from spod_fenicsx.loop.trials import run_trial
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.report.fields import write_fields
from spod_fenicsx.report.slices import Slices
from spod_fenicsx.report.triangulation import triangulate
from spod_fenicsx.storage import write_arrays
from spod_fenicsx.study.outcomes import Outcome
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import SERIES, RunFolder

_SHOWN = ("uncontrolled", "rig", "tt", "best", "optimal")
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
    """Store `points`, `triangles`, `names`, in 3D the `view`, and `NAME.FIELD` for the start and each finished run."""
    full, workers = context.full, context.workers

    def pictures(_: None) -> dict[str, Array]:
        grid = triangulate(full, 2 if len(full.domain.data.cells) < _SMOOTH_CELLS else 1)
        states = {"initial": full.layout.whole(full.initial_state(mu))}
        states |= {name: runs[name].final_state for name in _SHOWN if name in runs}
        common = {"points": grid.points, "triangles": grid.triangles, "names": np.array(list(states))}
        if isinstance(grid, Slices):
            common["view"] = np.array(grid.view)
        return common | {
            f"{name}.{field}": values
            for name, state in states.items()
            if len(state)
            for field, values in grid.fields(state).items()
        }

    def series(name: str) -> bool:
        run = alone(run_trial(full, model, Trial(mu, full.grid.steps), controllers.get(name)))
        if run.status == "finished":
            path = context.folder.fields / f"{name}{_SUFFIXES[context.case.output.fields]}"
            write_fields(full, run.trajectory.states, path)
        return run.status == "finished"

    if context.case.output.fields != "none":
        names = SERIES
        workers.on_root(_remove_series, context.folder)
        for name, written in zip(names, workers.map(series, names, "Fields for ParaView"), strict=True):
            if not written:
                workers.say("The %s run did not finish, so its fields were not written.", name, level=logging.WARNING)
    (arrays,) = workers.map(pictures, [None], "Pictures")
    workers.on_root(write_arrays, context.folder.pictures, "pictures", {"key": key, **arrays})


def _remove_series(folder: RunFolder) -> None:
    """An earlier evaluation's series must not pass for this one's, should a run now diverge."""
    for path in folder.own_series():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
