"""A controller on the full model."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.sampling import draw_within_reach
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.feedback.estimation.observer import Observer
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.optimal import Trajectory, simulate
from spod_fenicsx.optimal.model import Law, accuracy_for
from spod_fenicsx.parallel import on_root
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import read_arrays, write_arrays
from spod_fenicsx.study.workspace.context import Context
from spod_fenicsx.study.workspace.folder import key_of

_DIVERGENCE = 100


def controller_law(full: FullModel, controller: Controller, mu: Array) -> Law:
    """The controller as a law for `simulate`, after checking that it belongs to this mesh and these inputs.

    Sensors are read with the noise that their filter expects.
    """
    measurement = controller.measurement
    measurement.require_size(full.dofs)
    if measurement.space not in ("", full.space_fingerprint):
        raise InputError("The controller was built on another mesh. Use that mesh, or build a controller for this one.")
    if controller.bounds.inputs != full.bounds.inputs or measurement.parameters not in (0, len(mu)):
        raise InputError(
            f"The controller has {controller.bounds.inputs} input(s) and {measurement.parameters} parameter(s), the "
            f"case {full.bounds.inputs} and {len(mu)}. Use the case that it was built for."
        )
    if isinstance(controller, Observer):
        noise = np.random.default_rng(int(key_of(mu), 16))
        readings = len(controller.sensors)
        return lambda k, y: controller.reduced(
            y[controller.sensors] + controller.noise * noise.standard_normal(readings), k * full.grid.dt, mu
        )
    return lambda k, y: controller(y, k * full.grid.dt, mu)


def divergence_level(model: ReducedModel, initial_running_cost: float) -> float:
    """A closed loop has diverged at a running cost of 100 times its first and 100 times any in training."""
    return _DIVERGENCE * max(initial_running_cost, model.provenance["peak_running_cost"])


@dataclass(frozen=True)
class Outcome:
    """What is kept of a run. Its cost is infinite, and its arrays are empty, if it diverged."""

    cost: float
    running_cost: Array
    controls: Array
    final_state: Array

    @classmethod
    def of(cls, run: Trajectory | None) -> "Outcome":
        if run is None:
            return cls(np.inf, np.zeros(0), np.zeros(0), np.zeros(0))
        return cls(run.cost, run.running_cost, run.controls, run.states[-1])

    @classmethod
    def read(cls, path: Path) -> "Outcome":
        stored = read_arrays(path, "outcome")
        return cls(float(stored["cost"]), stored["running_cost"], stored["controls"], stored["final_state"])


def attempt(
    full: FullModel,
    model: ReducedModel,
    mu: Array,
    law: Law | None,
    disturbance: Callable[[int, Array], Array] | None = None,
    tolerance: float = 0.0,
) -> Trajectory | None:
    """The run under the law, or None if it diverges or a solver or the controller fails."""
    system, y0 = full.at(mu), full.initial_state(mu)
    peak = np.inf if law is None else divergence_level(model, system.running_cost(y0, np.zeros(model.inputs)))
    accuracy = accuracy_for(max(tolerance, full.case.solver.tolerance))
    try:
        return simulate(system, y0, law, accuracy=accuracy, peak=peak, disturbance=disturbance)
    except NumericalError:
        return None


def stored_outcome(context: Context, identity: object, run: Callable[[], Trajectory | None]) -> Outcome:
    """The outcome of a run that `identity` determines, from its file if an earlier call has made it."""
    path = context.folder.evaluation / f"run-{key_of(context.physics, identity)}.npz"
    if (outcome := context.read_for_group(path, Outcome.read)) is None:
        outcome = Outcome.of(run())
        entries = vars(outcome)
        on_root(context.workers.group, lambda: write_arrays(path, "outcome", entries))
    return outcome


def validate(context: Context, model: ReducedModel, controllers: dict[str, Controller]) -> dict[str, list[float]]:
    """Each controller's costs on the validation samples."""
    case, full = context.case, context.full

    def cost(task: tuple[int, str]) -> float:
        mu, controller = draw_within_reach(case, "validation", task[0]), controllers[task[1]]
        law, identity = controller_law(full, controller, mu), ("validation", controller.info["key"], mu)
        return stored_outcome(context, identity, lambda: attempt(full, model, mu, law, tolerance=1e-5)).cost

    tasks = [(index, name) for index in range(case.feedback.validation_count) for name in controllers]
    costs = context.workers.map(cost, tasks, "Validation on the full model")
    return {name: costs[offset :: len(controllers)] for offset, name in enumerate(controllers)}
