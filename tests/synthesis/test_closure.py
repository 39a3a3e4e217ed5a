"""The fit of a filter's model over stretches of its runs."""

from dataclasses import replace

import numpy as np
import pytest
from toy import orders, random_model

from spod_fenicsx import simulate
from spod_fenicsx.synthesis.rig.batch import BatchDynamics
from spod_fenicsx.synthesis.rig.bench import Recording
from spod_fenicsx.synthesis.rig.closure import free_runs
from spod_fenicsx.synthesis.rig.identification import CLOSE, FilterModel

STEPS = 10


def recorded(model, seed, flicker=0.0):
    """`flicker` stands for what the modes that a model lacks add to each state."""
    generator = np.random.default_rng(seed)
    run = simulate(model.at(), generator.uniform(-0.3, 0.3, 4), lambda k, _: generator.normal(0, 0.1, 2), steps=120)
    return Recording(run.states + generator.normal(0, flicker, run.states.shape), run.controls, run.states)


def compressed(model, recordings):
    return FilterModel.compressed(model, np.arange(4), (), np.zeros((6, 1)), recordings, 4)


def stretches(plant, run):
    x = plant.measure(run.x)
    starts = range(2, len(run.u) - STEPS, STEPS)
    return np.array([x[k - 1 : k + STEPS + 1] for k in starts]), np.array([run.u[k : k + STEPS] for k in starts])


def error(dynamics, x, u):
    return np.sum((free_runs(dynamics, x, u)[0][..., 1:-2] - x[:, 2:]) ** 2) / 2


@pytest.mark.parametrize("scheme", ["implicit-euler", "bdf2"])
def test_free_runs_follow_the_true_model_and_their_multipliers_pass_a_taylor_test(scheme):
    model = random_model(2, growth=-0.3, scheme=scheme)
    run = recorded(model, 1)
    plant = compressed(model, [run])
    (x, u), true = stretches(plant, run), replace(plant.dynamics, iterations=5)
    assert error(true, x, u) < 1e-12
    wrong, direction = 0.1 * np.random.default_rng(0).standard_normal((2, *true.hessians.shape))

    def moved(size):
        half = wrong + size * direction
        return replace(true, hessians=true.hessians + half + half.mT)

    w, multipliers = free_runs(moved(0), x, u)
    slope = true.theta * true.dt * np.einsum("rik,rkp,ipq,rkq->", multipliers, w, direction, w)
    remainders = [abs(error(moved(h), x, u) - error(moved(0), x, u) - h * slope) for h in 0.5 ** np.arange(6, 10)]
    np.testing.assert_allclose(orders(remainders), 2, atol=0.05)


def test_where_states_flicker_a_fit_over_stretches_predicts_new_runs_better_than_one_to_single_steps():
    true = random_model(2, growth=-0.1, quadratic=0.1)
    wrong = replace(true, dynamics=0.8 * true.dynamics)
    plant = compressed(wrong, [recorded(true, seed, 0.02) for seed in range(4)])
    x, u = stretches(plant, recorded(true, 9))
    single, whole = (error(plant.corrected(CLOSE, steps).converged().dynamics, x, u) for steps in (0, STEPS))
    assert whole < single / 2


def test_many_steps_at_once_in_single_precision_are_those_taken_one_by_one():
    model = random_model(2, scheme="bdf2")
    dynamics = replace(compressed(model, [recorded(model, 0)]).dynamics, iterations=2)
    generator = np.random.default_rng(0)
    arguments = [generator.normal(0, 0.3, (11, size)) for size in (8, 4, 2)]
    single = zip(*(dynamics.step(*row) for row in zip(*arguments, strict=True)), strict=True)
    for together, alone in zip(BatchDynamics.of(dynamics).step(*arguments), single, strict=True):
        np.testing.assert_allclose(together, alone, atol=2e-6)
