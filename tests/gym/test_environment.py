import copy
import pickle
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from processes import ROOT

from spod_fenicsx import FullModel, InputError, load_case, load_controller, make_env, pod, project, simulate
from spod_fenicsx.case import dump_case
from spod_fenicsx.feedback.laws.regulator import Regulator
from spod_fenicsx.importers.quadratic import quadratic_model
from spod_fenicsx.loop.closed_loop import closed_loop

RELEASED = ROOT / "tests/fixtures/format-2/run"

# Gymnasium's advice on unbounded spaces.
pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|normalized)", "error:.*not equal")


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


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("source", ["case.toml", "model.npz"])
def test_a_copy_goes_on_from_the_same_point_and_shares_nothing(source, duplicate):
    with make_env(RELEASED / source, sensors=RELEASED / "controllers/rig.npz") as env:
        duplicate(env).close()
        env.reset(seed=3)
        env.step([-0.01])
        twin = duplicate(env)
        expected = [env.step([u])[:2] for u in (0.02, 0.0)], env.reset()[1]["mu"]
    with twin:
        for u, (observation, reward) in zip((0.02, 0.0), expected[0], strict=True):
            found = twin.step([u])
            assert found[0] == pytest.approx(observation, rel=1e-7) and found[1] == pytest.approx(reward, rel=1e-7)
        assert np.array_equal(twin.reset()[1]["mu"], expected[1])


def test_gymnasium_makes_them_by_id(models):
    with gymnasium.make("spod_fenicsx.gym:spod_fenicsx/burgers-v0", action_limit=0.1) as env:
        assert env.reset(seed=0)[0].shape == (17**2 + 1,) and env.action_space.high == 0.1
    both = gymnasium.make_vec("spod_fenicsx/case-v0", 2, source=models[2], initial_states=np.ones(17**2))
    both.reset(seed=0)
    assert both.step(np.array([[0.0], [1.0]]))[0].shape == (2, 5 + 1)
    both.close()


def test_an_action_passes_through_the_actuators_gain_and_lag(models):
    """The exact means of 0.5 (1 - exp(-t / 0.8)) over the steps are the controls that the plant must get."""
    full, ends = models[0], np.linspace(0, 5, 11)
    case = load_case(full.case, {"control.gain": 0.5, "control.lag": 0.8})
    with make_env(case) as env:
        found, _ = rewards(env, lambda _: [-0.02], options={"mu": np.zeros(64)})
    means = -0.02 * 0.5 * (1 + 0.8 * np.diff(np.exp(-ends / 0.8)) / 0.5)
    assert sum(found) == pytest.approx(-simulate(full.at(), full.initial_state(), lambda k, y: means[[k]]).cost, 1e-8)


def test_an_agent_sees_the_rigs_readings_alone_and_the_rig_scores_as_in_its_own_loop():
    """On a finer plant, where the second sensor is an output."""
    rig = load_controller(RELEASED / "controllers/rig.npz")
    finer = {"mesh.size": 0.2, "time.steps": 2 * load_case(RELEASED / "case.toml").time.steps}
    finer["output"] = [{"name": "probe", "value": {"point": rig.info["points"].pop()}}]
    rig.info["components"].pop()
    rig.sensors = replace(rig.sensors, entries=rig.sensors.entries[:1], outputs=("probe",))
    case = load_case(RELEASED / "case.toml", finer | {"sensors.deviation": 1e-12, "sensors.bias": [0.002, 0]})
    mu = np.zeros(case.parameters.count)
    with make_env(case, sensors=rig) as env, FullModel(case) as full:
        check_env(env)
        series, policy = closed_loop(full, rig), env.policy(rig)
        assert env.reset(options={"mu": mu})[0] == pytest.approx(series.readings[0], abs=1e-9)
        for _ in range(2):  # the second episode must not inherit the first one's estimate
            found, _ = rewards(env, policy, options={"mu": mu})
            assert sum(found) == pytest.approx(-full.grid.dt * series.running_cost.sum(), rel=1e-6)
        with pytest.raises(InputError, match="readings alone"):
            env.policy(load_controller(RELEASED / "controllers/tt.npz"))
    with make_env(RELEASED / "model.npz", sensors=RELEASED / "controllers/rig.npz") as env:
        first = np.array([env.reset(options={"mu": mu})[0] for _ in range(200)])
        assert first.std(axis=0) == pytest.approx(rig.info["noise"], rel=0.25)
