"""The small model of a filter keeps what matters later, also if that has little energy."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from toy import random_model

from spod_fenicsx import simulate
from spod_fenicsx.synthesis.rig.balancing import gradient_covariance
from spod_fenicsx.synthesis.rig.bench import Recording
from spod_fenicsx.synthesis.rig.identification import FilterModel

MODES = 12


def amplifier():
    """The input enters a chain that grows a thousandfold. Four idle modes beside it hold more energy than its start."""
    model = random_model(0, modes=MODES, inputs=1, quadratic=0)
    dynamics = np.zeros_like(model.dynamics)
    dynamics[:, 0, 1:-1] = -2 * np.eye(MODES) + np.diag([6.0] * 7 + [0] * 4, -1)
    dynamics[0, 0, -1] = 1
    return replace(model, dynamics=dynamics, grid=replace(model.grid, steps=400))


def recorded(model, seed):
    generator = np.random.default_rng(seed)

    def stirred(k, z):
        return z + np.append(np.zeros(8), generator.standard_normal(4))

    run = simulate(model.at(), np.zeros(MODES), lambda k, _: generator.standard_normal(1), disturbance=stirred)
    return Recording(run.states, run.controls, run.states[:, :0])


def test_on_a_linear_model_the_gradients_covariance_is_the_observability_gramian():
    model = amplifier()
    step = np.linalg.inv(np.eye(MODES) - model.grid.dt * model.operators()["A"])
    gramian = solve_discrete_lyapunov(np.exp(-2 / 400) * step.T, np.eye(MODES))
    found = gradient_covariance(model, [recorded(model, 0)])
    assert np.linalg.norm(found - gramian / gramian.trace()) < 0.1 * np.linalg.norm(
        found
    )  # the run's end lacks a future


def test_a_balanced_model_has_an_amplifiers_response_where_the_most_energetic_modes_miss_it():
    model = amplifier()
    recordings = [recorded(model, seed) for seed in range(3)]
    true = simulate(model.at(), np.zeros(MODES), lambda k, _: np.ones(1) * (k == 0), steps=60).states[1:]

    def error(gradients):
        nowhere, target = np.zeros(0, int), np.zeros((MODES + 1, 1))
        plant = FilterModel.compressed(model, nowhere, (), target, recordings, 5, gradients=gradients)
        np.testing.assert_allclose(plant.tests.T @ plant.axes, np.eye(5), atol=1e-9)
        x, change, states = plant.at_rest, np.zeros(5), []
        for k in range(len(true)):
            change = plant.dynamics.next_change(x, change, np.ones(1) * (k == 0))
            x[-5:] += change
            states.append(plant.axes @ x[-5:])
        return np.linalg.norm(states - true) / np.linalg.norm(true)

    assert error(gradient_covariance(model, recordings)) < error(None) / 3
