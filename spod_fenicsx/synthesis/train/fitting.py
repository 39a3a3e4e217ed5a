"""A tensor train of any controller: by cross on a box, or by regression on the states that closed loops visit."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.laws.receding import Receding
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw
from spod_fenicsx.synthesis.problem import DesignProblem, closed_loop
from spod_fenicsx.synthesis.selection import best_of
from spod_fenicsx.synthesis.train.box import pole_free_boxes
from spod_fenicsx.synthesis.train.controller import as_controller, measured_part, saturated
from spod_fenicsx.synthesis.train.cross_process import CrossProcess
from spod_fenicsx.synthesis.train.fit_cross import fit_by_cross, without_drift_at_rest
from spod_fenicsx.synthesis.train.imitation import by_regression, regret
from spod_fenicsx.synthesis.train.training_data import Demonstration, ask, is_planning, path_points

logger = logging.getLogger(__name__)

# A cross that fails is tried again on these shares of the growing boxes.
_BOX_SHARES = (1.0, 0.8, 0.6)
# To be worth a cross, the SDRE must lose this much less of the stake than the regression, on so many held-out runs.
_AHEAD, _HEATS = 0.002, 2
# Beyond this size a cross takes minutes, and its pivots find a pole of the SDRE.
_MOST_CROSSED_MODES = 40


def design(problem: DesignProblem, name: str) -> TensorTrain:
    teacher = problem.controller(problem.teacher)
    train = fit_train(teacher, problem.calibrated if isinstance(teacher, Receding) else problem)
    effort = {"effort": teacher.effort} if isinstance(teacher, Receding) else {}
    train.info = {"teacher": problem.teacher} | effort | train.info
    return train


def fit_train(teacher: Controller, problem: DesignProblem) -> TensorTrain:
    """Fit the teacher, a controller on the problem's model, where its closed loops go."""
    if teacher.modes != problem.model.modes:
        raise InputError(
            f"The teacher has {teacher.modes} modes and the model {problem.model.modes}. Use the same model."
        )
    method, note = problem.settings.tt.method, {}
    if method == "cross" or (method == "auto" and not is_planning(teacher)):
        try:
            return _by_cross(teacher, problem)
        except NumericalError as error:
            if method == "cross":
                raise
            logger.warning("%s Fitting by regression instead.", error)
            note = {"cross_failure": str(error)}
    train, held_out = by_regression(teacher, problem)
    train.info |= note
    return (
        _against_cross(teacher, problem, train, held_out)
        if method == "auto" and isinstance(teacher, Receding)
        else train
    )


def _against_cross(
    teacher: Receding, problem: DesignProblem, train: TensorTrain, held_out: list[Demonstration]
) -> TensorTrain:
    """The regression's train or a cross, whichever wins on the validation samples. Its info says why.

    A cross asks for thousands of controls, too many for plans. So it interpolates the SDRE about the teacher's target,
    which has no clock either; and it is not made if that law is itself no better than the regression.
    """
    model, reference = problem.model, None if problem.model.rests_at_origin else teacher.anchor[1]

    if model.modes > _MOST_CROSSED_MODES:
        train.info["cross"] = f"not made above {_MOST_CROSSED_MODES} modes"
        return train

    def wins(rival: Controller, label: str) -> bool:
        return bool(best_of([*problem.long_runs({"regression": train, "rival": rival}, label).values()]))

    try:
        sdre = Regulator(model, state_dependent=True, discount=teacher.discount, reference=reference)
        heats = [(law, item) for law in (train, sdre) for item in held_out[:_HEATS]]
        own, rival = np.reshape(problem.map(lambda heat: regret(model, *heat), heats, "Held-out runs"), (2, -1)).mean(1)
        if not rival < own - _AHEAD:
            train.info["cross"] = "not made, since the SDRE is no better on held-out runs"
            return train
        if not wins(sdre, "Long runs of the SDRE"):
            train.info["cross"] = "not made, since the SDRE is no better on the validation samples"
            return train
        cross = _by_cross(sdre, problem)
    except NumericalError as error:
        train.info["cross"] = f"failed. {error}"
        return train
    if wins(cross, "Long runs of both fits"):
        cross.info |= {
            "regression": "lost on the validation samples",
            "teacher": "sdre" + "-reference" * (reference is not None),
            "effort": 1.0,
        }
        return cross
    train.info["cross"] = "lost on the validation samples"
    return train


def _by_cross(teacher: Controller, problem: DesignProblem) -> TensorTrain:
    model, settings, seed, mapper = problem.model, problem.settings.tt, problem.seed, problem.map
    scenarios = problem.scenarios(range(settings.samples), lasting=False)
    measured = measured_part(model, settings)
    runs = mapper(partial(closed_loop, model, teacher), scenarios, "Closed loops for the box")
    held = sorted((run.cost, index) for index, run in enumerate(runs) if run is not None)
    if not held:
        raise NumericalError("The teacher diverges from every design state. Choose another feedback.tt.teacher.")
    paths = [path_points(model, runs[index], scenarios[index], measured.modes) for _, index in held]  # type: ignore[arg-type]
    if model.rests_at_origin:
        paths[0] = np.vstack([paths[0], np.eye(1, paths[0].shape[1])])
    variables = np.arange(1 if teacher.uses_time else 2, paths[0].shape[1])
    # A parameter that all scenarios share is no coordinate, so the teacher is designed for it once.
    variables = np.setdiff1d(variables, 2 + np.flatnonzero(np.ptp(np.vstack(paths), axis=0)[2 : -measured.modes] == 0))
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
    measured = saturated(measured, [run.controls for run in runs if run is not None], teacher)
    return as_controller(law, measured, {"method": "cross"} | info)
