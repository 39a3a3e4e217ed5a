"""The controller stage for any reduced model, outside a study."""

import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.limits import SIZE_LIMITS
from spod_fenicsx.case.messages import describe
from spod_fenicsx.case.settings import CONTROLLER_NAMES, Feedback, TensorTrain
from spod_fenicsx.case.text import brief, suggest
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.feedback.registry import CONTROLLERS
from spod_fenicsx.optimal import optimize
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.starts import state_rows
from spod_fenicsx.synthesis.problem import DesignProblem, ReducedStart, closed_loop_costs, scenario_from
from spod_fenicsx.synthesis.train.fitting import fit_train
from spod_fenicsx.synthesis.train.training_data import is_planning

_FIT = (*(key for key in TensorTrain.model_fields if key not in ("teacher", "modes")), "seed")
# A run has diverged once its running cost passes this multiple of the highest in the linear loop.
_ROOM = 100


class ReducedProblem(DesignProblem):
    """A design problem on a reduced model alone, from the starts that a user gives."""

    def __init__(self, model: ReducedModel, starts: list[ReducedStart], settings: dict[str, Any]) -> None:
        seed = settings.get("seed", 0)
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"The seed must be a whole number from 0, not {brief(seed)}.")
        super().__init__(model, _feedback(settings), int(seed))
        for key in ("samples", "nodes", "max_rank"):
            if getattr(self.settings.tt, key) > (limit := SIZE_LIMITS[f"feedback.tt.{key}"][0]):
                raise InputError(f"{key} is past the limit of {limit:,}. Lower it.")
        self._starts, self._reference = starts, settings.get("reference")

    @cached_property
    def validation(self) -> list[ReducedStart]:
        return self._starts

    def scenarios(self, indices: range, *, lasting: bool) -> list[ReducedStart]:
        """All given starts, and perturbed copies of them beyond."""
        starts, typical = self._starts, self.model.amplitudes
        size = 0.15 * np.sqrt(np.mean([start.z @ start.z for start in starts])) / np.linalg.norm(typical)
        generator = np.random.default_rng(self.seed + indices.start)
        copies = [starts[index % len(starts)] for index in indices if index >= len(starts)]
        nearby = [replace(s, z=s.z + size * typical * generator.standard_normal(len(typical))) for s in copies]
        return (starts if indices.start == 0 else []) + nearby

    @cached_property
    def references(self) -> list[Array]:
        """The given constant controls; by default none, and the plateau of the first state's optimal control."""
        model, first = self.model, self._starts[0]
        if self._reference is not None:
            return list(state_rows(self._reference, model.inputs, "reference"))
        found = [model.bounds.clip(np.zeros(model.inputs))]
        if not model.rests_at_origin:
            with suppress(NumericalError):
                optimum = optimize(model.at(first.mu), first.z, tolerance=1e-5)
                found.append(np.median(optimum.trajectory.controls, axis=0))
        return found


def design_controller(
    model: ReducedModel, name: str, initial_states: ArrayLike, *, mu: ArrayLike | None = None, **settings: Any
) -> Controller:
    """The controller `name`, tuned and checked in closed loops from `initial_states` (count, dofs).

    `mu` is one vector, or one a state. Settings are a case's feedback keys: `design` and `discount` for
    Riccati laws, with the constant control `reference` for their -reference forms; for tt, `teacher`, its
    settings, and those of `fit_tensor_train`. It has not run on a full model, and its info says so.
    """
    if name not in CONTROLLER_NAMES:
        raise InputError(f"There is no controller {brief(name)}. {suggest(str(name), CONTROLLER_NAMES)}")
    # A model from elsewhere need not have a steady state worth holding, so here a train keeps to the finite task.
    law = _feedback({"teacher": settings.get("teacher", "auto")}).tt.teacher if name == "tt" else name
    law = "mpc" if law == "auto" else law
    keys = CONTROLLERS[law].options
    _require_known(settings, [*keys, *_FIT, "teacher"] if name == "tt" else keys, name)
    teacher = {"teacher": law} if name == "tt" else {}
    problem = ReducedProblem(model, _scenarios(model, initial_states, mu), settings | teacher)
    scenarios = problem.validation
    if isinstance(regulator := problem.controller(law), Regulator):
        scenarios = _as_the_regulator_expects(regulator, scenarios)
    return _checked(problem.controller(name), name, model, scenarios)


