"""A trial of a controller on the full model, with all its states, for a design to learn from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.digest import key_of
from spod_fenicsx.errors import DivergenceError, NumericalError
from spod_fenicsx.feedback import Controller
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.lanes import LANES
from spod_fenicsx.loop.closed_loop import ClosedLoop
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.loop.hardware import AS_STATED, Hardware
from spod_fenicsx.loop.plant import TRIAL_ACCURACY, Plant
from spod_fenicsx.loop.scenarios import Trial, dither_for, kick
from spod_fenicsx.loop.setpoints import Schedule
from spod_fenicsx.loop.stepping import Stepping
from spod_fenicsx.optimal import Trajectory
from spod_fenicsx.optimal.model import accuracy_for
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.facts import divergence_level

# Sensors are this much noisier in a trial that corrupts the state.
_NOISIER = 5

type Status = Literal["finished", "diverged", "failed"]


@dataclass(frozen=True)
class Run:
    """A trial as far as it got. "failed" is a solver's or the controller's failure, which proves no divergence.

    `d` has the disturbances at the end of each step, if there were any.
    """

    trial: Trial
    trajectory: Trajectory
    status: Status = "finished"
    trusted: bool = True
    strain: float = 0.0
    estimates: Sequence[Array] = ()
    d: Array | None = None

    def snapshots(self, full: FullModel) -> Array:
        """(dofs, times): the states less their liftings."""
        states, controls = self.trajectory.states, self.trajectory.controls
        legs = [(first, last, mu) for first, last, mu in self.trial.legs if first < len(states)]
        parts = [full.homogeneous(states[first : last + 1], controls[first:last], mu) for first, last, mu in legs]
        return np.hstack([parts[0], *(part[:, 1:] for part in parts[1:])])

    def outputs(self, full: FullModel) -> Array:
        """(steps, outputs) after each step of a finished run."""
        path, parts = self.trajectory, [np.zeros((len(self.trajectory.controls), 0))]
        if full.output_names:
            legs = [
                (replace(path, states=path.states[a : b + 1], controls=path.controls[a:b]), mu)
                for a, b, mu in self.trial.legs
            ]
            parts = [full.outputs_along(*leg) for leg in legs]
        return np.vstack(parts)

    def parameters(self, count: int) -> Array:
        """(times, count): the mu of each state."""
        mus = np.tile(self.trial.mu[:count], (len(self.trajectory.states), 1))
        for first, _, mu in self.trial.legs:
            mus[first + 1 :] = mu[:count]
        return mus


def run_trial(
    full: FullModel,
    model: ReducedModel,
    trial: Trial,
    controller: Controller | None,
    tolerance: float | None = 1e-4,
    corrupt: Callable[[Array], Array] | None = None,
    schedule: Schedule | None = None,
    *,
    hardware: Hardware = AS_STATED,
    start: tuple[Array, float] | None = None,
    seed: int = 0,
) -> Stepping[Run]:
    """The trial under the controller, or without control. The reduced model sets the scale of kicks and divergence.

    `tolerance` is the relative error of the cost. None is for a run that only judges. A `start` is a first state and
    the running cost at which the run has diverged. Trials and runs count the reduced model's time steps, which the
    full model may divide.
    """
    y, peak = start or _start(full, model, trial.mu, controller)
    hardware = replace(hardware, noise=1 if corrupt is None else _NOISIER, ideal=trial.actuator == "ideal")
    feedback = None if controller is None else Feedback(full, controller, trial.mu, hardware, corrupt, schedule, seed)
    accuracy = TRIAL_ACCURACY if tolerance is None else accuracy_for(tolerance)
    plant = Plant(full, y, trial.mu, accuracy, peak, seed=seed or vars(replace(trial, actuator="stated")))
    parts = round(model.grid.dt / full.grid.dt)
    loop = ClosedLoop(plant, feedback, states=plant.system.allocate(trial.steps + 1, LANES), stride=parts)
    dither = dither_for(trial, full.bounds.inputs, model.grid.steps, seed)
    dither *= trial.dither and trial.dither * np.array(model.provenance["control_rms"])
    status: Status = "finished"
    try:
        for first, last, mu in trial.legs:
            if first:
                generator = np.random.default_rng(int(key_of("kick", mu), 16) + seed)
                loop.change(plant.y + (full.layout.part(kick(full, model, generator)) if trial.kicked else 0.0), mu)
            added = dither[first:last].repeat(parts, axis=0) if trial.dither else None
            yield from loop.running(parts * (last - first), added)
    except NumericalError as error:
        status = "diverged" if isinstance(error, DivergenceError) else "failed"
    trajectory = _coarsened(loop.trajectory if status == "finished" else replace(loop.trajectory, cost=np.inf), parts)
    d = np.array(plant.disturbed[parts - 1 :: parts]) if plant.disturbed else None
    if feedback is None:
        return Run(trial, trajectory, status, d=d)
    return Run(trial, trajectory, status, not feedback.doubts, feedback.strain, feedback.estimates, d)


def _start(full: FullModel, model: ReducedModel, mu: Array, controller: Controller | None) -> tuple[Array, float]:
    y = full.initial_state(mu)
    return y, np.inf if controller is None else divergence_level(model, model.measure(full.layout.whole(y), mu), mu)


def _coarsened(path: Trajectory, parts: int) -> Trajectory:
    """With the controls and costs of `parts` steps taken as one."""
    count = len(path.controls) // parts
    controls, costs = (
        each[: count * parts].reshape(count, parts, *each.shape[1:]).mean(axis=1)
        for each in (path.controls, path.running_cost)
    )
    return Trajectory(path.states, controls, costs, path.cost)
