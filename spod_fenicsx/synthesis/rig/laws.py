"""A rig's two kinds of law, in the coordinates of its filter."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from spod_fenicsx.feedback.estimation.predictive import STAGES, Predictive
from spod_fenicsx.feedback.laws.target import convex_weights, discounted_riccati
from spod_fenicsx.feedback.surrogate.tensor_train import TrainLaw
from spod_fenicsx.synthesis.rig.identification import FilterModel
from spod_fenicsx.synthesis.train.box import box_coordinates

if TYPE_CHECKING:
    from spod_fenicsx.synthesis.rig.parts import RigDesign

# A predictive law plans half a horizon ahead, or as much of a whole one as so many steps cover. It renews its plan
# this often within the plan's length.
_PLANNED_STEPS, _RENEWALS = 75, 24
# Gains that a law lacks are polynomials of this total degree, in so many directions of the estimate.
_DEGREE, _DIRECTIONS = 2, 3


def train_law(plan: "RigDesign") -> TrainLaw:
    """The train knows no disturbance, so it gets the LQR's gain on those that the filter estimates."""
    if plan.learnt is not None:
        return _carried(*plan.learnt, plan.plant)
    law, count, first = plan.law.train.substituted(plan.plant.embedding), plan.plant.disturbances, plan.model.parameters
    if not count:
        return law
    slopes = plan.plant.slopes_at_rest
    slopes = np.hstack([slopes[:, first : first + count], slopes[:, plan.plant.parameters :]])
    decay = -np.eye(count, slopes.shape[1]) / [[slow.correlation_time] for slow in plan.bench.disturbances]
    weights = np.pad(plan.cost_weights(), (count, 0))
    gain = discounted_riccati(np.vstack([decay, slopes]), weights, plan.model.grid, plan.receding.discount)[0]
    linear = law.linear.copy()
    linear[:, 2 + first : 2 + first + count] = gain[:, :count]
    return replace(law, linear=linear)


def _carried(law: TrainLaw, old: FilterModel, new: FilterModel) -> TrainLaw:
    """Each fit has axes of its own."""
    if old is new:
        return law
    given = np.eye(1 + new.parameters, new.embedding.shape[1])
    states = old.tests.T @ old.model.projector @ new.model.basis @ new.embedding[-new.model.modes :]
    return law.substituted(np.vstack([given, states]))


def constant_law(plan: "RigDesign") -> TrainLaw:
    """The target's control for each mu, in the shape of the rig's train."""
    law, held = train_law(plan), np.insert(plan.plant.held, 1, 0.0, axis=1)
    return replace(law, linear=np.pad(held, ((0, 0), (0, len(plan.plant.rest)))), head=0 * law.head)


def scheduled(plan: "RigDesign", law: TrainLaw) -> TrainLaw:
    """The same law. If it is a linear one, it gets a schedule to learn in: all products of Legendre polynomials in the
    runs' leading directions, with a head of zeros."""
    if law.coordinates.any():
        return law
    x, modes = np.insert(plan.visited, [0, 0], [1.0, 0.0], axis=1), len(plan.plant.rest)
    directions = np.linalg.eigh(np.atleast_2d(np.cov(x[:, -modes:].T)))[1].T[-_DIRECTIONS:]
    cores, degrees = [], [0]
    for _ in directions:
        products = [(index, n) for index, used in enumerate(degrees) for n in range(_DEGREE + 1 - used)]
        cores.append(np.zeros((len(degrees), _DEGREE + 1, len(products))))
        cores[-1][*np.transpose(products), range(len(products))] = 1.0
        degrees = [degrees[index] + n for index, n in products]
    coordinates = box_coordinates(np.pad(directions, ((0, 0), (x.shape[1] - modes, 0))), x)
    return replace(law, coordinates=coordinates, cores=cores, head=np.zeros((len(degrees), *law.head.shape[1:])))


def predictive_law(plan: "RigDesign") -> Predictive:
    """The receding horizon's problem, on the filter's model."""
    model, plant, receding, embedding = plan.model, plan.plant, plan.receding, plan.embedding
    jacobian, goal = plant.slopes_at_rest[:, plant.parameters :], receding.goal(None)
    value = discounted_riccati(jacobian, plan.cost_weights(), model.grid, receding.discount)[1]
    # A plan meets the curvature of the dynamics in its runs, so the running cost must not hold that as well.
    weights = convex_weights(goal.system, replace(goal.target, multiplier=0 * goal.target.multiplier))
    slopes = receding.linear_slopes(plan.reduced_starts[:, : model.parameters])
    slopes = np.pad(slopes, ((0, 0), (0, plant.parameters - model.parameters)))
    horizon = max(receding.horizon, min(model.grid.steps, _PLANNED_STEPS))
    interval = max(1, horizon // _RENEWALS)
    return Predictive(
        plant.target,
        embedding.T @ weights @ embedding,
        value,
        horizon,
        interval,
        slopes=block_diag(embedding, plant.axes[: model.modes] / model.grid.dt).T @ slopes,
        spread=min(interval, STAGES) - 1,
    )
