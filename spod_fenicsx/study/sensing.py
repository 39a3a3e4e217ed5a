"""The best controller again, on a few noisy sensors."""

import numpy as np

from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.observer import Observer, place_sensors, sensors_at
from spod_fenicsx.feedback.registry import read_controller
from spod_fenicsx.feedback.tuning import best_of
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.study.closed_loop import validate
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import key_of

_DRIFTS = (0.003, 0.02, 0.1)


def stored_observer(context: Context, model: ReducedModel, best: Controller) -> Controller:
    key, path = key_of(best.info["key"], context.case.sensors), context.folder.controller("sensors")
    observer = context.read_for_all(path, read_controller)
    if observer is None or observer.info.get("key") != key:
        observer = _tuned_observer(context, model, best, key)
        context.workers.on_root(observer.save, path)
    return observer


def _tuned_observer(context: Context, model: ReducedModel, best: Controller, key: str) -> Controller:
    """How far the filter trusts the model is chosen on the validation samples, with the full model."""
    settings = context.case.sensors
    sensors = sensors_at(model, settings.points) if settings.points else place_sensors(model, settings.count)
    typical = model.reconstruct(model.amplitudes)
    noise = settings.noise * float(np.sqrt(max(np.mean(model.initial_state**2), np.mean(typical**2))))
    candidates: dict[str, Controller] = {}
    for drift in _DRIFTS:
        observer = candidates[str(drift)] = Observer(best, model, sensors, noise, drift)
        observer.info = {
            "name": "sensors",
            "key": key_of(key, drift),
            "controller": best.info["name"],
            "points": model.coordinates[sensors].round(6).tolist(),
            "components": model.components[sensors].tolist(),
            "noise": noise,
            "drift": drift,
        }
    winner = list(candidates.values())[best_of(list(validate(context, model, candidates).values()))]
    winner.info["key"] = key
    return winner
