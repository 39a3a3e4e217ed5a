"""Stage 3: the controllers, and the choice of the best on validation samples with the full model."""

import logging
from typing import Any

import numpy as np

from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.feedback.tuning import best_of
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import read_json, write_json
from spod_fenicsx.study.closed_loop import validate
from spod_fenicsx.study.design import Designer
from spod_fenicsx.study.samples import Sample
from spod_fenicsx.study.sensing import stored_observer
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import RunFolder, key_of

BASELINES = ("replay", "constant")
FEEDBACK = ("lqr", "sdre", "lqr-reference", "sdre-reference", "tracking", "mpc", "tt")


def json_costs(costs: Any) -> list[float | None]:
    """Costs for a JSON file: null stands for a run that diverged."""
    return [float(cost) if np.isfinite(cost) else None for cost in costs]


def make_controllers(context: Context, model: ReducedModel, training: list[Sample]) -> dict[str, Controller]:
    """The baselines and the feedback controllers that could be built, and the winner again as "best"."""
    case, folder = context.case, context.folder
    settings = case.feedback
    shared = model.provenance["key"], case.parameters, case.sampling.seed, case.solver.tolerance
    tuning = settings.model_dump(exclude={"controllers", "tt"}, exclude_defaults=True)
    names = [*BASELINES, *(name for name in FEEDBACK if name in settings.controllers)]
    if model.rests_at_origin:
        # About an equilibrium at the origin, the paper's laws are the laws about a reference.
        names = [name for name in names if name.removesuffix("-reference") not in set(names) - {name}]
    keys = {
        name: key_of(shared, name, name not in BASELINES and tuning, name == "tt" and settings.tt) for name in names
    }
    key = key_of(keys, case.sensors)
    earlier = context.read_for_all(folder.selection, read_json) or {}
    failed: dict[str, str] = earlier["failed"] if earlier.get("key") == key else {}

    designer = Designer(context, model, training)
    for name in (name for name in names if name not in failed):
        controller = context.read_for_all(folder.controller(name), read_controller)
        if controller is None or controller.info.get("key") != keys[name]:
            try:
                controller = designer.build(name)
            except NumericalError as error:
                failed[name] = str(error)
                continue
            controller.info |= {"name": name, "key": keys[name]}
            context.workers.on_root(controller.save, folder.controller(name))
        designer.built[name] = controller
    built = designer.built
    for name, reason in failed.items():
        context.workers.say("There is no %s controller. %s", name, reason, level=logging.WARNING)
    candidates = [name for name in built if name in FEEDBACK]
    sensing = bool(case.sensors.count or case.sensors.points)
    current = {*built, *["best"] * bool(candidates), *["sensors"] * sensing}
    context.workers.on_root(_remove_controllers, folder, {*BASELINES, *FEEDBACK, "best", "sensors"} - current)
    if not candidates:
        raise NumericalError(
            f"No feedback controller could be built. {' '.join(failed.values()) or 'List one in feedback.controllers.'}"
        )

    costs = validate(context, model, {name: built[name] for name in candidates})
    winner = candidates[best_of([costs[name] for name in candidates])]
    best = context.read_for_all(folder.controller("best"), read_controller)
    if best is None or best.info.get("key") != keys[winner]:
        context.workers.on_root(built[winner].save, folder.controller("best"))
    selection = {
        "key": key,
        "best": winner,
        "failed": failed,
        "validation": {n: json_costs(costs[n]) for n in costs},
    }
    if any(earlier.get(entry) != value for entry, value in selection.items()):
        context.workers.on_root(write_json, folder.selection, selection)
        context.workers.say("Best on the validation samples: %s", winner)
    if sensing:
        built["sensors"] = stored_observer(context, model, built[winner])
    return built | {"best": built[winner]}


def _remove_controllers(folder: RunFolder, names: set[str]) -> None:
    """Those of an earlier model or case must not pass for current ones."""
    for name in names:
        folder.controller(name).unlink(missing_ok=True)
