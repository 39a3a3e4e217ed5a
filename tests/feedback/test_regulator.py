from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_discrete_are
from toy import problem_of, random_model

from spod_fenicsx import InputError, NumericalError, load_controller, optimize
from spod_fenicsx.feedback.laws.planner import Planner
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.optimal import TimeGrid
from spod_fenicsx.synthesis.problem import ReducedStart, closed_loop
from spod_fenicsx.synthesis.selection import best_of


def scipy_gain(a, b, cost, discrete, discount, dt):
    n = len(a)
    if discrete:
        resolvent = np.linalg.inv(np.eye(n) - dt * a)
        step = np.block([[resolvent, dt * resolvent @ b], [np.zeros(b.T.shape), np.eye(b.shape[1])]])
        cost, (a, b) = step.T @ cost @ step, np.hsplit(np.exp(-discount * dt) * step[:n], [n])
        cost = (cost + cost.T) / 2
    q, s, r = cost[:n, :n], cost[:n, n:], cost[n:, n:]
    if discrete:
        value = solve_discrete_are(a, b, q, r, s=s)
        return -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a + s.T)
    return -np.linalg.solve(r, b.T @ solve_continuous_are(a - discount * np.eye(n), b, q, r, s=s) + s.T)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("discount", [0.0, 0.3])
@pytest.mark.parametrize("seed", range(4))
def test_the_sdre_is_scipys_with_the_convecting_velocity_frozen(seed, discount, discrete):
    model = random_model(seed, modes=7, growth=0.5)
    z, blocks = 0.3 * np.random.default_rng(seed).standard_normal(7), model.operators()
    a = blocks["A"] + np.einsum("ijk,j->ik", blocks["F"], z)
    b = blocks["B"] + np.einsum("ijk,j->ik", blocks["F_yu"], z)
    settings = {"discrete": discrete, "discount": discount}
    for state_dependent, matrices in ((True, (a, b)), (False, (blocks["A"], blocks["B"]))):
        expected = scipy_gain(*matrices, model.cost[1:, 1:], discrete, discount, 0.2) @ z
        np.testing.assert_allclose(
            Regulator(model, state_dependent=state_dependent, **settings)(z), expected, rtol=1e-8
        )


@pytest.mark.parametrize("discrete", [False, True])
def test_an_unreachable_unstable_mode_needs_a_discount(discrete):
    model = random_model(0, modes=2, inputs=1, quadratic=0)
    model.dynamics[:, 0, 1:] = [[0.1, 0, 0], [0, -1, 1]]
    with pytest.raises(NumericalError, match="discount"):
        Regulator(model, discrete=discrete)
    assert np.isfinite(Regulator(model, discrete=discrete, discount=0.2)([1, 1])).all()


@pytest.mark.parametrize("state_dependent", [False, True])
def test_a_reference_law_holds_an_unstable_steady_state_of_a_forced_system(state_dependent):
    model = replace(random_model(2, parameters=1, growth=0.2, quadratic=0.05), grid=TimeGrid(0.2, 300))
    regulator = Regulator(model, state_dependent=state_dependent, reference=[0.02, -0.01])
    run = closed_loop(model, regulator, ReducedStart(np.zeros(4), np.array([0.05])))
    np.testing.assert_allclose(run.controls[-1], [0.02, -0.01], atol=1e-8)
    w = np.concatenate([[1, 0.05], run.states[-1], [0.02, -0.01]])
    np.testing.assert_allclose(model.dynamics @ w @ w, 0, atol=1e-8)


def test_tuning_prefers_the_discrete_design_at_long_steps():
    model = replace(random_model(1, growth=0.3, quadratic=0), grid=TimeGrid(1.0, 40))
    regulator = problem_of(model, [ReducedStart(np.full(4, 0.3))]).controller("lqr")
    assert (regulator.discrete, regulator.discount) == (True, 0)


def test_a_candidate_that_diverges_loses_to_a_costlier_one():
    assert best_of([[1, np.inf, np.inf], [5, 5, np.inf], [4, 7, np.inf]]) == 1


@pytest.mark.parametrize("interval", [None, 3])
def test_a_planner_follows_the_optimum_and_starts_afresh(interval):
    model = random_model(4, parameters=1, growth=0.3, bound=0.4)
    planner = Planner(model, interval)
    for z, mu in ((np.full(4, 0.3), [0.1]), (np.full(4, -0.2), [0.1]), (np.full(4, -0.2), [-0.1])):
        run = closed_loop(model, planner, ReducedStart(z, np.array(mu)))
        assert run.cost == pytest.approx(optimize(model.at(mu), z).cost, rel=1e-4)


def test_a_planner_keeps_stabilising_past_its_horizon():
    model = random_model(4, growth=0.3)
    longer = replace(model, grid=TimeGrid(0.2, 150))
    assert np.abs(closed_loop(longer, Planner(model), ReducedStart(np.full(4, 0.3))).states[-1]).max() < 1e-4


@pytest.mark.parametrize(
    "make",
    [Planner, Planner.replanning, Regulator, lambda m: Regulator(m, state_dependent=True, reference=[0, 0])],
)
def test_controllers_keep_their_bounds_check_their_input_and_survive_their_file(make, tmp_path):
    controller, z = make(random_model(5, parameters=1, bound=0.001)), np.array([0.5, 0.3, -0.4, 0.2])
    controller.info = {"flags": ["diverged"]}
    controller.save(tmp_path / "c.npz")
    with pytest.warns(UserWarning, match="diverged"):
        loaded = load_controller(tmp_path / "c.npz")
    np.testing.assert_array_equal(loaded(z, 0, [0.1]), controller(z, 0, [0.1]))
    assert np.abs(loaded(z, 0, [0.1])).max() == 0.001
    for bad, word in ((z[:3], "mesh"), (z * np.nan, "NaN")):
        with pytest.raises(InputError, match=word):
            loaded(bad)
