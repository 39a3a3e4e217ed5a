"""What both fits of a tensor train share: the modes that it measures, its bounds, and its figures."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.settings import TensorTrain as Settings
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.reduced import ReducedModel


def measured_part(model: ReducedModel, settings: Settings) -> ReducedModel:
    """The modes that the train measures. Its teacher and its trials use them all."""
    return model.truncated(min(settings.modes or model.modes, model.modes))


def saturated(measured: ReducedModel, controls: Sequence[Array], teacher: Controller) -> ReducedModel:
    """Bound the train by its teacher's controls, or gains that were learnt nearby run away with a distant state.

    Holding an equilibrium may take any strength, so only forced models get these bounds. A law without a clock also
    meets kicks and changes of mu, and gets room for them.
    """
    seen = np.vstack(controls)
    room = 0.0 if teacher.uses_time else 0.3 * np.ptp(seen, axis=0)
    bounds = Bounds(measured.bounds.clip(seen.min(axis=0) - room), measured.bounds.clip(seen.max(axis=0) + room))
    return measured if measured.rests_at_origin else replace(measured, bounds=bounds)


def as_controller(law: TrainLaw, model: ReducedModel, info: dict[str, Any]) -> TensorTrain:
    horizon = model.grid.dt * model.grid.steps
    train = TensorTrain(model.measurement, model.bounds, law, horizon, anchored=model.rests_at_origin)
    train.info = info | {
        "rank": law.rank,
        "modes": model.modes,
        "nodes": [core.shape[1] for core in law.cores],
    }
    return train
