"""The rig's filter, its model and its sensors' places, on systems whose answers are known."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are
from toy import random_model

from spod_fenicsx import simulate
from spod_fenicsx.feedback.estimation.filter import Filter
from spod_fenicsx.synthesis.rig.bench import Recording
from spod_fenicsx.synthesis.rig.identification import FilterModel
from spod_fenicsx.synthesis.rig.placement import Regime, fewest, place


def recorded(model, seed, mu=()):
    generator = np.random.default_rng(seed)
    run = simulate(model.at(mu), generator.uniform(-0.3, 0.3, 4), lambda k, _: generator.normal(0, 0.3, 2), steps=80)
    return Recording(np.hstack([np.tile(mu, (81, 1)), run.states]), run.controls, run.states)


def filter_model(model, recordings):
    return FilterModel.compressed(model, np.arange(4), (), np.zeros((6, 1 + model.parameters)), recordings, 4)


def kalman(plant, places, process, noise, adapts=False, spikes=None):
    """It knows that the plant has the model's own mesh."""
    size, count, unknown = len(plant.at_rest), len(places), np.eye(len(process))
    unknown[plant.parameters - plant.hidden] = 0
    return Filter(
        plant.dynamics,
        *plant.sensing(places),
        noise=np.full(count, noise),
        unresolved=np.zeros(count),
        plausible=np.outer([-9, 9], np.ones(count)),
        activity=np.zeros((4, 1 + size)),
        floor=1.0,
        process=unknown @ process,
        wander=0 * process,
        shock=0 * process,
        mean=np.zeros(size),
        covariance=unknown,
        actuation=plant.actuation * adapts,
        spikes=np.zeros((count, 2)) if spikes is None else spikes,
    )


def test_on_a_linear_system_the_covariance_settles_at_scipys_riccati_solution_also_with_a_sensor_missing():
    model = random_model(1, growth=0.1, quadratic=0)
    plant = filter_model(model, [recorded(model, 0)])
    step = plant.axes.T @ np.linalg.inv(np.eye(4) - 0.2 * model.operators()["A"]) @ plant.axes
    estimator = kalman(plant, [0, 1, 2], 0.01 * np.eye(8), 0.1)
    estimate, seen = estimator.start(np.zeros(2)), plant.axes[[0, 2]]
    for _ in range(400):
        estimator.correct(estimate, np.array([0.0, np.nan, 0.0]))
        estimator.predict(estimate, np.zeros(2))
    expected = solve_discrete_are(step.T, seen.T, 0.01 * np.eye(4), 0.1 * np.eye(2))
    np.testing.assert_allclose(estimate.covariance[4:, 4:], expected, atol=1e-9)


@pytest.mark.parametrize("scheme", ["implicit-euler", "bdf2"])
def test_two_readings_reveal_the_state_and_mu_of_a_nonlinear_system(scheme):
    model = random_model(2, parameters=1, growth=-0.3, scheme=scheme)
    run = recorded(model, 1, [0.25])
    plant = filter_model(model, [run])
    estimator = kalman(plant, [0, 2], 1e-6 * np.eye(9), 1e-6)
    estimate = estimator.start(np.zeros(2))
    for readings, u in zip(run.readings, run.u, strict=False):
        estimator.correct(estimate, readings[[0, 2]])
        estimator.predict(estimate, u)
    np.testing.assert_allclose(estimate.x, plant.measure(run.x)[-1], atol=5e-3)


@pytest.mark.parametrize("scheme", ["implicit-euler", "bdf2"])
def test_a_step_is_iterated_only_where_the_model_is_better_than_one_iteration(scheme):
    model = random_model(2, growth=-0.3, scheme=scheme)
    run = recorded(model, 1)
    plant = filter_model(model, [run]).converged()
    x = plant.measure(run.x)
    errors = [
        np.abs(dynamics.step(x[2], (x[2] - x[1])[4:], run.u[2])[0] - (x[3] - x[2])[4:]).max()
        for dynamics in (plant.dynamics, replace(plant.dynamics, iterations=1))
    ]
    assert errors[0] < 1e-8 < 1e-6 < errors[1]
    blurred = replace(run, x=run.x + np.random.default_rng(0).normal(0, 0.02, run.x.shape))
    assert filter_model(model, [blurred]).converged().dynamics.iterations == 1


