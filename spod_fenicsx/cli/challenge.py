"""`spod challenge`: a run folder's rig on plants that it was not designed on."""

from dataclasses import replace
from pathlib import Path

from spod_fenicsx.case import load_case
from spod_fenicsx.cli.console import Answer
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.parallel import on_root
from spod_fenicsx.reduced import load_model
from spod_fenicsx.report.challenge import challenge_text
from spod_fenicsx.stack import MPI
from spod_fenicsx.study import Study
from spod_fenicsx.study.judging.challenge import challenge
from spod_fenicsx.study.workspace.folder import RunFolder


def challenge_folder(path: Path, overrides: list[str], ranks_per_sample: int) -> Answer:
    """It takes the rig as it is stored, whichever release made it, and leaves the stored case as it is."""
    folder, world = RunFolder(path), MPI.COMM_WORLD
    on_root(world, lambda: _require_rig(folder))
    model, rig = on_root(world, lambda: (load_model(folder.model), read_controller(folder.controller("rig"))))
    case = on_root(world, lambda: load_case(folder.case, overrides))
    with (
        Study(folder.case, path, ranks_per_sample=ranks_per_sample) as study,
        study._working() as context,
        context.workers.share_failure(lambda: context.full.with_case(case)) as full,
    ):
        found = challenge(replace(context, case=case, full=full), model, rig)
    verdict = {"folder": str(path), "verdict": rig.info.get("verdict")}
    return Answer(verdict | found, challenge_text(found))


def _require_rig(folder: RunFolder) -> None:
    for needed in (folder.case, folder.model, folder.controller("rig")):
        if not needed.is_file():
            raise InputError(f"There is no {needed}. Run `spod fit CASE -o {folder.path}` first, with sensors.")
