import json

import numpy as np
import pytest
from processes import spod
from toy import MU_STAR

from spod_fenicsx import FullModel, draw_parameters, load_case, load_model, optimize, replay

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("step")]
NONE, OPTIMAL = 448.3754, 377.7351
STEP = {"feedback.controllers": "mpc,tt", "evaluation.robustness": False}


@pytest.mark.parametrize(
    ("arguments", "reference", "tolerance"),
    [
        (["simulate", "step"], 439.8599, 1e-6),
        (["simulate", "step", f"--mu={MU_STAR}"], NONE, 1e-6),
        (["optimize", "step", f"--mu={MU_STAR}"], OPTIMAL, 1e-5),
    ],
)
def test_reference_costs_of_the_step(arguments, reference, tolerance):
    cost = json.loads(spod(*arguments, "--json").stdout)["cost"]
    print(cost)
    assert cost == pytest.approx(reference, rel=tolerance)


def test_the_basis_is_divergence_free_and_its_optimum_wins_97_percent(study):
    model = load_model(study("step", "", STEP)[0] / "model.npz")
    mu = np.array(MU_STAR.split(","), float)
    with FullModel(load_case("step")) as full:
        y0 = full.initial_state(mu)
        plan = optimize(model.at(mu), model.measure(y0, mu)).trajectory
        share = (NONE - replay(full.at(mu), y0, plan.controls).cost) / (NONE - OPTIMAL)
        divergence = full.assembler.matrix(full.assembler.jacobian_form)[full.dofs :, : full.dofs] @ model.basis
    print(f"share {share:.4f}, divergence {np.abs(divergence).max():.1e}")
    assert share >= 0.97
    assert np.abs(divergence).max() < 1e-9


def test_the_best_wins_97_percent_of_the_gain_on_the_step(study):
    assert study("step", "", STEP)[1]["best"]["share"] >= 0.97


@pytest.mark.parametrize("name", ["tt", "rig"])
def test_a_law_without_a_clock_beats_the_best_constant_and_holds(study, name):
    _, controllers = study("step", "", STEP)
    assert controllers[name]["share"] > controllers["constant"]["share"]
    assert controllers[name]["flags"] == []


@pytest.mark.xfail(strict=True, reason="docs/controllers.md has the true figures")
@pytest.mark.parametrize("name", ["tt", "rig"])
def test_a_law_without_a_clock_wins_95_percent_and_keeps_85_of_the_late_gain(study, name):
    _, controllers = study("step", "", STEP)
    none, planned, late = (controllers[key]["late_cost"] for key in ("uncontrolled", "mpc", name))
    assert controllers[name]["share"] >= 0.95
    assert none - late >= 0.85 * (none - planned)


@pytest.mark.parametrize("name", ["best", "tt", "rig"])
def test_on_an_inflow_twice_as_wide_a_loop_beats_no_control_or_loses_trust(study, simulated, name):
    folder = study("step", "", STEP)[0]
    for index in range(2):
        mu = "--mu=" + ",".join(map(str, 2 * draw_parameters(load_case("step"), "test", index)))
        run = simulated(folder, name, mu)
        assert run["cost"] < simulated(folder, None, mu)["cost"] or not run["trusted"]