def test_the_transition_of_bdf2_is_of_second_order():
    errors = []
    for dt in (0.04, 0.02, 0.01):
        model = random_model(1, quadratic=0, scheme="bdf2")
        plant = filter_model(model, [recorded(model, 0)])
        dynamics = type(plant.dynamics)(plant.dynamics.hessians, dt, True)
        transition = dynamics.transition(*dynamics.step(np.zeros(8), np.zeros(4), np.zeros(2))[1:], 8)[4:, 4:]
        errors.append(np.abs(transition - expm(dt * plant.axes.T @ model.operators()["A"] @ plant.axes)).max())
    assert np.log2(errors[1] / errors[2]) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("scheme", ["implicit-euler", "bdf2"])
def test_runs_of_the_true_system_mend_a_wrong_linear_part(scheme):
    truth, wrong = random_model(2, scheme=scheme), random_model(2, scheme=scheme)
    wrong.dynamics[:, 0, 1:] += 0.3 * np.random.default_rng(0).standard_normal((4, 6))
    recordings = [recorded(truth, seed) for seed in range(3)]
    mended, expected = filter_model(wrong, recordings).corrected(1e-12), filter_model(truth, recordings)
    np.testing.assert_allclose(mended.dynamics.hessians, expected.dynamics.hessians, atol=1e-5)


def test_runs_of_two_plants_give_the_dynamics_of_a_third_further_along():
    def plant(fineness):
        model = random_model(2)
        model.dynamics[:, 0, 1:] += 0.1 * fineness * np.random.default_rng(0).standard_normal((4, 6))
        return model

    runs = [replace(recorded(plant(seed % 2), seed), finer=bool(seed % 2)) for seed in range(4)]
    fitted, third = filter_model(plant(0), runs).corrected(1e-12), filter_model(plant(2), runs)
    w = np.insert(np.random.default_rng(1).uniform(-0.3, 0.3, (5, 6)), [0] * 5, [1.0, 2.0, 0.0, 0.0, 0.0], axis=1)
    np.testing.assert_allclose(fitted.dynamics.rates(w), third.dynamics.rates(w), atol=1e-5)


def test_the_filter_finds_the_bias_of_each_sensor():
    model, bias = random_model(2, growth=-0.3), np.array([0.2, -0.1])
    run = recorded(model, 1)
    plant = FilterModel.compressed(model, np.arange(4), (), np.zeros((6, 1)), [run], 4, biases=2)
    estimator = kalman(plant, [0, 2], 1e-8 * np.eye(10), 1e-6)
    estimate = estimator.start(np.zeros(2))
    for readings, u in zip(run.readings, run.u, strict=False):
        estimator.correct(estimate, readings[[0, 2]] + bias)
        estimator.predict(estimate, u)
    np.testing.assert_allclose(estimate.x[4:6], bias, atol=5e-3)


@pytest.mark.parametrize(("gain", "delay", "spike"), [(-0.3, 0, 0), (0, 0.4, 0), (0.2, 0.7, 0.5)])
def test_the_filter_finds_the_actuators_errors(gain, delay, spike):
    model, generator = random_model(2, growth=-0.3), np.random.default_rng(0)
    commands, spikes = generator.normal(0, 0.3, (200, 2)), generator.normal(0, 0.1, (2, 2))
    steps = np.diff(commands, axis=0, prepend=[[0, 0]])
    run = simulate(model.at(), np.zeros(4), lambda k, _: (1 + gain) * commands[k] - delay * steps[k], steps=200)
    plant = filter_model(model, [recorded(model, 1)])
    estimator = kalman(plant, [0, 2], 1e-7 * np.eye(8), 1e-6, adapts=True, spikes=spikes)
    estimate = estimator.start(np.zeros(2))
    for u, step, z in zip(commands, steps, run.states[1:], strict=True):
        estimator.predict(estimate, u)
        estimate.swing = step
        estimator.correct(estimate, z[[0, 2]] + spike * spikes @ step)
    np.testing.assert_allclose(plant.actuation @ estimate.x, [gain, delay, spike], atol=5e-3)


