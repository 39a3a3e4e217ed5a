import numpy as np
import pytest
from toy import COS

pytestmark = pytest.mark.slow
STABLE = {"feedback.controllers": "sdre,mpc,tt", "evaluation.robustness": False}
UNSTABLE = {
    "feedback.controllers": "mpc,tt",
    "sensors.count": 5,
    "evaluation.count": 100,
    "evaluation.robustness": False,
}


@pytest.mark.parametrize(("start", "optimal"), [("0.05", 0.009287943), (COS, 0.043929815)])
@pytest.mark.xdist_group("stable")
def test_the_stable_train_is_close_to_the_optimum_or_says_that_it_is_out_of_range(study, simulated, start, optimal):
    run = simulated(study("burgers", "", STABLE)[0], "tt", f"--set=initial.mean={start}")
    assert run["cost"] <= 1.015 * optimal or (start == COS and not run["trusted"])


@pytest.mark.parametrize("start", ["-0.1", "0.3*sin(2*pi*x)"])
@pytest.mark.parametrize("name", ["best", "tt", "rig"])
@pytest.mark.xdist_group("stable")
def test_out_of_range_a_loop_beats_no_control_or_loses_trust(study, simulated, name, start):
    folder, option = study("burgers", "", STABLE)[0], f"--set=initial.mean={start}"
    run = simulated(folder, name, option)
    assert run["cost"] < simulated(folder, None, option)["cost"] or not run["trusted"]


@pytest.mark.parametrize(("start", "optimal"), [("0.05", 0.0564042), (COS, 0.0824690)])
@pytest.mark.xdist_group("unstable")
def test_the_best_unstable_feedback_is_close_to_the_optimum(study, simulated, start, optimal):
    folder = study("burgers-unstable", "", UNSTABLE)[0]
    assert simulated(folder, "best", f"--set=initial.mean={start}")["cost"] <= 1.03 * optimal


@pytest.mark.parametrize(
    ("start", "paper"),
    [
        ("0.05", 0.0808),
        pytest.param(COS, 0.0878, marks=pytest.mark.xfail(strict=True, reason="docs/controllers.md has the figure")),
    ],
)
@pytest.mark.xdist_group("unstable")
def test_the_unstable_train_beats_the_paper(study, simulated, start, paper):
    assert simulated(study("burgers-unstable", "", UNSTABLE)[0], "tt", f"--set=initial.mean={start}")["cost"] < paper


@pytest.mark.xdist_group("unstable")
def test_unstable_feedback_holds_a_hundred_samples_and_keeps_trust(study):
    _, controllers = study("burgers-unstable", "", UNSTABLE)
    for name in ("rig", "tt", "best"):
        assert controllers[name]["flags"] == []
        assert all(controllers[name]["trusted"])
    for name in ("tt", "best"):
        assert np.max(np.divide(controllers[name]["costs"], controllers["optimal"]["costs"])) < 1.03


@pytest.mark.xdist_group("unstable")
def test_five_noisy_sensors_cost_at_most_ten_percent(study):
    assert study("burgers-unstable", "", UNSTABLE)[1]["rig"]["excess"] <= 0.1
