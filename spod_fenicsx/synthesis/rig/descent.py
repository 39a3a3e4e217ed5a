"""Lower a rig's mean cost on the emulator, by natural-gradient descent in the last core of its train."""

from dataclasses import replace

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback.estimation.rig import Rig
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw
from spod_fenicsx.synthesis.problem import DesignProblem
from spod_fenicsx.synthesis.rig.rehearsal import Rehearsal, Runs

RUNS, GROUPS, MOMENTUM, AVERAGING, RIDGE, LIFE, NEAR, CLIP, WINDOW = 32, 1, 0.7, 0.1, 0.003, 3, 0.1, 1.0, 1.0
SMOOTH = 0.0


def descend(problem: DesignProblem, rehearsal: Rehearsal, rig: Rig, steps: int, length: float, seed: int, log=None) -> TrainLaw:
    model, law, hold, estimator = problem.model, rig.inner, rig.timing.hold, rig.estimator
    modes = len(estimator.activity)
    known = 2 + len(estimator.mean) - modes - rig.hidden
    size = 2 + len(estimator.mean)
    # u = linear x + schedule . head x, on features that are the scaled distance from rest, 1, mu and d
    spread = np.sqrt(np.diag(estimator.covariance)[: known - 2]) + 1e-300
    features = np.vstack([np.insert(estimator.activity, 1, 0.0, axis=1), 0.3 * np.eye(size)[:1], 0.3 * np.eye(size)[2:known] / spread[:, None]])
    if model.rests_at_origin:
        features = np.delete(features, modes, 0)
    law = replace(law, head=law.head @ law.features, features=np.eye(size))
    units = np.array(model.provenance["control_rms"])[:, None]
    rehearsal.smoothing = SMOOTH * np.std(np.concatenate([run.costs for run in problem.bench.runs])) / np.sum(units**2)
    weights = np.linspace(0, 1, hold * max(1, int(WINDOW * model.grid.steps) // hold))
    generator = np.random.default_rng([seed, 1])
    groups = [rehearsal.started(RUNS, generator) for _ in range(GROUPS)]
    count = (1 + len(law.head)) * len(features)
    position, velocity, mean = np.zeros((3, len(units), count))
    gram, typical = np.zeros((count, count)), 0.0

    def changed(step: Array) -> TrainLaw:
        change = (units * step).reshape(len(units), -1, len(features)) @ features
        return replace(law, linear=law.linear + change[:, 0], head=law.head + change[:, 1:].transpose(1, 0, 2))

    def attempt(task: tuple[int, int, Runs]) -> tuple[Runs, Array, Array, Array]:
        own = np.random.default_rng([seed, *task[:2]])
        runs = task[2].where(own.random(RUNS) < WINDOW / LIFE, rehearsal.started(RUNS, own))
        with np.errstate(all="ignore"):
            window = rehearsal.window(changed(position), runs, weights, own)
        x = np.nan_to_num(window.points.reshape(-1, size))
        row = np.insert(law.schedule(x @ law.coordinates.T), 0, 1.0, axis=1)
        regressors = (row[:, :, None] * (x @ features.T)[:, None]).reshape(len(x), -1)
        slopes = window.slopes.mT @ regressors.reshape(RUNS, -1, count) * units
        scaled = regressors / np.sqrt(estimator.distance(x[:, 2:]) + NEAR)[:, None]
        return window.runs, slopes, scaled.T @ scaled / len(x), window.costs

    for number in range(steps):
        found = [attempt((number, index, runs)) for index, runs in enumerate(groups)]
        groups = [each[0] for each in found]
        gram += (np.mean([each[2] for each in found], axis=0) - gram) * max(0.1, 1 / (1 + number))
        slopes = np.nan_to_num(np.concatenate([each[1] for each in found]))
        directions = slopes @ np.linalg.inv(gram + RIDGE * gram.diagonal().mean() * np.eye(count))
        norms = np.sqrt(np.sum(slopes * directions, axis=(1, 2)))
        typical += (np.median(norms) - typical) * max(0.1, 1 / (1 + number))
        direction = np.tensordot(1 / np.maximum(norms, CLIP * typical + 1e-300), directions, 1) / len(norms)
        velocity = MOMENTUM * velocity + (1 - MOMENTUM) * direction
        position = position - length * velocity
        mean = mean + AVERAGING * (position - mean)
        if log is not None:
            log.append(np.concatenate([each[3] for each in found]))
    return changed(mean)
