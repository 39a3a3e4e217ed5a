import runpy
from dataclasses import replace

import control
import numpy as np
import pytest
from processes import ROOT

from spod_fenicsx import FullModel, InputError, NumericalError, export, load_case, load_controller, replay, state_space
from spod_fenicsx.feedback.estimation.predictive import Predictive
from spod_fenicsx.feedback.timing import Actuator
from spod_fenicsx.optimal import Bounds

RELEASED = ROOT / "tests/fixtures/format-2/run"


def closed_loop(rig, errors):
    """The real loop on its own model, with these errors (periods, sensors) of the readings."""
    estimator, loop, actuator = rig.estimator, rig.start(), Actuator(rig.timing, rig.bounds)
    x, change, u, rows = estimator.mean, np.zeros(3), np.zeros(1), []
    for error in errors:
        w = np.concatenate([[1.0], x, u])
        readings = estimator.sensing @ w @ w / 2 + error
        rows.append([*readings, *actuator.give(loop.step(readings))])
        for _ in range(rig.timing.hold):
            x, change, _ = estimator.ahead(x, change, u := actuator.act())
    return np.array(rows)


@pytest.mark.parametrize("kind", ["plain", "slow actuator", "predictive"])
def test_it_gives_the_commands_of_the_real_loop_for_small_errors(kind, tmp_path):
    rig = load_controller(RELEASED / "controllers/rig.npz")
    if kind == "slow actuator":
        rig.timing = replace(rig.timing, hold=2, delay=1, lag=0.7, gain=0.8)
    if kind == "predictive":
        rig.inner = Predictive(np.zeros((4, 1)), np.eye(4), np.eye(3), horizon=12, interval=1)
    rig.save(tmp_path / "rig.npz")
    module = runpy.run_path(export(tmp_path / "rig.npz", format="control").files[0])
    errors = np.vstack([np.zeros((300, 2)), 1e-6 * np.random.default_rng(0).standard_normal((30, 2))])
    rest, *rows = closed_loop(rig, errors)[299:]
    rows = np.array(rows) - rest
    if kind != "predictive":  # whose target here is not quite a steady state of the model
        assert np.append(module["readings_steady"], module["u_steady"]) == pytest.approx(rest, abs=1e-9)
    for system in (module["system"], state_space(rig)):
        assert system.dt == 0.5 * rig.timing.hold
        commands = control.forced_response(system, U=rows[:, :2].T).outputs[0]
        assert commands == pytest.approx(rows[:, 2], abs=0.01 * np.abs(rows[:, 2]).max())


def test_the_rigs_own_model_answers_a_step_as_the_full_model_does(tmp_path):
    module, rig = (
        runpy.run_path(export(RELEASED, tmp_path, format="control", controller="rig").files[0]),
        load_controller(RELEASED / "controllers/rig.npz"),
    )
    with FullModel(load_case(RELEASED / "case.toml")) as full:
        run = replay(full.at(), np.zeros(full.dofs), np.full((full.grid.steps, 1), 1e-4))
        plant = module["plant"].sample(full.grid.dt, "backward_diff")
    readings, expected = control.forced_response(plant, U=run.controls.T).outputs.T, run.states[1:, rig.sensors.entries]
    assert np.linalg.norm(readings - expected) < 0.1 * np.linalg.norm(expected)


def test_a_run_folder_gives_the_rig_on_request_and_the_model_otherwise(tmp_path):
    assert export(RELEASED, tmp_path, format="control", controller="rig").files[0].name == "rig_linearisation.py"
    assert export(RELEASED, tmp_path, format="control").files[0].name == "linearisation.py"


def test_what_has_no_linearisation_is_refused():
    rig = load_controller(RELEASED / "controllers/rig.npz")
    rig.bounds = Bounds(np.array([-1.0]), closed_loop(rig, np.zeros((300, 2)))[-1, 2:])
    with pytest.raises(NumericalError, match="at a bound"):
        state_space(rig)
    with pytest.raises(InputError, match="only a rig"):
        state_space(load_controller(RELEASED / "controllers/tt.npz"))
