import json

import numpy as np
import pytest
from processes import ROOT, python, spod
from toy import MU_STAR

from spod_fenicsx import FullModel, load_case, load_model, optimize, replay

pytestmark = pytest.mark.slow
NONE, OPTIMAL = 448.3754, 377.7351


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
    model = load_model(study("step")[0] / "model.npz")
    mu = np.array(MU_STAR.split(","), float)
    with FullModel(load_case("step")) as full:
        y0 = full.initial_state(mu)
        plan = optimize(model.at(mu), model.measure(y0, mu)).trajectory
        share = (NONE - replay(full.at(mu), y0, plan.controls).cost) / (NONE - OPTIMAL)
        divergence = full.assembler.matrix(full.assembler.jacobian_form)[full.dofs :, : full.dofs] @ model.basis
    print(f"share {share:.4f}, divergence {np.abs(divergence).max():.1e}")
    assert model.modes == 70
    assert share >= 0.97
    assert np.abs(divergence).max() < 1e-9


def test_feedback_wins_most_of_the_gain_on_the_step(study):
    _, controllers = study("step")
    assert controllers["best"]["share"] >= 0.97
    assert controllers["tt"]["share"] >= max(0.93, controllers["constant"]["share"])


def test_on_inflows_twice_as_wide_the_best_beats_the_open_loops_and_the_train_stays_finite(study):
    wide = {"evaluation.spread": 2, "evaluation.robustness": False, "feedback.controllers": "mpc,tt"}
    _, controllers = study("step", "wide", wide)
    assert controllers["best"]["share"] > max(0, *(controllers[other]["share"] for other in ("constant", "replay")))
    assert None not in controllers["tt"]["costs"]
    assert bool(controllers["tt"]["flags"]) == (controllers["tt"]["share"] < 0)


def test_ten_noisy_sensors_win_ninety_percent_on_the_step(study):
    assert study("step", "sensors", {"sensors.count": 10})[1]["sensors"]["share"] >= 0.9


def test_feedback_cuts_the_fluctuation_energy_of_the_wake_tenfold(study):
    _, controllers = study("cylinder")
    assert controllers["best"]["final_state_cost"] <= controllers["uncontrolled"]["final_state_cost"] / 10


def test_the_coarse_demo_of_the_step(tmp_path):
    python(ROOT / "demos/step.py", "--coarse", tmp_path, ranks=2)
    controllers = json.loads((tmp_path / "results.json").read_text())["controllers"]
    assert controllers["tt"]["share"] > controllers["constant"]["share"] > 0
