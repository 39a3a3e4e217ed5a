"""Laws without a clock, against infinite-horizon truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize
from toy import problem_of, random_model

from spod_fenicsx import load_controller
from spod_fenicsx.feedback.laws.receding import Receding
from spod_fenicsx.feedback.laws.target import best_steady_state
from spod_fenicsx.synthesis.problem import ReducedStart, closed_loop
from spod_fenicsx.synthesis.train.refinement import Refinement

REST = [(np.zeros(4), np.zeros(2))]


def starts(model, count, seed=0):
    generator = np.random.default_rng(seed)
    return [
        ReducedStart(generator.uniform(-0.4, 0.4, 4), generator.uniform(-0.2, 0.2, model.parameters))
        for _ in range(count)
    ]


def step_map(model):
    blocks = model.operators()
    resolvent = np.linalg.inv(np.eye(4) - 0.2 * blocks["A"])
    return resolvent, 0.2 * resolvent @ blocks["B"]


@pytest.mark.parametrize("bound", [np.inf, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_the_target_is_the_steady_state_that_a_general_optimiser_finds(seed, bound):
    system = random_model(seed, parameters=1, growth=-0.5, bound=bound).at([0.2])
    target = best_steady_state(system, *REST[0])
    steady = {"type": "eq", "fun": lambda x: system.linearise(x[:4], x[4:])[0]}
    limits = [(None, None)] * 4 + [(-bound, bound)] * 2
    found = minimize(
        lambda x: system.running_cost(x[:4], x[4:]), np.zeros(6), constraints=steady, bounds=limits, tol=1e-14
    )
    np.testing.assert_allclose([*target.z, *target.u], found.x, atol=1e-5)


def test_a_conserved_quantity_that_drifts_has_a_target_although_no_control_names_its_steady_state():
    model = random_model(0, parameters=1, growth=-0.5)
    model.dynamics[0] = 0
    model.dynamics[0, 0, [0, -1]] = 0.05, 1.0  # dz_0/dt = 0.05 + u_2
    system = model.at([0.2])
    target = best_steady_state(system, *REST[0])
    steady = {"type": "eq", "fun": lambda x: system.linearise(x[:4], x[4:])[0]}
    found = minimize(lambda x: system.running_cost(x[:4], x[4:]), np.zeros(6), constraints=steady, tol=1e-14)
    np.testing.assert_allclose([*target.z, *target.u], found.x, atol=1e-5)


def test_on_a_linear_system_two_steps_ahead_are_the_infinite_horizon():
    model, z = random_model(1, growth=0.4, quadratic=0), np.array([0.3, -0.2, 0.5, 0.1])
    a, b = step_map(model)
    step = np.block([[a, b], [np.zeros((2, 4)), np.eye(2)]])
    cost = step.T @ model.cost[1:, 1:] @ step
    cost = (cost + cost.T) / 2
    value = solve_discrete_are(a, b, cost[:4, :4], cost[4:, 4:], s=cost[:4, 4:])
    expected = -np.linalg.solve(cost[4:, 4:] + b.T @ value @ b, b.T @ value @ a + cost[4:, :4]) @ z
    law = Receding(model, REST[0], 2, 1.0, 0.0)
    np.testing.assert_allclose([law(z), law(z, t=1e6)], [expected] * 2, rtol=1e-7)


@pytest.mark.parametrize("scheme", ["implicit-euler", pytest.param("bdf2", marks=pytest.mark.slow)])
def test_it_holds_the_best_steady_state_of_each_mu_for_ten_horizons_and_so_does_its_train(scheme, tmp_path):
    model = random_model(2, parameters=1, growth=0.2, quadratic=0.05, scheme=scheme)
    problem = problem_of(model, starts(model, 24), teacher="receding")
    problem.controller("receding").save(tmp_path / "receding.npz")
    law, train = load_controller(tmp_path / "receding.npz"), problem.controller("tt")
    assert law.needs == train.needs == {"state", "mu"}
    for start in starts(model, 2, seed=1):
        best = best_steady_state(model.at(start.mu), *REST[0])
        assert closed_loop(model, law, start, 200).running_cost[-1] == pytest.approx(best.cost, rel=1e-2)
        assert closed_loop(model, train, start, 200).running_cost[-1] < best.cost + 1e-3


@pytest.mark.slow
def test_refinement_takes_a_poor_train_close_to_the_optimum():
    model = random_model(3, parameters=1, growth=-0.2)
    problem = problem_of(model, starts(model, 24), teacher="receding")
    good, unseen = problem.controller("tt"), starts(model, 6, seed=1)
    poor = good.with_law(replace(good.train, linear=0 * good.train.linear, head=0 * good.train.head))
    points = np.array([[1, 0, *start.mu, *start.z] for start in starts(model, 200, seed=2)])
    refinement = Refinement(problem.controller("receding"), problem, points)
    (_, usual_fall), (far, far_fall) = refinement.improve(poor, 24)
    assert far_fall > usual_fall
    refined, fall = refinement.improve(far, 54)[-1]
    none, after, best = (sum(closed_loop(model, law, s).cost for s in unseen) for law in (poor, refined, good))
    assert fall > 0
    assert after - best < 0.1 * (none - best)
