"""What a run folder keeps of a trial, so that none is run twice."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback import Controller
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.scenarios import Trial
from spod_fenicsx.loop.stepping import Stepping, alone
from spod_fenicsx.loop.trials import Run, run_trial
from spod_fenicsx.parallel import on_root
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import read_arrays, write_arrays
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.keys import identity_of


@dataclass(frozen=True)
class Outcome:
    """What is kept of a run. Its cost is infinite, and its arrays are empty, unless it finished."""

    cost: float
    running_cost: Array
    controls: Array
    final_state: Array
    outputs: Array
    status: str = "finished"
    trusted: bool = True

    @classmethod
    def of(cls, run: Run, full: FullModel) -> Self:
        if run.status != "finished":
            return replace(cls.missing(run.status), trusted=run.trusted)
        path, final = run.trajectory, full.layout.whole(run.trajectory.states[-1].copy())
        return cls(path.cost, path.running_cost, path.controls, final, run.outputs(full), run.status, run.trusted)

    @classmethod
    def missing(cls, status: str) -> Self:
        return cls(np.inf, np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0), status)

    @classmethod
    def read(cls, path: Path) -> Self:
        stored = read_arrays(path, "outcome")
        arrays = stored["running_cost"], stored["controls"], stored["final_state"], stored["outputs"]
        return cls(float(stored["cost"]), *arrays, str(stored["status"]), bool(stored["trusted"]))


def stored_outcome(context: Context, trial: Trial, identity: object, run: Stepping[Run]) -> Outcome:
    """The outcome of a run that the trial and `identity` determine. A failure is not stored, so it is tried again."""
    path = context.folder.evaluation / f"run-{context.keys.of_run('loop', trial.mu, vars(trial), identity)}.npz"
    if (outcome := context.read_for_group(path, Outcome.read)) is None:
        outcome = Outcome.of(alone(run), context.full)
        entries = vars(outcome)
        if outcome.status != "failed":
            on_root(context.workers.group, lambda: write_arrays(path, "outcome", entries))
    return outcome


def outcome_of(
    context: Context, model: ReducedModel, trial: Trial, controller: Controller | None, tolerance: float | None = 1e-4
) -> Outcome:
    """`run_trial`, kept in the run folder under the identities of the model and the controller."""
    who = None if controller is None else identity_of(controller)
    identity = who, tolerance, model.provenance["key"] if who or trial.kicked else None
    return stored_outcome(context, trial, identity, run_trial(context.full, model, trial, controller, tolerance))
