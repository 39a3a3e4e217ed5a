"""A rig's rivals as linear systems, and a rig that is one of them, where the plant is a small known model."""

from dataclasses import replace

import control
import numpy as np
import pytest
from toy import random_model
from toy_bench import ToyProblem, closed_loop

from spod_fenicsx import NumericalError, load_controller, state_space
from spod_fenicsx.feedback.surrogate.tensor_train import TensorTrain, affine_law
from spod_fenicsx.synthesis.rig.parts import RigDesign
from spod_fenicsx.synthesis.rig.tuning import _Candidate, _final
from spod_fenicsx.synthesis.rivals import Rivals

SLOW_ACTUATOR = {"hold": 2, "delay": 3, "lag": 0.7}


def wired(**timing):
    """An unstable linear plant, the plan of a rig with two readings, and that rig's rivals."""
    model = random_model(1, growth=0.1, quadratic=0)
    problem = ToyProblem(replace(model, typical_controls=np.zeros((model.grid.steps, 2))), [0, 2], **timing)
    plan = RigDesign.first(problem)
    return problem, plan, Rivals(plan.rig(), problem)


def commands(controller, readings):
    loop = controller.start()
    return np.array([loop.step(row) for row in readings])


def test_periodic_forcing_is_a_sine_of_the_period_that_it_states():
    problem, _, rivals = wired(hold=2)
    rival = rivals.periodic(mean := np.array([0.3, -0.1])).member(np.log([1.7, 1.0]))
    period, u = float(rival.info["setting"].split()[1].rstrip(",")), commands(rival, np.zeros((12, 2))) - mean
    sine = np.sin(2 * np.pi * 2 * problem.model.grid.dt * np.arange(12) / period)
    assert np.abs(u).max() > 0.1
    np.testing.assert_allclose(u, np.outer(sine, u[1] / sine[1]), atol=0.05 * np.abs(u).max())


def test_proportional_feedback_answers_a_pulse_once_after_the_delay_that_it_states():
    problem, _, rivals = wired()
    rival = rivals.proportional().member(np.array([1.0, 0.25]))
    delay = round(float(rival.info["setting"].split()[-1]) / problem.model.grid.dt)
    pulse = np.outer(np.arange(30) == 2, [1.0, 0.5])
    change = commands(rival, pulse) - commands(rival, 0 * pulse)
    assert delay > 1 and np.flatnonzero(change.any(axis=1)).tolist() == [2 + delay]


@pytest.mark.parametrize("timing", [{}, SLOW_ACTUATOR])
def test_lqg_holds_an_unstable_linear_plant_that_a_constant_does_not(timing):
    problem, _, rivals = wired(**timing)
    run = closed_loop(problem.model, rivals.lqg().member(np.zeros(2)), problem.bench.timing, np.ones(4), 400)
    idle = closed_loop(problem.model, rivals.constant().member(np.zeros(2)), problem.bench.timing, np.ones(4), 400)
    assert run.running_cost[-20:].max() < 1e-3 * run.running_cost[0] < 1e-3 * idle.running_cost[-20:].max()


@pytest.mark.parametrize("family", ["lqg", "proportional", "periodic"])
def test_a_rig_that_is_its_rival_gives_its_commands_from_its_file_too(family, tmp_path):
    _, plan, rivals = wired(**SLOW_ACTUATOR)
    members = rivals.periodic(np.zeros(2)) if family == "periodic" else getattr(rivals, family)()
    rival = members.member(np.array([0.5, 0.25]))
    _Candidate(plan).as_rival(rival).rig.save(tmp_path / "rig.npz")
    rig, errors = load_controller(tmp_path / "rig.npz"), 0.01 * np.random.default_rng(0).standard_normal((40, 2))
    readings = rival.compensator.levels + errors
    expected = commands(rival, readings)
    assert rig.info["law"] == family and np.ptp(expected) > 1e-4
    np.testing.assert_allclose(commands(rig, readings), expected, atol=1e-12)
    if family == "periodic":
        with pytest.raises(NumericalError, match="open loop"):
            state_space(rig)
    else:
        linear = control.forced_response(state_space(rig), U=errors.T).outputs.T
        np.testing.assert_allclose(linear, expected - commands(rival, readings - errors), atol=1e-12)


@pytest.mark.parametrize(("train", "rival", "winner"), [("idle", "lqg", "lqg"), ("lqr", "constant", "train")])
def test_the_design_takes_the_rival_only_if_that_is_better(train, rival, winner):
    problem, plan, rivals = wired()
    model, bench = problem.model, problem.bench
    if train == "idle":
        plan.law = TensorTrain(model.measurement, model.bounds, affine_law(np.zeros((2, 5))), 0.0)
    bench.settings = bench.settings.model_copy(update={"law": "auto"})
    problem.best_rival = lambda rig: getattr(rivals, rival)().member(np.zeros(2))
    # As if its trials had flattered it, so that no predictive law is tried.
    tried = _Candidate(plan)
    tried.runs = [replace(run, residual=0.0) for run in bench.trials([tried.rig], range(4))[0]]
    assert _final([tried]).rig.info["law"] == winner
