"""Stage 4: every controller on the full model, for test samples that played no part in any choice."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spod_fenicsx.basis import projection_error
from spod_fenicsx.case import dump_case
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.loop.scenarios import Trial
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import read_arrays, read_json, write_json
from spod_fenicsx.study.enrichment import run_of
from spod_fenicsx.study.evaluation.pictures import store_pictures
from spod_fenicsx.study.evaluation.robustness import assess_robustness
from spod_fenicsx.study.evaluation.scores import HORIZONS, latency, score
from spod_fenicsx.study.judging.challenge import challenge
from spod_fenicsx.study.judging.stability import stability
from spod_fenicsx.study.outcomes import Outcome, outcome_of
from spod_fenicsx.study.reduction import share_of_snapshots, side_by_side
from spod_fenicsx.study.samples import Sample, compute_samples, optimal_solver
from spod_fenicsx.study.snapshots import unseen_samples
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.trajectory_files import read_part


def make_results(
    context: Context, model: ReducedModel, controllers: dict[str, Controller], training: Sequence[Sample]
) -> dict[str, Any]:
    folder, workers = context.folder, context.workers
    selection = workers.on_root(read_json, folder.selection)
    digests = [controller.info["digest"] for controller in controllers.values() if "digest" in controller.info]
    key = context.keys.of("evaluation", selection["key"], selection["best"], *digests)
    results = context.read_for_all(folder.results, read_json)
    pictures = context.read_for_all(folder.pictures, lambda path: str(read_arrays(path, "pictures")["key"]))
    if results is None or results.get("key") != key or pictures != key:
        results = _evaluate(context, model, controllers, training, key) | {
            "key": key,
            **{entry: selection[entry] for entry in ("best", "failed", "validation")},
        }
        workers.on_root(write_json, folder.results, results)
    rig, settings = controllers.get("rig"), context.case.evaluation
    tried = rig if settings.verdict and settings.robustness else None
    judged = {
        "assessment": rig and rig.info.get("assessment"),
        "challenge": tried and _challenge(context, model, tried),
        "stability": tried and stability(context, tried),
        "wiring": rig and rig.info.get("description"),
    }
    if any(results.get(name) != entry for name, entry in judged.items()):
        results |= judged
        workers.on_root(write_json, folder.results, results)
    for name in controllers:
        workers.on_root(_record_test, context, name, results["controllers"][name])
    return results


def _challenge(context: Context, model: ReducedModel, rig: Controller) -> dict[str, Any] | None:
    try:
        return challenge(context, model, rig)
    except NumericalError as error:
        context.workers.say("The report has no challenge, as a plant failed. %s", error, level=logging.WARNING)
        return None


def _evaluate(
    context: Context,
    model: ReducedModel,
    controllers: dict[str, Controller],
    training: Sequence[Sample],
    key: str,
) -> dict[str, Any]:
    case, full, workers = context.case, context.full, context.workers
    accuracy, steps = case.evaluation.accuracy, full.grid.steps
    samples = unseen_samples(context, accuracy=accuracy)
    failures = compute_samples(
        context, samples, optimal_solver(context, accuracy), "Optima of the test samples", training
    )
    for name, reason in failures.items():
        workers.say("Sample %s has no optimum to compare with. %s", name, reason, level=logging.WARNING)
    solved = [sample for sample in samples if sample.name not in failures]

    def outcome(task: tuple[int, str, bool]) -> Outcome:
        index, name, long = task
        sample, controller = samples[index], controllers.get(name)
        if name == "optimal":
            stored = None if sample.name in failures else read_part(full, sample.path)
            result = Outcome.missing("failed") if stored is None else Outcome.of(run_of(stored), full)
        elif long:
            result = outcome_of(context, model, Trial(sample.mu, HORIZONS * steps, steps, kicked=True), controller)
        else:
            result = outcome_of(context, model, Trial(sample.mu, steps), controller, accuracy or case.solver.tolerance)
        return result if index == 0 and not long else replace(result, final_state=np.zeros(0))

    def outcomes(names: list[str], count: int, long: bool, label: str) -> dict[str, Sequence[Outcome]]:
        found = workers.map(outcome, [(index, name, long) for index in range(count) for name in names], label)
        return {name: found[offset :: len(names)] for offset, name in enumerate(names)}

    names = ["uncontrolled", *(name for name in controllers if name != "best")]
    runs = outcomes(["optimal", *names], len(samples), False, "Closed loops on the test samples")
    long_runs = outcomes(names, min(len(samples), case.evaluation.long_count), True, "Long runs on the test samples")
    winner = controllers["best"].info["name"]
    entries = {name: score(name, runs, long_runs, case.cost.control_weight, full.output_names) for name in runs}
    runs["best"] = runs[winner]

    def seconds(name: str) -> dict[str, Any]:
        return latency(controllers[name], solved[0].trajectory().states[:-1], full.grid.dt, solved[0].mu)

    # One rank times them all while the others sleep.
    timed = [name for name in names if name in controllers and controllers[name].senses and solved]
    timings = workers.on_root(lambda: {name: seconds(name) for name in timed})
    for name, timing in timings.items():
        entries[name]["seconds"] = timing
    for name, controller in ((name, controllers[name]) for name in names[1:]):
        entries[name]["design"] = {
            k: v
            for k, v in controller.info.items()
            if k not in ("key", "digest", "model", "dt", "flags", "test", "description", "assessment")
        }
    entries["best"] = entries[winner]

    unseen = side_by_side(context, share_of_snapshots(context, solved))
    about, mass = model.provenance, context.whole.mass
    store_pictures(context, model, controllers, samples[0].mu, {name: runs[name][0] for name in runs}, key)
    return {
        "problem": {
            "equation": case.equation,
            "dofs": context.whole.dofs,
            "inputs": model.inputs,
            "dt": full.grid.dt,
            "horizons": HORIZONS,
            "outputs": list(full.output_names),
            "steps": full.grid.steps,
            "case": dump_case(case),
            "versions": about["versions"],
        },
        "basis": {
            "modes": model.modes,
            "singular_values": model.singular_values.tolist(),
            "unseen_error": projection_error(unseen, model.basis, mass, workers.world).tolist() if solved else [],
            **{entry: about[entry] for entry in ("samples", "added_samples", "training_error", "risk", "growth")},
        },
        "samples": [sample.mu.tolist() for sample in samples],
        "controllers": entries,
        "robustness": assess_robustness(context, model, controllers, solved) if case.evaluation.robustness else {},
    }


def _record_test(context: Context, name: str, entry: dict[str, Any]) -> None:
    """A controller travels without the report, so its own file says how it did."""
    path = context.folder.controller(name)
    controller = read_controller(path)
    verdict = {
        "flags": entry["flags"],
        "test": {figure: entry[figure] for figure in ("mean_cost", "share", "excess", "late_cost")},
    }
    if any(controller.info.get(item) != value for item, value in verdict.items()):
        controller.info |= verdict
        controller.save(path)
