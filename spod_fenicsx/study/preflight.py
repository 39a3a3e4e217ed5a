"""What a study would refuse at some stage, refused before any work. `spod check` asks the same."""

from pathlib import Path

import numpy as np

from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.loop.hardware import timing_of
from spod_fenicsx.parallel import on_root
from spod_fenicsx.study.dense_sdre import require_dense_sdre
from spod_fenicsx.study.sensing import sensor_candidates


def refuse_unusable(full: FullModel) -> None:
    """Raise the InputError of a setting that does not fit this model, which has whole states. Collective."""
    case, mu = full.case, np.zeros(full.case.parameters.count)
    timing_of(full)
    sensor_candidates(full)
    full.initial_fields(mu)
    for profile in (case.cost.target, *case.feedback.tt.cover):
        if profile:
            full.interpolate(profile)
    _require_rank(full)
    if len(case.setpoint) > full.bounds.inputs:
        raise InputError(f"{full.bounds.inputs} input(s) cannot hold {len(case.setpoint)} set-points. Hold fewer.")
    if case.basis.source == "uncontrolled":
        return
    if case.sampling.control == "sdre":
        require_dense_sdre(full)
    if case.sampling.control == "file":
        Feedback(full, on_root(full.comm, lambda: read_controller(Path(str(case.sampling.controller)))), mu)


def _require_rank(full: FullModel) -> None:
    """A basis.size that the user has fixed cannot exceed the free unknowns, nor the snapshots."""
    case = full.case
    if case.basis.size is None or case.basis.size != case.budget.modes or case.basis.tolerance is not None:
        return
    limits = {"free unknowns": len(np.setdiff1d(np.flatnonzero(~full.algebraic), full.boundary.dofs))}
    if not case.feedback.enrich:
        runs = case.sampling.count if case.basis.source == "statistical" else 1
        limits["snapshots"] = runs * (case.time.steps + 1)
    what, most = min(limits.items(), key=lambda limit: limit[1])
    if case.basis.size > most:
        raise InputError(f"basis.size is {case.basis.size}, but there are only {most} {what}. Lower it.")