def fit_tensor_train(
    teacher: Controller,
    model: ReducedModel,
    initial_states: ArrayLike,
    *,
    mu: ArrayLike | None = None,
    **settings: Any,
) -> Controller:
    """A tensor train of a controller on the model's basis, where its closed loops from `initial_states` go.

    Settings are a case's `method`, `nodes`, `tolerance`, `samples` and `max_rank` of feedback.tt, and `seed`.
    Perturbed copies fill the states up to `samples`. It has not run on a full model, and its info says so.
    """
    _require_known(settings, _FIT, "A tensor train")
    if not isinstance(teacher, Controller):
        raise InputError(f"The teacher must be a Controller, not {brief(teacher)}. Read a file with load_controller.")
    own, leading = teacher.measurement.projector, model.projector[: teacher.modes]
    same_basis = own.shape == leading.shape and np.abs(own - leading).max() <= 1e-9 * np.abs(leading).max()
    if not same_basis or teacher.bounds.inputs != model.inputs:
        raise InputError("The teacher was built on another basis or for other inputs. Pass its own model.")
    if (
        model.rests_at_origin
        and not is_planning(teacher)
        and np.abs(teacher.policy()(np.zeros(teacher.modes), 0.0, None)).max() > 1e-12
    ):
        raise InputError(
            "A tensor train keeps this model at rest at z = 0, and the teacher does not. Use one that does."
        )
    model = model.truncated(teacher.modes)
    scenarios = _scenarios(model, initial_states, mu)
    train = fit_train(teacher, ReducedProblem(model, scenarios, settings))
    train.info |= {key: value for key, value in teacher.info.items() if key == "rate_limit"}
    return _checked(train, "tt", model, scenarios)


def _require_known(settings: Collection[str], keys: Sequence[str], name: str) -> None:
    for key in settings:
        if key not in keys:
            raise InputError(f"{name} has no setting {brief(key)}. {suggest(key, keys) if keys else 'It takes none.'}")


def _feedback(settings: dict[str, Any]) -> Feedback:
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in settings.items()}
    train = {key: plain[key] for key in TensorTrain.model_fields if key in plain}
    try:
        return Feedback.model_validate(
            {key: plain[key] for key in ("design", "discount") if key in plain} | {"tt": train}
        )
    except ValidationError as error:
        raise InputError(describe(error)) from None


def _scenarios(model: ReducedModel, initial_states: ArrayLike, mu: ArrayLike | None) -> list[ReducedStart]:
    states = state_rows(initial_states, len(model.basis))
    given = (
        np.zeros((1, model.parameters))
        if mu is None or not model.parameters
        else state_rows(mu, model.parameters, "mu")
    )
    if len(given) not in (1, len(states)):
        raise InputError(f"There are {len(states)} initial states and {len(given)} rows of mu. Give one, or one each.")
    parameters = np.broadcast_to(given, (len(states), model.parameters))
    return [
        scenario_from(model, model.measure(y, values), values) for y, values in zip(states, parameters, strict=True)
    ]


def _as_the_regulator_expects(regulator: Regulator, scenarios: list[ReducedStart]) -> list[ReducedStart]:
    """A large control or transient that the stable linear loop has too is no divergence. An unstable one is warned of.

    A discount lets the Riccati equation overlook a slowly growing mode, and a continuous design ignores the time step.
    """
    point, grid = regulator.operating_point(), regulator.model.grid
    with_control = np.vstack([np.eye(regulator.modes), point.gain])
    step = point.system.expand(np.array([point.z, point.z]), point.u[None]).transition[0] @ with_control
    if (radius := np.abs(np.linalg.eigvals(step)).max()) > 1 + 1e-9:
        growth = regulator.info["growth_rate"] = float(np.log(radius) / grid.dt)
        cure = (
            "" if regulator.discrete else " If it is too fast for the time step, shorten dt or design in discrete time."
        )
        warnings.warn(f"The regulator leaves a mode that grows at the rate {growth:.2g}.{cure}", stacklevel=3)
        return scenarios
    weights = with_control.T @ point.system.cost[1:, 1:] @ with_control
    offsets, peaks = np.array([scenario.z - point.z for scenario in scenarios]), np.zeros(len(scenarios))
    for _ in range(grid.steps + 1):
        offsets, peaks = offsets @ step.T, np.maximum(peaks, np.sum(offsets @ weights * offsets, axis=1))
    return [replace(s, peak=max(s.peak, _ROOM * peak)) for s, peak in zip(scenarios, peaks, strict=True)]


def _checked(controller: Controller, name: str, model: ReducedModel, scenarios: list[ReducedStart]) -> Controller:
    costs = closed_loop_costs(model, controller, scenarios)
    diverged = int(np.sum(~np.isfinite(costs)))
    if diverged == len(costs):
        raise NumericalError(
            f"Under {name}, the reduced model diverges from every initial state. "
            "Check that the inputs reach its unstable modes, widen the bounds, or try mpc."
        )
    if diverged:
        warnings.warn(f"Under {name}, the reduced model diverges from {diverged} of {len(costs)} states.", stacklevel=3)
    reduced_costs = [cost if np.isfinite(cost) else None for cost in costs]
    controller.info |= {"name": name, "dt": model.grid.dt, "run_on_full_model": False, "reduced_costs": reduced_costs}
    return controller
