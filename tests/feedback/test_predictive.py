"""The rig's predictive law, on a system whose cheapest motion is an orbit."""

from dataclasses import replace

import numpy as np
import pytest
from toy import random_model

from spod_fenicsx import simulate
from spod_fenicsx.feedback.estimation.filter import Dynamics
from spod_fenicsx.feedback.estimation.predictive import Plans, Predictive
from spod_fenicsx.feedback.laws.receding import Receding


def rectifier():
    """a' = 3 (u - a), b' = a^2 - b and c' = (u - c) / 10, at the cost (b - 1)^2 + 1.5 c^2 + u^2 / 10.

    At rest that is (u^2 - 1)^2 + 1.6 u^2, which is 0.96 at best. A swinging u raises b, and leaves c near zero.
    """
    dynamics, (one, a, b, c, u) = np.zeros((3, 5, 5)), np.eye(5)
    dynamics[:, 0] = 3 * (u - a), -b, (u - c) / 10
    dynamics[1, 1, 1] = 1
    cost = np.outer(b - one, b - one) + 1.5 * np.outer(c, c) + 0.1 * np.outer(u, u)
    return replace(random_model(0, modes=3, inputs=1), dynamics=dynamics, cost=cost)


def test_with_the_costs_own_slopes_it_keeps_to_an_orbit_and_without_them_it_rests():
    model = rectifier()
    receding = Receding.about(model, [(np.array([0.5, 0.25, 0.5]), np.array([0.5]))], 1.0, None)
    goal, none = receding.goal(None), np.zeros((0, 0))
    assert goal.target.cost == pytest.approx(0.96)
    slopes = receding.linear_slopes(none) / np.repeat([1, model.grid.dt], [4, 3])[:, None]
    terminal = goal.system.terminal.curvature / (2 * model.grid.dt)
    law = Predictive(receding.linear_targets(none), model.cost[1:, 1:], terminal, 60, 2, slopes)
    dynamics = Dynamics(model.dynamics + model.dynamics.transpose(0, 2, 1), model.grid.dt, False, 2)

    def late_cost(law):
        plans = Plans(law, dynamics, model.bounds)
        run = simulate(model.at(), np.array([-1.0, 0.0, -1.0]), lambda k, z: plans(z, np.zeros(3)), steps=1000)
        return run.running_cost[800:].mean()

    assert late_cost(law) < 2 / 3 * goal.target.cost
    assert late_cost(replace(law, slopes=None)) == pytest.approx(0.96, rel=1e-3)
