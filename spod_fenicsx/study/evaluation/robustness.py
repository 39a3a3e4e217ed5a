"""What feedback is for: a kick, a noisy measurement and a wrong viscosity, against the open-loop replay."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import sample_generator
from spod_fenicsx.feedback import Controller
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.optimal import Trajectory
from spod_fenicsx.optimal.model import Law
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.study.closed_loop import attempt, controller_law, stored_outcome
from spod_fenicsx.study.fitting import json_costs
from spod_fenicsx.study.samples import Sample
from spod_fenicsx.study.workspace.context import Context

_SAMPLES = 2
_NOISE = 0.05
_DESCRIPTIONS = {
    "disturbance": "Halfway, a random kick as large as a typical training snapshot",
    "noise": "Noise on every measured value, 5% of the state's root mean square",
    "viscosity": "The true viscosity is 10% lower than the model's",
}


def assess_robustness(
    context: Context, model: ReducedModel, controllers: dict[str, Controller], optima: Sequence[Sample]
) -> dict[str, Any]:
    """Costs by trouble and controller. "open-loop" replays each sample's own undisturbed optimum."""
    case, full = context.case, context.full
    names = ["uncontrolled", "open-loop", *(name for name in ("tt", "best") if name in controllers)]
    tasks = [(index, name) for index in range(min(_SAMPLES, len(optima))) for name in names]
    troubles = [trouble for trouble in _DESCRIPTIONS if trouble != "viscosity" or case.equation != "custom"]

    def run(plant: FullModel, trouble: str, sample: Sample, index: int, name: str) -> Trajectory | None:
        generator = sample_generator(case, "test", 10**7 + index)
        kick = model.basis @ (model.amplitudes * generator.choice([-1.0, 1.0], model.modes))
        law = controller_law(plant, controllers[name], sample.mu) if name in controllers else None
        if name == "open-loop":
            law = _replayed(sample.trajectory().controls)
        if trouble == "noise" and law is not None:
            law = _noisy(law, generator)
        halfway = plant.grid.steps // 2 if trouble == "disturbance" else -1
        return attempt(plant, model, sample.mu, law, lambda k, y: y + kick if k == halfway else y, 1e-5)

    results = {}
    for trouble in troubles:
        with ExitStack() as stack:
            plant = full
            if trouble == "viscosity":
                full.newton.factors.clear()
                other = case.model_copy(update={"viscosity": 0.9 * float(case.viscosity or 0)})
                plant = stack.enter_context(FullModel(other, full.comm))

            def cost(task: tuple[int, str], plant: FullModel = plant, trouble: str = trouble) -> float:
                index, name = task
                who = controllers[name].info["key"] if name in controllers else name
                identity = trouble, who, optima[index].path.name, model.provenance["key"]
                return stored_outcome(context, identity, lambda: run(plant, trouble, optima[index], index, name)).cost

            costs = context.workers.map(cost, tasks, f"Robustness to {trouble}")
        by_name = {name: json_costs(costs[offset :: len(names)]) for offset, name in enumerate(names)}
        results[trouble] = {"description": _DESCRIPTIONS[trouble], "costs": by_name}
    return results


def _replayed(controls: Array) -> Law:
    return lambda k, _: controls[k]


def _noisy(law: Law, generator: np.random.Generator) -> Law:
    return lambda k, y: law(k, y + _NOISE * np.sqrt(np.mean(y**2)) * generator.standard_normal(len(y)))
