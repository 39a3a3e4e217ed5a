"""Many closed loops of a reduced model under one tensor train, and the derivatives of their costs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import batched

import numpy as np

from spod_fenicsx import lanes
from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError, NumericalError
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain
from spod_fenicsx.lanes import LANES
from spod_fenicsx.optimal import Bounds, Trajectory, simulate
from spod_fenicsx.optimal.sweeps import rate_gradient
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.reduced.program import NO_TERMS
from spod_fenicsx.reduced.system import newton_tolerances
from spod_fenicsx.synthesis.problem import Mapper, ReducedStart
from spod_fenicsx.synthesis.train import sweeps


@dataclass(frozen=True)
class Task:
    """So many `steps` from a start. The train reads its modes with `noise` (steps, modes), if there is any."""

    start: ReducedStart
    steps: int
    noise: Array | None = None


def closed_loops(
    model: ReducedModel, train: TensorTrain, starts: Sequence[ReducedStart], mapper: Mapper, steps: int | None = None
) -> list[Trajectory | None]:
    """`closed_loop` from each start. The mapper deals them out in batches."""
    loops, tasks = Loops(model), [Task(start, steps or model.grid.steps) for start in starts]
    return [run for runs in mapper(lambda batch: loops(train, batch), [*batched(tasks, LANES)], "") for run in runs]


class Loops:
    """No run depends on those that it is given with."""

    def __init__(self, model: ReducedModel) -> None:
        self._model, self._first = model, 1 + model.parameters
        self._tables = model.hessians, model.interpolation.packed if model.interpolation else NO_TERMS
        self._squares = model.outputs.remainder(np.eye(len(model.cost)))
        self._room = lanes.zeros(model.modes * len(model.cost)), lanes.zeros(2, model.modes)

    def __call__(self, train: TensorTrain, tasks: Sequence[Task], accuracy: float = 1e-7) -> list[Trajectory | None]:
        """None for a run that diverges or fails. Steps are solved to the relative `accuracy`."""
        return [run for batch in batched(tasks, LANES) for run in self._batch(train, batch, accuracy)]

    def control_slopes(self, runs: Sequence[tuple[Trajectory, Array | None, Array, Array | float]]) -> list[Array]:
        """dJ/dv (steps, inputs) for u_k = v_k + K_k z_k, of at most LANES runs of one length.

        Each is its trajectory, its mu, its gains K (steps, inputs, first modes), and the slope of a cost of its last z.
        """
        model, steps, dt = self._model, len(runs[0][0].controls), self._model.grid.dt
        w, slopes = lanes.zeros(2, 1 + steps, len(model.cost))
        gains = lanes.zeros(steps, model.inputs, model.modes)
        for lane, (path, mu, own, final) in enumerate(runs):
            given = np.tile(model.measurement.augmented(mu), (steps, 1))
            w[1:, :, lane] = points = np.hstack([given, path.states[1:], path.controls])
            slope = dt * (2 * points @ model.cost + (self._squares.gradient(points) if self._squares else 0.0))
            slope[:, -model.inputs :] += rate_gradient(model.rate_weight, dt, path.controls)
            slope[-1, self._first : -model.inputs] += final
            slopes[1:, :, lane], gains[:, :, : own.shape[2], lane] = slope, own
        sweeps.backward(*self._tables, self._stencils(steps), w, gains, *self._room, slopes)
        return [slopes[1:, -model.inputs :, lane] for lane in range(len(runs))]

    def _batch(self, train: TensorTrain, tasks: Sequence[Task], accuracy: float) -> list[Trajectory | None]:
        model, steps = self._model, max(task.steps for task in tasks)
        w, noise = lanes.zeros(1 + steps, len(model.cost)), np.zeros((LANES, steps, train.modes))
        done = np.zeros(LANES, dtype=np.int64)
        for lane, task in enumerate(tasks):
            w[0, : -model.inputs, lane] = *model.measurement.augmented(task.start.mu), *task.start.z
            noise[lane, : task.steps], done[lane] = 0.0 if task.noise is None else task.noise, task.steps
        bounds = Bounds(model.bounds.clip(train.bounds.lower), model.bounds.clip(train.bounds.upper))
        law = *train.train.packed(bounds, train.horizon), model.inputs, model.grid.dt, noise
        small = newton_tolerances(accuracy, model.state_size)
        sweeps.forward(*self._tables, self._stencils(steps), law, small, w, *self._room, done)
        runs = [self._trajectory(w[: 1 + done[lane], :, lane].copy(), task) for lane, task in enumerate(tasks)]
        return [
            self._with_care(train, task, accuracy) if run and len(run.controls) < task.steps else run
            for run, task in zip(runs, tasks, strict=True)
        ]

    def _trajectory(self, w: Array, task: Task) -> Trajectory | None:
        model, points, dt = self._model, w[1:], self._model.grid.dt
        u = points[:, -model.inputs :]
        with np.errstate(over="ignore", invalid="ignore"):
            costs = np.sum(points @ model.cost * points, axis=1) + (self._squares(points) if self._squares else 0.0)
            costs += model.rate_weight * np.sum(np.diff(u, axis=0, prepend=u[:1]) ** 2, axis=1) / dt**2
            if not (np.isfinite(cost := dt * costs.sum()) and (costs <= task.start.peak).all()):
                return None
        return Trajectory(w[:, self._first : -model.inputs], u, costs, float(cost))

    def _with_care(self, train: TensorTrain, task: Task, accuracy: float) -> Trajectory | None:
        """Where Newton's method has failed in a step, `simulate` knows more ways."""
        policy, dt, start = train.policy(), self._model.grid.dt, task.start
        noise = np.zeros(task.steps) if task.noise is None else task.noise

        def law(k: int, z: Array) -> Array:
            return policy(z[: train.modes] + noise[k], k * dt, start.mu)

        with suppress(NumericalError, InputError):
            return simulate(
                self._model.at(start.mu), start.z, law, steps=task.steps, peak=start.peak, accuracy=accuracy
            )
        return None

    def _stencils(self, steps: int) -> Array:
        first, later = ([rate, *weights, 0.0][:3] for rate, weights in map(self._model.grid.stencil, (0, 1)))
        return np.array([first, *[later] * (steps - 1)])
