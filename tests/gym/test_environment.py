from dataclasses import replace

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from spod_fenicsx import FullModel, InputError, load_case, pod, project, simulate
from spod_fenicsx.case import dump_case
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.gym.episodes import make_env
from spod_fenicsx.importers.quadratic import quadratic_model

# Gymnasium's advice on unbounded spaces, and on environments that are not in its registry.
pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|normalized|spec)", "error:.*not equal")


@pytest.fixture(scope="module", params=["implicit-euler", "bdf2"])
def models(request, tmp_path_factory):
    case = load_case("burgers", {"time.steps": 10, "time.end": 5, "time.scheme": request.param})
    with FullModel(case) as full:
        run = simulate(full.at(), full.initial_state(np.full(64, 0.1)), lambda k, y: np.array([-0.01]))
        model = project(full, pod(run.states.T, full.mass, full.comm, size=5).modes)
        path = tmp_path_factory.mktemp("run") / "model.npz"
        replace(model, provenance={**model.provenance, "case": dump_case(case)}).save(path)
        yield full, model, path


def rewards(env, policy, **reset):
    observation, _ = env.reset(**reset)
    found, done = [], False
    while not done:
        observation, reward, done, truncated, info = env.step(policy(observation))
        assert observation in env.observation_space and not truncated
        found.append(reward)
    return found, info["failed"]


@pytest.mark.parametrize("kind", ["full", "reduced"])
def test_the_checker_passes_and_the_return_is_minus_the_cost(models, kind):
    full, model, path = models
    lqr = Regulator(model)
    with make_env(full.case if kind == "full" else path) as env:
        check_env(env)
        mu, other = (env.reset(seed=seed)[1]["mu"] for seed in (4, 5))
        found, failed = rewards(env, env.policy(lqr), seed=4)
        assert rewards(env, env.policy(lqr), options={"mu": mu})[0] == found
    y0 = full.initial_state(mu)
    if kind == "full":
        expected = simulate(full.at(mu), y0, lambda k, y: lqr(y))
    else:
        expected = simulate(model.at(mu), model.measure(y0), lambda k, z: lqr.reduced(z))
    assert sum(found) == pytest.approx(-expected.cost, rel=1e-8)
    assert len(found) == 10 and not failed and not np.allclose(mu, other)


def test_failing_never_pays():
    # dy/dt = y^2 + u: an implicit step has no solution once y + dt u passes 1 / (4 dt).
    model = quadratic_model(0, 1, F=1, dt=0.1, steps=20)
    env = make_env(model, initial_states=[1.0], max_running_cost=1e3)
    finished, early, late, dear = (rewards(env, lambda _, u=u: [u], seed=0) for u in (-25, 20, 0, -40))
    assert [run[1] for run in (finished, early, late, dear)] == [False, True, True, True]
    assert sum(finished[0]) > sum(late[0]) > sum(early[0])
    assert finished[0][0] == pytest.approx(-0.1 * (((1 - np.sqrt(1.6)) / 0.2) ** 2 + 625))
    with pytest.raises(InputError):
        env.step([0.0])


def test_actions_are_clipped_and_checked():
    model = quadratic_model(-1, 1, dt=0.1, steps=3, upper=0.5)
    env = make_env(model, initial_states=[1.0], action_limit=2)
    assert (env.action_space.low, env.action_space.high) == (-2, 0.5)
    assert rewards(env, lambda _: [9.0]) == rewards(env, lambda _: [0.5])
    env.reset()
    for mistake in (
        lambda: env.step([np.nan]),
        lambda: env.step([1, 2]),
        lambda: env.reset(options={"nu": 1}),
        lambda: env.policy(Regulator(quadratic_model(-np.eye(2), np.ones(2), dt=0.1, steps=3))),
        lambda: make_env(model),
    ):
        with pytest.raises(InputError):
            mistake()
