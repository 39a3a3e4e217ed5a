"""Stage 3: the controllers, and the choice of the best on validation samples with the full model."""

import logging
from typing import Any

import numpy as np

from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.registry import CONTROLLERS, names, read_controller
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import read_json, write_json
from spod_fenicsx.study.description import add_hardware
from spod_fenicsx.study.design import StudyProblem
from spod_fenicsx.study.judging.mesh_check import check_mesh
from spod_fenicsx.study.judging.verdict import judge
from spod_fenicsx.study.samples import Sample
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.keys import digest_of, identity_of, key_of
from spod_fenicsx.synthesis.selection import best_of


def json_costs(costs: Any) -> list[float | None]:
    """Costs for a JSON file: null stands for a run that did not finish."""
    return [float(cost) if np.isfinite(cost) else None for cost in costs]


def _is_tuned(controller: Controller) -> bool:
    return bool(controller.info.get("tuned", True))


class _StoredProblem(StudyProblem):
    """Keeps each of the `wanted` controllers in the run folder, and designs it only if that file is outdated."""

    def __init__(self, context: Context, model: ReducedModel, training: list[Sample]) -> None:
        super().__init__(context, model, training)
        case = context.case
        laws = [name for name in names("state") if name in case.feedback.controllers]
        if model.rests_at_origin:
            # About an equilibrium at the origin, the paper's laws are the laws about a reference.
            laws = [name for name in laws if name.removesuffix("-reference") not in set(laws) - {name}]
        sensed = ["rig"] * case.sensors.exist
        sensed += ["sensors"] * bool((case.sensors.count or case.sensors.points) and not case.sensors.read_outputs)
        self.laws, self.wanted = laws, [*names("baseline"), *laws, *sensed]
        self.failed: dict[str, str] = {}

    def key(self, name: str) -> str:
        if name == "best":
            return self.context.keys.of("selection", [self.key(law) for law in self.laws])
        entry = CONTROLLERS[name]
        others = [self.teacher if other == "teacher" else other for other in entry.builds_on]
        # A rig uses a train only if the case asks for one.
        upstream = [self.key(other) for other in others if other != "tt" or other in self.wanted]
        return self.context.keys.of(entry.settings, name, entry.version, self.model.provenance["key"], upstream)

    def _design(self, name: str) -> Controller:
        if name in self.failed:
            raise NumericalError(self.failed[name])
        context, path = self.context, self.context.folder.controller(name)
        stored = context.read_for_all(path, read_controller) if name in self.wanted else None
        if stored is not None and stored.info.get("key") == self.key(name) and (_is_tuned(stored) or not self.compares):
            if add_hardware(context.full, stored):  # an earlier release wrote it
                context.workers.on_root(stored.save, path)
            return stored
        try:
            controller = super()._design(name)
        except NumericalError as error:
            self.failed[name] = str(error)
            raise
        controller.info |= {"key": self.key(name), "model": self.model.provenance["key"]}
        add_hardware(context.full, controller)
        # Ranks take tasks as they fall free, so two designs under one key can differ.
        controller.info["digest"] = key_of(controller.info["key"], context.workers.on_root(digest_of, controller))
        if name in self.wanted:
            context.workers.on_root(controller.save, path)
            if name in ("tt", "rig"):
                context.workers.say("%s is written, and not yet judged", path)
        return controller

    def build(self, wanted: list[str]) -> dict[str, Controller]:
        found = {}
        for name in wanted:
            try:
                found[name] = self.controller(name)
            except NumericalError as error:
                self.context.workers.say("There is no %s controller. %s", name, error, level=logging.WARNING)
        return found


def make_controllers(context: Context, model: ReducedModel, training: list[Sample]) -> dict[str, Controller]:
    """The baselines and the feedback controllers that could be built, and the winner again as "best"."""
    folder, workers = context.folder, context.workers
    problem = _StoredProblem(context, model, training)
    key = context.keys.of("selection", [problem.key(name) for name in problem.wanted])
    earlier = context.read_for_all(folder.selection, read_json) or {}
    if earlier.get("key") == key:
        problem.failed = dict(earlier["failed"])

    # What a user takes to a rig comes first.
    first = [name for name in ("tt", "rig") if name in problem.wanted]
    built = problem.build([*first, *(name for name in problem.wanted if name not in (*first, "sensors"))])
    candidates = [name for name in problem.laws if name in built]
    if candidates:
        costs = problem.costs({name: built[name] for name in candidates}, "Validation on the full model")
        winner = candidates[best_of([costs[name] for name in candidates])]
        problem.built["best"] = built[winner]
        built |= problem.build([name for name in problem.wanted if name == "sensors"]) | {"best": built[winner]}
    for name in {*CONTROLLERS, "best"} - set(built):  # those of an earlier case must not pass for current ones
        if workers.world.rank == 0:
            folder.controller(name).unlink(missing_ok=True)
    if not candidates:
        sentences = ["None of feedback.controllers could be built, so there is no best.npz. Add another to that list."]
        sentences += [f"{name}: {problem.failed[name]}" for name in problem.laws]
        sentences += ["rig.npz was built, and is kept."] * ("rig" in built)
        raise NumericalError(" ".join(sentences))

    best = context.read_for_all(folder.controller("best"), read_controller)
    is_current = best is not None and "key" in best.info and identity_of(best) == identity_of(built[winner])
    if best is None or not is_current or add_hardware(context.full, best):
        workers.on_root(built[winner].save, folder.controller("best"))
    selection = {
        "key": key,
        "best": winner,
        "failed": {name: reason for name, reason in problem.failed.items() if name in problem.wanted},
        "validation": {name: json_costs(costs[name]) for name in costs},
    }
    if any(earlier.get(entry) != value for entry, value in selection.items()):
        workers.on_root(write_json, folder.selection, selection)
        workers.say("Best on the validation samples: %s", winner)
    if "rig" in built and context.case.evaluation.verdict:
        workers.display.begin("verdict")
        judge(problem, built, check_mesh(context, warn=False))
    return {name: built[name] for name in (*problem.wanted, "best") if name in built}


def tuned_for_comparison(
    context: Context, model: ReducedModel, training: list[Sample], controllers: dict[str, Controller]
) -> dict[str, Controller]:
    """The same controllers, with those tuned and stored anew that `make_controllers` left at their defaults."""
    if not (untuned := [name for name, controller in controllers.items() if not _is_tuned(controller)]):
        return controllers
    problem = _StoredProblem(context, model, training)
    problem.compares, problem.built = True, {name: law for name, law in controllers.items() if name not in untuned}
    return controllers | problem.build(untuned)
