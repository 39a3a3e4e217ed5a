"""The rig's predictive law, on a system whose cheapest motion is an orbit."""

from dataclasses import replace

import numpy as np
import pytest
from toy import rectifier

from spod_fenicsx import simulate
from spod_fenicsx.feedback.estimation.filter import Dynamics
from spod_fenicsx.feedback.estimation.predictive import Plans, Predictive
from spod_fenicsx.feedback.laws.receding import Receding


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
    assert late_cost(replace(law, interval=3, spread=2)) < 2 / 3 * goal.target.cost
    assert late_cost(replace(law, slopes=None)) == pytest.approx(0.96, rel=1e-3)
