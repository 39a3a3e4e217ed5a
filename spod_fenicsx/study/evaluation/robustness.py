"""What feedback is for: a kick, a noisy measurement and a wrong viscosity, against the open-loop replay."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import sample_generator
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.laws.open_loop import OpenLoop
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.loop.scenarios import Trial, smooth_field
from spod_fenicsx.loop.trials import run_trial
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.study.fitting import json_costs
from spod_fenicsx.study.outcomes import stored_outcome
from spod_fenicsx.study.samples import Sample
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.keys import identity_of

_SAMPLES = 2
_NOISE = 0.05
_NOISE_FIELDS = 16
_DESCRIPTIONS = {
    "disturbance": "Halfway, a smooth random kick, a quarter as large as the training snapshots",
    "noise": "Smooth random fields on the measured state, 5% of its size; the rig's sensors are five times as noisy",
    "viscosity": "The true viscosity is 10% lower than the model's",
}


def assess_robustness(
    context: Context, model: ReducedModel, controllers: dict[str, Controller], optima: Sequence[Sample]
) -> dict[str, Any]:
    """Costs by trouble and controller. "open-loop" replays each sample's own undisturbed optimum."""
    case, full = context.case, context.full
    names = ["uncontrolled", "open-loop", *(name for name in ("rig", "tt", "best") if name in controllers)]
    tasks = [(index, name) for index in range(min(_SAMPLES, len(optima))) for name in names]
    steps, results = full.grid.steps, {}

    def cost(plant: FullModel, trouble: str, index: int, name: str) -> float:
        sample, controller = optima[index], controllers.get(name)
        identity = trouble, identity_of(controller) if controller else name, sample.path.name, model.provenance["key"]
        if name == "open-loop":
            controller = OpenLoop(model.measurement, model.bounds, sample.controls(), full.grid.dt)
        trial = (
            Trial(sample.mu, steps, steps // 2 or None, kicked=True)
            if trouble == "disturbance"
            else Trial(sample.mu, steps)
        )
        corrupt = _noisy(full, sample_generator(case, "test", 10**7 + index)) if trouble == "noise" else None
        return stored_outcome(
            context, trial, identity, run_trial(plant, model, trial, controller, corrupt=corrupt)
        ).cost

    for trouble in (trouble for trouble in _DESCRIPTIONS if trouble != "viscosity" or case.equation != "custom"):
        with ExitStack() as stack:
            plant = full
            if trouble == "viscosity":
                full.forget()
                other = case.with_viscosity_times(0.9)
                plant = stack.enter_context(full.with_case(other))
            work = [(plant, trouble, *task) for task in tasks]
            costs = context.workers.map(lambda task: cost(*task), work, f"Robustness to {trouble}")
        by_name = {name: json_costs(costs[offset :: len(names)]) for offset, name in enumerate(names)}
        results[trouble] = {"description": _DESCRIPTIONS[trouble], "costs": by_name}
    return results


def _noisy(full: FullModel, generator: np.random.Generator) -> Callable[[Array], Array]:
    """Noise that is independent at each node would vanish in the projection, and test nothing."""
    fields = np.array([smooth_field(full, generator) for _ in range(_NOISE_FIELDS)]) / np.sqrt(_NOISE_FIELDS)

    def noisy(y: Array) -> Array:
        size = np.sqrt(np.mean(full.scales.variation(y) ** 2))
        return y + _NOISE * size * (generator.standard_normal(_NOISE_FIELDS) @ fields)

    return noisy