def test_it_learns_how_a_disturbance_acts_and_then_follows_it():
    model, generator = random_model(2, growth=-0.3), np.random.default_rng(0)
    push = generator.standard_normal(4)

    def disturbed(d):
        z, controls = [np.zeros(4)], generator.normal(0, 0.3, (len(d), 2))
        for u, size in zip(controls, d, strict=True):
            z.append(model.at().step(5.0, z[-1] + 0.2 * size * push, u, z[-1], 0.0))
        return Recording(np.array(z), controls, np.array(z), d=d[:, None])

    runs = [disturbed(generator.normal(0, 0.1, 80)) for _ in range(2)]
    plant = FilterModel.compressed(model, np.arange(4), (), np.zeros((6, 1)), runs, 4, disturbances=1).corrected(1e-12)
    estimator = kalman(plant, [0, 2], np.diag([1e-4, *[1e-10] * 8]), 1e-6)
    run, estimate, found = disturbed(np.repeat([0.1, -0.05], 30)), estimator.start(np.zeros(2)), []
    for readings, u in zip(run.readings, run.u, strict=False):
        estimator.correct(estimate, readings[[0, 2]])
        found.append(estimate.x[0])
        estimator.predict(estimate, u)
    np.testing.assert_allclose(np.reshape(found, (2, 30))[:, 5:].mean(axis=1), [0.1, -0.05], atol=2e-3)


def test_one_sensor_for_each_of_two_growing_modes_is_enough():
    rows = np.array([[0, 0, 1.0], [0.1, 0, 0], [0, 1, 0], [1, 0, 0]])
    regime = Regime(np.diag([1.1, 1.2, 0.1]), np.diag([1, 1, 1e-3]), np.eye(3), rows, np.ones(4))
    assert sorted(fewest([regime], [0, 1, 2, 3])) == [2, 3]


@pytest.mark.parametrize("seed", range(4))
def test_the_chosen_sensors_are_nearly_the_best_of_all_pairs(seed):
    generator = np.random.default_rng(seed)
    step = generator.standard_normal((6, 6))
    step *= 1.05 / np.abs(np.linalg.eigvals(step)).max()
    rows, gain = generator.standard_normal((30, 6)), generator.standard_normal((1, 6))

    def error(pair):
        seen = rows[list(pair)]
        before = solve_discrete_are(step.T, seen.T, np.eye(6), np.eye(2))
        return (gain @ np.linalg.inv(np.linalg.inv(before) + seen.T @ seen) @ gain.T).item()

    errors = sorted(map(error, combinations(range(30), 2)))
    chosen = place([Regime(step, np.eye(6), gain.T @ gain, rows, np.ones(30))], 2, [])
    assert error(chosen) <= errors[len(errors) // 50] * (1 + 1e-9)


def test_white_noise_in_the_runs_is_not_taken_for_growth():
    model, generator = random_model(0, growth=-0.5, quadratic=0), np.random.default_rng(0)
    step = np.linalg.inv(np.eye(4) - model.grid.dt * model.operators()["A"])
    z = np.zeros((4001, 4))
    for k in range(4000):
        z[k + 1] = step @ (z[k] + 0.1 * generator.standard_normal(4))
    runs = [Recording(z, np.zeros((4000, 2)), z[:, :0])]
    fitted = FilterModel.compressed(model, np.zeros(0, dtype=int), (), np.zeros((6, 1)), runs, 4).corrected(1e-6)
    slopes = fitted.dynamics.jacobian(np.eye(11)[0])[:, 5:9] / model.grid.dt
    assert np.linalg.eigvals(slopes).real.max() == pytest.approx(-0.5, abs=0.2)
