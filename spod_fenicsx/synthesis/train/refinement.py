"""Lower a train's closed-loop cost directly, where imitating its teacher is not enough.

On a flow that amplifies, an optimal control depends so finely on the state that a small error of imitation sends the
loop where there were no data. The cost itself has no such gap. Its gradient in the train's last core is the adjoint's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import batched

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import NumericalError
from spod_fenicsx.feedback.laws.receding import Receding
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, TrainLaw
from spod_fenicsx.lanes import LANES
from spod_fenicsx.optimal import Trajectory
from spod_fenicsx.optimal.gains import design_gains
from spod_fenicsx.optimal.model import TerminalCost
from spod_fenicsx.reduced.facts import is_unstable
from spod_fenicsx.synthesis.problem import DesignProblem, ReducedStart, closed_loop
from spod_fenicsx.synthesis.train.loops import Loops, Task
from spod_fenicsx.synthesis.train.training_data import path_points

# New starts in a round, its steps, and the runs of a step.
RUNS, _STEPS, _BATCH = 45, 40, 8
_FIRST_LENGTH, _LONGEST, _SHORTENING, _MOMENTUM, _AVERAGING = 0.6, 50.0, 0.7, 0.8, 0.15
# Noise on the measured state, as a share of a typical state, keeps the gains from growing where they gain little.
_NOISE, _NOISE_MEMORY = 0.02, 0.8
# A step of unit length changes the cost by about this share.
_UNIT = 1e-3
# A run that diverges counts as this many times its first cost.
_DIVERGED = 5.0


@dataclass(frozen=True)
class _Task:
    """One horizon from a start, with the `noise` (steps, modes) on its measurements."""

    start: ReducedStart
    terminal: TerminalCost | None
    noise: Array


class Refinement:
    """Stochastic descent on the mean relative cost of closed loops of the reduced model. Each round adds starts.

    A line search on a fixed set would fit its few runs, and unsettle others. Half of the runs start from the case's
    initial states, and half from later states, the full model's and the train's own. `points` (count, len(x)) are where
    the train is used.
    """

    def __init__(self, teacher: Receding, problem: DesignProblem, points: Array) -> None:
        self._teacher, self._problem, self._model, self._points = teacher, problem, problem.model, points
        self._pool: list[tuple[_Task, float]] = []
        self._length, self._loops = _FIRST_LENGTH, Loops(problem.model)

    def best_start(self, trains: Sequence[TensorTrain], first: int) -> TensorTrain:
        tasks = self._tasks(trains[0], range(first, first + _BATCH), own_states=False)
        costs = np.array([self._costs(train, tasks) for train in trains])
        finite = np.isfinite(costs)
        return trains[np.lexsort((np.where(finite.all(axis=0), costs, 0).sum(axis=1), (~finite).sum(axis=1)))[0]]

    def improve(self, train: TensorTrain, first: int) -> list[tuple[TensorTrain, float]]:
        """Trains after one round with the design starts from `first` on, and the share by which their cost fell.

        The first took the usual steps. A second took longer ones, which may also spoil a train where it has not run.
        """
        tasks = self._tasks(train, range(first, first + RUNS), own_states=True)
        runs = [(task, *run) for task, run in zip(tasks, self._evaluate(train, tasks), strict=True) if run[0] < np.inf]
        if not runs:
            return [(train, 0.0)]
        tasks, costs = [task for task, _, _ in runs], np.array([cost for _, cost, _ in runs])
        sizes = np.maximum(np.abs(costs), 0.1 * np.abs(costs).mean() or 1.0)
        self._pool += zip(tasks, sizes, strict=True)
        changed, pulled_back = self._whitened(train, float(np.median(sizes)))

        def fall(moved: TensorTrain) -> float:
            return -float(np.minimum((self._costs(moved, tasks) - costs) / sizes, _DIVERGED).mean())

        # Far from the optimum the cost falls over a long way, and the steps must be longer.
        uphill = pulled_back(np.tensordot(1 / sizes, [slope for _, _, slope in runs], 1))
        uphill /= np.linalg.norm(uphill) or 1.0
        length, best, trial = self._length, 0.0, 4 * self._length
        while trial < _LONGEST and (found := fall(changed(-trial * uphill))) > best:
            length, best, trial = trial, found, 2 * trial
        seed, lengths = self._problem.seed + first, sorted({self._length, length})
        trains = [changed(self._descent(changed, pulled_back, len(uphill), each, seed)) for each in lengths]
        self._length *= _SHORTENING
        return [(moved, fall(moved)) for moved in trains]

    def _descent(
        self,
        changed: Callable[[Array], TensorTrain],
        pulled_back: Callable[[Array], Array],
        unknowns: int,
        length: float,
        seed: int,
    ) -> Array:
        """The running mean of steps with momentum on batches of the pool. No run's slope outweighs the others'."""
        position, velocity, mean = np.zeros((3, unknowns))
        typical, generator = 0.0, np.random.default_rng(seed)
        for _ in range(_STEPS):
            batch = [self._pool[index] for index in generator.permutation(len(self._pool))[:_BATCH]]
            # A train would learn a start's own noise by heart.
            tasks = [replace(task, noise=self._pool[generator.integers(len(self._pool))][0].noise) for task, _ in batch]
            results = zip(self._evaluate(changed(position), tasks), batch, strict=True)
            slopes = np.array([pulled_back(slope / size) for (_, slope), (_, size) in results if slope.any()])
            if not len(slopes):
                position, velocity = (position + mean) / 2, 0 * velocity
                continue
            norms = np.linalg.norm(slopes, axis=1)
            typical += (0.1 if typical else 1.0) * (np.median(norms) - typical)
            direction = np.minimum(1 / typical, 2 / norms) @ slopes / len(slopes)
            velocity = _MOMENTUM * velocity + (1 - _MOMENTUM) * direction
            position = position - length * velocity
            mean = mean + _AVERAGING * (position - mean)
        return mean

    def _costs(self, train: TensorTrain, tasks: list[_Task]) -> Array:
        return np.array([cost for cost, _ in self._evaluate(train, tasks, gradient=False)])

    def _tasks(self, train: TensorTrain, indices: range, *, own_states: bool) -> list[_Task]:
        model, problem = self._model, self._problem
        starts = problem.scenarios(indices, lasting=False)[-len(indices) :]
        later = problem.scenarios(indices, lasting=True)[-len(indices) :]
        size = _NOISE * model.provenance.get("snapshot_norm", np.linalg.norm(starts[0].z)) / np.sqrt(train.modes)

        def task(index: int) -> _Task | None:
            generator = np.random.default_rng(problem.seed + indices[index])
            start, kind = starts[index], indices[index] % 6
            is_later = kind in (2, 5) or (kind == 3 and own_states)
            if is_later and (kind == 2 or not own_states):
                start = later[index]
            elif is_later:
                if (run := closed_loop(model, train, start, int(model.grid.steps * generator.uniform(1, 2)))) is None:
                    return None
                start = replace(start, z=run.states[-1])
            try:
                # Without the target's cost to go, a train gains early by unsettling the flow for good.
                terminal = self._teacher.goal(start.mu).system.terminal if is_later or is_unstable(model) else None
            except NumericalError:
                return None
            noise = generator.standard_normal((model.grid.steps, train.modes))
            for k in range(1, len(noise)):
                noise[k] = _NOISE_MEMORY * noise[k - 1] + np.sqrt(1 - _NOISE_MEMORY**2) * noise[k]
            return _Task(start, terminal, size * noise)

        return [found for found in problem.map(task, range(len(indices)), "Starts to refine tt on") if found]

    def _evaluate(self, train: TensorTrain, tasks: list[_Task], *, gradient: bool = True) -> list[tuple[float, Array]]:
        """Each run's cost, and its derivative in the coefficients of `_factors` (inputs, count)."""
        model, modes, bounds = self._model, train.modes, train.bounds

        def evaluate(batch: Sequence[_Task]) -> list[tuple[float, Array]]:
            paths = self._loops(train, [Task(task.start, model.grid.steps, task.noise) for task in batch], 1e-5)
            held = [(task, path) for task, path in zip(batch, paths, strict=True) if path is not None]
            costs = (path.cost + (task.terminal(path.states[-1]) if task.terminal else 0.0) for task, path in held)
            found = zip(costs, slopes(held) if gradient and held else [np.zeros(())] * len(held), strict=True)
            return [(np.inf, np.zeros(())) if path is None else next(found) for path in paths]

        def slopes(held: list[tuple[_Task, Trajectory]]) -> list[Array]:
            x = np.array([path_points(model, path, task.start, modes) for task, path in held])
            x[..., -modes:] += [task.noise for task, _ in held]
            free = np.array([(path.controls > bounds.lower) & (path.controls < bounds.upper) for _, path in held])
            gains = train.train.slopes(np.concatenate(x))[..., -modes:].reshape(*free.shape, modes) * free[..., None]
            runs = [
                (path, task.start.mu, gain, task.terminal.gradient(path.states[-1]) if task.terminal else 0.0)
                for (task, path), gain in zip(held, gains, strict=True)
            ]
            return [*_by_coefficients(train.train, x, self._loops.control_slopes(runs) * free)]

        return [each for found in self._problem.map(evaluate, [*batched(tasks, LANES)], "") for each in found]

    def _whitened(
        self, train: TensorTrain, cost: float
    ) -> tuple[Callable[[Array], TensorTrain], Callable[[Array], Array]]:
        """Unknowns in which the cost's curvature is about even: the train of a step, and a gradient's pull-back."""
        law, goal = train.train, self._teacher.goal(None)
        row, features = _factors(law, self._points)
        regressors = (row[:, :, None] * features[:, None]).reshape(len(row), -1)
        gram = regressors.T @ regressors / len(regressors)
        inverse_root = np.linalg.inv(np.linalg.cholesky(gram + 0.01 * gram.diagonal().mean() * np.eye(len(gram))))
        resting = design_gains(goal.system, np.array([goal.target.z] * 2), goal.target.u[None])
        scales = np.sqrt(_UNIT * cost / self._model.grid.steps * resting.inverse_curvature[0].diagonal())[:, None]

        def changed(step: Array) -> TensorTrain:
            change = (scales * step.reshape(len(scales), -1) @ inverse_root).reshape(len(scales), -1, len(law.features))
            head = law.head + change[:, 1:].transpose(1, 0, 2)
            return train.with_law(replace(law, linear=law.linear + change[:, 0] @ law.features, head=head))

        return changed, lambda gradient: (scales * gradient @ inverse_root.T).ravel()


def _factors(law: TrainLaw, x: Array) -> tuple[Array, Array]:
    """At x (points, len(x)), the control is linear in the products of these two, with the linear part and the head
    as coefficients."""
    return np.insert(law.schedule(x @ law.coordinates.T), 0, 1.0, axis=1), x @ law.features.T


def _by_coefficients(law: TrainLaw, x: Array, by_control: Array) -> Array:
    """(runs, inputs, count), from the slopes (runs, steps, inputs) in the controls at x (runs, steps, len(x))."""
    row, features = (factor.reshape(*x.shape[:2], -1) for factor in _factors(law, np.concatenate(x)))
    pairs = (by_control[..., None] * row[:, :, None]).reshape(*x.shape[:2], -1)
    return (pairs.mT @ features).reshape(len(x), by_control.shape[2], -1)
