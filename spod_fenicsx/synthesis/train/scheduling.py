"""The shape of a regression: which coordinates schedule the gains, and which points it learns from."""

from collections.abc import Sequence

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.settings import TensorTrain as Settings
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.synthesis.train.box import box_coordinates
from spod_fenicsx.synthesis.train.fit_regression import fit_by_regression
from spod_fenicsx.synthesis.train.training_data import Demonstration

# How many principal directions of the state the gains depend on, and the ridge; held-out closed loops choose.
SHAPES = ((0, 1e-7), (0, 1e-5), (3, 1e-6), (3, 1e-4), (5, 1e-5), (7, 1e-5))
_MOST_POINTS = 30_000
_LARGEST_RANK = 8


def scheduled_gains(
    model: ReducedModel,
    shown: Sequence[Demonstration],
    state_coordinates: int,
    ridge: float,
    timed: bool,
    settings: Settings,
    seed: int,
) -> TrainLaw:
    """Gains that act on all of [1, mu, z] and depend on t and on the leading directions of mu and z."""
    x, u, weights = (np.vstack([getattr(item, name) for item in shown]) for name in ("x", "u", "weights"))
    chance = _chance_of_use(x[:, -model.modes :], weights)
    used = np.random.default_rng(seed).random(len(x)) < chance
    x, u, weights = x[used], u[used], weights[used] / chance[used, None]
    visited = np.vstack([item.path for item in shown])
    identity, split = np.eye(x.shape[1]), 2 + model.parameters
    z = visited[:, split:] - (0.0 if timed or model.rests_at_origin else visited[:, split:].mean(axis=0))
    principal = np.linalg.eigh(z.T @ z)[1][:, ::-1].T
    blocks = [
        identity[1 : 1 + timed],
        _influential_parameters(shown, model.parameters) @ identity[2:split],
        principal[:state_coordinates] @ identity[split:],
    ]
    time_nodes = min(model.grid.steps, settings.nodes * (1 if model.rests_at_origin else 3))
    nodes = [time_nodes] * timed + [max(2, settings.nodes - 2)] * (len(blocks[1]) + len(blocks[2]))
    features = identity[split:] if model.rests_at_origin else np.delete(identity, 1, axis=0)
    rank = min(_LARGEST_RANK, settings.max_rank)
    return fit_by_regression(
        x,
        u,
        weights,
        box_coordinates(np.vstack(blocks), visited),
        features,
        nodes,
        modes=model.modes,
        rank=rank,
        ridge=ridge,
        seed=seed,
    )


def _chance_of_use(z: Array, weights: Array) -> Array:
    """Importance sampling of the points: most of a stabilised run lies at rest, where there is little to learn."""
    importance = np.sqrt(weights.sum(axis=1)) * np.linalg.norm(z, axis=1)
    importance += 0.3 * importance.mean() or 1.0
    return np.minimum(1.0, _MOST_POINTS * importance / importance.sum()) if len(z) > _MOST_POINTS else np.ones(len(z))


def _influential_parameters(shown: Sequence[Demonstration], parameters: int) -> Array:
    """Up to three directions of mu (rows) along which the closed loops change most."""
    if not parameters:
        return np.zeros((0, 0))
    data = np.array([np.delete(item.x[0, : 2 + parameters], 1) for item in shown])
    paths = np.array([item.path[:, 2 + parameters :].ravel() for item in shown])
    directions, strengths, _ = np.linalg.svd(np.linalg.lstsq(data, paths)[0][1:], full_matrices=False)
    return directions.T[strengths >= 0.1 * strengths[0]][:3]
