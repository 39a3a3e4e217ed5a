"""Lower a rig's mean cost on the emulator, by natural-gradient descent in the linear part and the head of its train.

Runs go on from one step of the descent to the next, so the law learns where its own loop takes the plant: to a steady
state, to an orbit or to neither. A gradient reaches back over a window of one horizon, since that of a long run may
explode.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw
from spod_fenicsx.synthesis.problem import DesignProblem, long_run_score
from spod_fenicsx.synthesis.rig.bench import HORIZONS, LATE_HORIZONS
from spod_fenicsx.synthesis.rig.rehearsal import Rehearsal, Runs
from spod_fenicsx.synthesis.selection import best_of

# Ranks share the groups. A run lasts for HORIZONS windows on average.
_GROUPS, _RUNS, _STEPS = 2, 16, 30
_MOMENTUM, _AVERAGING, _DAMPING = 0.7, 0.15, 0.003
# A step is measured by the change of the control, over the root of (the squared distance from rest + this).
_NEAR = 0.1
# The size of the features that are not the state, beside the state's.
_OTHERS = 0.3


class Descent:
    def __init__(self, problem: DesignProblem, rehearsal: Rehearsal, seed: Sequence[int]) -> None:
        self._map, self._rehearsal, self._seed = problem.map, rehearsal, seed
        model, rig, estimator = problem.model, rehearsal.rig, rehearsal.rig.estimator
        self._steps = rig.timing.hold * max(1, model.grid.steps // rig.timing.hold)
        self._units = np.array(model.provenance["control_rms"])[:, None]
        # Of [1, t, x]: the offset from rest, mu and the disturbances, and a constant unless rest needs no control.
        identity, known = np.eye(2 + len(estimator.mean)), rehearsal.emulator.fineness
        spreads = np.sqrt(estimator.covariance.diagonal()[:known, None])
        others = [identity[2 : 2 + known] / np.where(spreads > 0, spreads, 1.0), identity[: not model.rests_at_origin]]
        self._features = np.vstack([np.insert(estimator.activity, 1, 0.0, axis=1), _OTHERS * np.vstack(others)])

    def best(self, laws: Sequence[TrainLaw]) -> int:
        """Of laws that run as long as in a trial, all from the same fresh starts."""

        def scores(task: tuple[TrainLaw, int]) -> list[float]:
            generator, windows = np.random.default_rng([*self._seed, task[1], _STEPS]), []
            runs = self._rehearsal.started(_RUNS, generator)
            for _ in range(HORIZONS):
                with np.errstate(all="ignore"):
                    windows.append(self._rehearsal.window(task[0], runs, np.zeros(self._steps), generator))
                runs = windows[-1].runs
            costs = np.hstack([window.costs for window in windows])
            return [long_run_score(run, self._steps, LATE_HORIZONS) if run.max() < np.inf else np.inf for run in costs]

        found = self._map(scores, [(law, group) for law in laws for group in range(_GROUPS)], "")
        return best_of(np.reshape(found, (len(laws), -1)).tolist())

    def improved(self, law: TrainLaw, length: float) -> TrainLaw:
        """After steps that change the control by `length` times its usual size, if all runs agree on the direction."""
        law = replace(law, head=law.head @ law.features, features=np.eye(law.linear.shape[1]))
        count = (1 + len(law.head)) * len(self._features)
        position, velocity, mean = np.zeros((3, len(self._units), count))
        gram, typical = np.zeros((count, count)), 0.0
        groups: Sequence[Runs | None] = [None] * _GROUPS

        def changed(step: Array) -> TrainLaw:
            change = (self._units * step).reshape(len(step), -1, len(self._features)) @ self._features
            return replace(law, linear=law.linear + change[:, 0], head=law.head + change[:, 1:].swapaxes(0, 1))

        for number in range(_STEPS):
            tasks = [(changed(position), runs, [*self._seed, group, number]) for group, runs in enumerate(groups)]
            groups, found, grams = zip(*self._map(lambda task: self._slopes(*task), tasks, ""), strict=True)
            slopes, share = np.concatenate(found), max(0.1, 1 / (1 + number))
            gram += share * (np.mean(grams, axis=0) - gram)
            directions = slopes @ np.linalg.inv(gram + (_DAMPING * gram.diagonal().mean() or 1.0) * np.eye(count))
            norms = np.sqrt(np.abs(np.sum(slopes * directions, axis=(1, 2))))
            typical += share * (np.median(norms) - typical)
            # No run outweighs the others.
            direction = np.tensordot(1 / np.maximum(norms, typical + 1e-300), directions, 1) / len(norms)
            velocity += (1 - _MOMENTUM) * (direction - velocity)
            position -= length * velocity
            mean += _AVERAGING * (position - mean)
        return changed(mean)

    def _slopes(self, law: TrainLaw, runs: Runs | None, seed: list[int]) -> tuple[Runs, Array, Array]:
        """The runs after a window, their costs' derivatives (runs, inputs, unknowns), and the regressors' Gramian."""
        rehearsal, generator = self._rehearsal, np.random.default_rng(seed)
        fresh = rehearsal.started(_RUNS, generator)
        runs = fresh if runs is None else runs.where(generator.random(_RUNS) < 1 / HORIZONS, fresh)
        with np.errstate(all="ignore"):
            # Late costs count more, in the place of those after the window.
            window = rehearsal.window(law, runs, np.linspace(0, 1, self._steps), generator)
        sound = np.isfinite(window.slopes.sum(axis=(1, 2)) + window.points.sum(axis=(1, 2)))[:, None, None]
        x = np.concatenate(np.where(sound, window.points, 0.0))
        row = np.insert(law.schedule(x @ law.coordinates.T), 0, 1.0, axis=1)
        regressors = (row[:, :, None] * (x @ self._features.T)[:, None]).reshape(len(x), -1)
        slopes = np.where(sound, window.slopes, 0.0).mT @ regressors.reshape(_RUNS, -1, regressors.shape[1])
        scaled = (regressors / np.sqrt(rehearsal.emulator.distance(x[:, 2:]) + _NEAR)[:, None]).astype(np.float32)
        return window.runs, self._units * slopes, scaled.T @ scaled / len(x)
