"""The controller stage for any reduced model, outside a study."""

import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from spod_fenicsx.arrays import Array
from spod_fenicsx.case import settings as schema
from spod_fenicsx.case.messages import describe
from spod_fenicsx.case.text import brief, suggest
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.laws.planner import Planner
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.feedback.surrogate.fitting import fit_train
from spod_fenicsx.feedback.tuning import Scenario, closed_loop_costs, tune_regulator
from spod_fenicsx.optimal import optimize
from spod_fenicsx.reduced import ReducedModel

_RICCATI = ("design", "discount")
_FIT = (*(key for key in schema.TensorTrain.model_fields if key not in ("teacher", "modes")), "seed")


def design_controller(
    model: ReducedModel, name: str, initial_states: ArrayLike, *, mu: ArrayLike | None = None, **settings: Any
) -> Controller:
    """The controller `name`, tuned and checked in closed loops from `initial_states` (count, dofs).

    `mu` is one vector, or one a state. Settings are a case's feedback keys: `design` and `discount` for
    Riccati laws, with the constant control `reference` for their -reference forms; for tt, `teacher`, its
    settings, and those of `fit_tensor_train`. It has not run on a full model, and its info says so.
    """
    if name not in (names := get_args(schema.ControllerName)):
        raise InputError(f"There is no controller {brief(name)}. {suggest(str(name), names)}")
    law = _feedback({"teacher": settings.pop("teacher", "auto")}).tt.teacher if name == "tt" else name
    law = "mpc" if law == "auto" else law
    keys = [] if law in ("tracking", "mpc") else [*_RICCATI, *["reference"] * law.endswith("-reference")]
    _require_known(settings, [*keys, *_FIT, "teacher"] if name == "tt" else keys, name)
    feedback, scenarios = _feedback(settings), _scenarios(model, initial_states, mu)
    controller: Controller
    if law in ("tracking", "mpc"):
        controller = Planner.receding(model) if law == "mpc" else Planner(model)
    else:
        controller = tune_regulator(
            model,
            scenarios,
            state_dependent=law.startswith("sdre"),
            references=_references(model, scenarios[0], settings.get("reference")) if "reference" in keys else [None],
            design=feedback.design,
            discount=feedback.discount,
        )
        _warn_if_unstable(controller)
    if name == "tt":
        controller = _fit(controller, model, scenarios, settings)
        controller.info["teacher"] = law
    return _checked(controller, name, model, scenarios)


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
        and not isinstance(teacher, Planner)
        and np.abs(teacher.reduced(np.zeros(teacher.modes))).max() > 1e-12
    ):
        raise InputError(
            "A tensor train keeps this model at rest at z = 0, and the teacher does not. Use one that does."
        )
    model = model.truncated(teacher.modes)
    scenarios = _scenarios(model, initial_states, mu)
    return _checked(_fit(teacher, model, scenarios, settings), "tt", model, scenarios)


def state_rows(values: Any, width: int, name: str = "initial_states") -> Array:
    """One row or several, as finite floats (count, width)."""
    with suppress(ValueError):
        rows = np.atleast_2d(values)
        if rows.dtype.kind in "fiu" and rows.shape[1:] == (width,) and len(rows) and np.isfinite(rows).all():
            return rows.astype(float)
    raise InputError(f"{name} must be rows of {width} finite real numbers each. Check its orientation and values.")


def _require_known(settings: Collection[str], keys: Sequence[str], name: str) -> None:
    for key in settings:
        if key not in keys:
            raise InputError(f"{name} has no setting {brief(key)}. {suggest(key, keys) if keys else 'It takes none.'}")


def _feedback(settings: dict[str, Any]) -> schema.Feedback:
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in settings.items()}
    train = {key: plain[key] for key in schema.TensorTrain.model_fields if key in plain}
    try:
        return schema.Feedback.model_validate({key: plain[key] for key in _RICCATI if key in plain} | {"tt": train})
    except ValidationError as error:
        raise InputError(describe(error)) from None


def _scenarios(model: ReducedModel, initial_states: ArrayLike, mu: ArrayLike | None) -> list[Scenario]:
    states = state_rows(initial_states, len(model.basis))
    given = (
        np.zeros((1, model.parameters))
        if mu is None or not model.parameters
        else state_rows(mu, model.parameters, "mu")
    )
    if len(given) not in (1, len(states)):
        raise InputError(f"There are {len(states)} initial states and {len(given)} rows of mu. Give one, or one each.")
    parameters = np.broadcast_to(given, (len(states), model.parameters))
    starts = [Scenario(model.measure(y, values), values) for y, values in zip(states, parameters, strict=True)]
    # A run has diverged at 100 times the largest state that was given. A forced model may start from rest.
    sizes = [model.at(start.mu).running_cost(start.z, np.zeros(model.inputs)) for start in starts]
    known = model.provenance.get("peak_running_cost", 0.0 if model.rests_at_origin else np.inf)
    return [replace(start, peak=1e4 * max(known, *sizes) or np.inf) for start in starts]


def _references(model: ReducedModel, scenario: Scenario, given: ArrayLike | None) -> list[Array]:
    """The given constant controls; by default none, and the plateau of the first state's optimal control."""
    if given is not None:
        return list(state_rows(given, model.inputs, "reference"))
    found = [model.bounds.clip(np.zeros(model.inputs))]
    if not model.rests_at_origin:
        with suppress(NumericalError):
            optimum = optimize(model.at(scenario.mu), scenario.z, tolerance=1e-5)
            found.append(np.median(optimum.trajectory.controls, axis=0))
    return found


def _warn_if_unstable(regulator: Regulator) -> None:
    """A discount lets the Riccati equation overlook a slowly growing mode."""
    point, grid, identity = regulator.operating_point(), regulator.model.grid, np.eye(regulator.modes)
    step = point.system.expand(np.array([point.z, point.z]), point.u[None]).transition[0]
    radius = np.abs(np.linalg.eigvals(step @ np.vstack([identity, point.gain]))).max()
    if radius > 1 + 1e-9:
        growth = regulator.info["growth_rate"] = float(np.log(radius) / grid.dt)
        warnings.warn(f"The regulator leaves a mode that grows at the rate {growth:.2g}.", stacklevel=3)


def _fit(teacher: Controller, model: ReducedModel, scenarios: list[Scenario], settings: dict[str, Any]) -> Controller:
    options, seed = _feedback(settings).tt, settings.get("seed", 0)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed must be a whole number from 0, not {brief(seed)}.")
    generator = np.random.default_rng(seed)
    typical = model.amplitudes
    size = 0.15 * np.sqrt(np.mean([start.z @ start.z for start in scenarios])) / np.linalg.norm(typical)
    copies = [scenarios[index % len(scenarios)] for index in range(len(scenarios), options.samples)]
    nearby = [replace(start, z=start.z + size * typical * generator.standard_normal(model.modes)) for start in copies]
    return fit_train(teacher, model, scenarios + nearby, options, int(seed))


def _checked(controller: Controller, name: str, model: ReducedModel, scenarios: list[Scenario]) -> Controller:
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
    controller.info |= {"name": name, "run_on_full_model": False, "reduced_costs": reduced_costs}
    return controller
