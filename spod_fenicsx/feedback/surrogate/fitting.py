"""A tensor train of any controller: by cross on a box, or by regression on the states that closed loops visit."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.settings import TensorTrain as Settings
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.laws.planner import Planner
from spod_fenicsx.feedback.surrogate.box import box_coordinates, pole_free_boxes
from spod_fenicsx.feedback.surrogate.cross_process import CrossProcess
from spod_fenicsx.feedback.surrogate.fit_cross import fit_by_cross, without_drift_at_rest
from spod_fenicsx.feedback.surrogate.fit_regression import fit_by_regression
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw
from spod_fenicsx.feedback.surrogate.training_data import Lesson, ask, lesson, path_points
from spod_fenicsx.feedback.tuning import Mapper, Scenario, best_of, closed_loop, closed_loop_costs, serial
from spod_fenicsx.optimal import Bounds
from spod_fenicsx.reduced import ReducedModel

logger = logging.getLogger(__name__)

# A cross that fails is tried again on these shares of the growing boxes.
_BOX_SHARES = (1.0, 0.8, 0.6)
# How many principal directions of the state the gains depend on, and the ridge; held-out closed loops choose.
_SHAPES = ((0, 1e-7), (0, 1e-5), (3, 1e-6), (3, 1e-4), (5, 1e-5), (7, 1e-5))
_REGRESSION_POINTS = 30_000
_REGRESSION_RANK = 8
_HELD_OUT_EVERY = 6
_WORST_RATIO = 1.5


def fit_train(
    teacher: Controller,
    model: ReducedModel,
    scenarios: Sequence[Scenario],
    settings: Settings,
    seed: int = 0,
    mapper: Mapper = serial,
) -> TensorTrain:
    """Fit the teacher, a controller on `model`, where its closed loops from the scenarios go."""
    if teacher.modes != model.modes:
        raise InputError(f"The teacher has {teacher.modes} modes and the model {model.modes}. Use the same model.")
    method, note = settings.method, {}
    if method == "cross" or (method == "auto" and not isinstance(teacher, Planner)):
        try:
            return _by_cross(teacher, model, scenarios, settings, seed, mapper)
        except NumericalError as error:
            if method == "cross":
                raise
            logger.warning("%s Fitting by regression instead.", error)
            note = {"cross_failure": str(error)}
    train = _by_regression(teacher, model, scenarios, settings, seed, mapper)
    train.info |= note
    return train


def _pupil(model: ReducedModel, settings: Settings) -> ReducedModel:
    """The modes that the train measures. Its teacher and its trials use them all."""
    return model.truncated(min(settings.modes or model.modes, model.modes))


def _saturated(pupil: ReducedModel, controls: Sequence[Array]) -> ReducedModel:
    """Bound the train by its teacher's controls, or gains that were learnt nearby run away with a distant state.

    Holding an equilibrium may take any strength, so only forced models get these bounds.
    """
    seen = np.vstack(controls)
    return pupil if pupil.rests_at_origin else replace(pupil, bounds=Bounds(seen.min(axis=0), seen.max(axis=0)))


def _controller(law: TrainLaw, model: ReducedModel, info: dict[str, Any]) -> TensorTrain:
    horizon = model.grid.dt * model.grid.steps
    train = TensorTrain(model.measurement, model.bounds, law, horizon, anchored=model.rests_at_origin)
    train.info = info | {
        "rank": law.rank,
        "modes": model.modes,
        "nodes": [core.shape[1] for core in law.cores],
    }
    return train


def _by_cross(
    teacher: Controller,
    model: ReducedModel,
    scenarios: Sequence[Scenario],
    settings: Settings,
    seed: int,
    mapper: Mapper,
) -> TensorTrain:
    pupil = _pupil(model, settings)
    runs = mapper(partial(closed_loop, model, teacher), scenarios, "Closed loops for the box")
    held = sorted((run.cost, index) for index, run in enumerate(runs) if run is not None)
    if not held:
        raise NumericalError("The teacher diverges from every design state. Choose another feedback.tt.teacher.")
    paths = [path_points(model, runs[index], scenarios[index], pupil.modes) for _, index in held]  # type: ignore[arg-type]
    if model.rests_at_origin:
        paths[0] = np.vstack([paths[0], np.eye(1, paths[0].shape[1])])
    variables = np.arange(1 if teacher.uses_time else 2, paths[0].shape[1])
    function = partial(ask, teacher)

    def serial_fit(_: None) -> tuple[TrainLaw, dict[str, Any]] | NumericalError:
        options = settings.model_dump(include={"nodes", "tolerance", "max_rank"})
        with CrossProcess() as process:
            boxes = pole_free_boxes(function, paths, variables, seed)
            for last in sorted({int((len(boxes) - 1) * share) for share in _BOX_SHARES}, reverse=True):
                try:
                    law, info = fit_by_cross(process, function, boxes[last], seed=seed, **options)
                except NumericalError as error:
                    failure = error
                else:
                    return law, info | {
                        "scenarios": len(scenarios),
                        "scenarios_covered": sum(map(boxes[last].holds, paths)),
                    }
        return failure

    (result,) = mapper(serial_fit, [None], "TT-cross")
    if isinstance(result, NumericalError):
        raise result
    law, info = result
    if model.rests_at_origin and teacher.uses_time:
        law = without_drift_at_rest(replace(law, linear=law.linear * (np.arange(law.linear.shape[1]) != 1)))
    pupil = _saturated(pupil, [run.controls for run in runs if run is not None])
    return _controller(law, pupil, {"method": "cross"} | info)


def _by_regression(
    teacher: Controller,
    model: ReducedModel,
    scenarios: Sequence[Scenario],
    settings: Settings,
    seed: int,
    mapper: Mapper,
) -> TensorTrain:
    pupil = _pupil(model, settings)
    taught = mapper(
        lambda i: lesson(model, teacher, scenarios[i], pupil.modes, seed + i),
        range(len(scenarios)),
        "Teacher's runs",
    )
    pairs = [(scenario, item) for scenario, item in zip(scenarios, taught, strict=True) if item is not None]
    if len(pairs) < _HELD_OUT_EVERY:
        raise NumericalError(
            f"The teacher holds only {len(pairs)} of {len(scenarios)} design states, too few to learn from. "
            "Lower feedback.reach, or choose another feedback.tt.teacher."
        )
    pupil = _saturated(pupil, [model.bounds.clip(item.u[: item.steps]) for _, item in pairs])
    held_out = pairs[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]
    training = [item for index, (_, item) in enumerate(pairs, 1) if index % _HELD_OUT_EVERY]

    def attempt(choice: tuple[int, float]) -> tuple[TrainLaw, list[float]]:
        law = _regress(pupil, training, *choice, teacher.uses_time, settings, seed)
        return law, closed_loop_costs(model, _controller(law, pupil, {}), [scenario for scenario, _ in held_out])

    choices = sorted({(min(count, model.modes), ridge) for count, ridge in _SHAPES if count or teacher.uses_time})
    fits = mapper(attempt, choices, "TT regression")
    taught_costs = np.array([item.cost for _, item in held_out])
    # A fit is judged by how close it comes to its teacher, not by a lucky error that beats it.
    law, costs = fits[best_of([taught_costs + np.abs(costs - taught_costs) for _, costs in fits])]
    ratios = np.array(costs) / np.maximum(taught_costs, 1e-300)
    if np.mean(ratios > _WORST_RATIO) > 0.25:
        raise NumericalError(
            "The fitted tensor train diverges, or costs half as much again as its teacher, on held-out states. "
            "Lower feedback.reach, or raise feedback.tt.samples."
        )
    x, u = (np.vstack([getattr(item, name)[: item.steps] for _, item in held_out]) for name in ("x", "u"))
    info = {
        "method": "regression",
        "held_out_error": float(np.linalg.norm(model.bounds.clip(law(x)) - u) / (np.linalg.norm(u) or 1.0)),
        "held_out_cost_ratio": float(np.median(ratios)),
        "held_out_diverged": int(np.sum(~np.isfinite(ratios))),
        "scenarios": len(scenarios),
        "scenarios_covered": len(pairs),
    }
    return _controller(law, pupil, info)


def _regress(
    model: ReducedModel,
    lessons: Sequence[Lesson],
    state_coordinates: int,
    ridge: float,
    timed: bool,
    settings: Settings,
    seed: int,
) -> TrainLaw:
    """Gains that act on all of [1, mu, z] and depend on t and on the leading directions of mu and z."""
    x, u, weights = (np.vstack([getattr(item, name) for item in lessons]) for name in ("x", "u", "weights"))
    chance = _chance_of_use(x[:, -model.modes :], weights)
    used = np.random.default_rng(seed).random(len(x)) < chance
    x, u, weights = x[used], u[used], weights[used] / chance[used, None]
    visited = np.vstack([item.path for item in lessons])
    identity, split = np.eye(x.shape[1]), 2 + model.parameters
    principal = np.linalg.eigh(visited[:, split:].T @ visited[:, split:])[1][:, ::-1].T
    blocks = [
        identity[1 : 1 + timed],
        _influential_parameters(lessons, model.parameters) @ identity[2:split],
        principal[:state_coordinates] @ identity[split:],
    ]
    time_nodes = min(model.grid.steps, settings.nodes * (1 if model.rests_at_origin else 3))
    nodes = [time_nodes] * timed + [max(2, settings.nodes - 2)] * (len(blocks[1]) + len(blocks[2]))
    features = identity[split:] if model.rests_at_origin else np.delete(identity, 1, axis=0)
    rank = min(_REGRESSION_RANK, settings.max_rank)
    return fit_by_regression(
        x,
        u,
        weights,
        box_coordinates(np.vstack(blocks), visited),
        features,
        nodes,
        rank=rank,
        ridge=ridge,
        seed=seed,
    )


def _chance_of_use(z: Array, weights: Array) -> Array:
    """Importance sampling of the points: most of a stabilised run lies at rest, where there is little to learn."""
    importance = np.sqrt(weights.sum(axis=1)) * np.linalg.norm(z, axis=1)
    importance += 0.3 * importance.mean() or 1.0
    return (
        np.minimum(1.0, _REGRESSION_POINTS * importance / importance.sum())
        if len(z) > _REGRESSION_POINTS
        else np.ones(len(z))
    )


def _influential_parameters(lessons: Sequence[Lesson], parameters: int) -> Array:
    """Up to three directions of mu (rows) along which the closed loops change most."""
    if not parameters:
        return np.zeros((0, 0))
    data = np.array([np.delete(item.x[0, : 2 + parameters], 1) for item in lessons])
    paths = np.array([item.path[:, 2 + parameters :].ravel() for item in lessons])
    directions, strengths, _ = np.linalg.svd(np.linalg.lstsq(data, paths)[0][1:], full_matrices=False)
    return directions.T[strengths >= 0.1 * strengths[0]][:3]
