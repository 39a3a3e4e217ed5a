"""A change of the case costs only the work that it outdates."""

import shutil

import numpy as np
import pytest
from study_process import stamps
from toy import TINY_BURGERS

from spod_fenicsx import Study
from spod_fenicsx.study.enrichment import Round

pytestmark = pytest.mark.xdist_group("reuse")


def probes(weighed, read):
    return [{"name": "weighed", "value": {"point": weighed}}, {"name": "read", "value": {"point": read}}]


BASE = TINY_BURGERS | {
    "outputs": probes([0.2, 0.4], [0.6, 0.6]),
    "cost.squares": {"weighed": 0.1},
    "sampling.count": 2,
    "feedback.enrich": 1,
}


def reduced(folder, change):
    with Study("burgers", folder, overrides=BASE | change) as study:
        return study.reduce(), [np.load(path) for path in study.snapshots()]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    reduced(folder := tmp_path_factory.mktemp("reuse"), {})
    return folder


@pytest.fixture
def used(original, tmp_path):
    return shutil.copytree(original, tmp_path / "used")


@pytest.mark.parametrize(
    "change",
    [
        {"outputs": probes([0.2, 0.4], [0.8, 0.2])},
        {"outputs": probes([0.2, 0.4], [0, 0])[:1]},
        {"sensors.count": 2, "sensors.noise": 0.1, "mismatch.gain": 0.3},
    ],
    ids=["moved", "removed", "sensors"],
)
def test_what_only_reads_the_plant_keeps_every_run(used, tmp_path, change):
    before = stamps(used / "snapshots")
    model, _ = reduced(used, change)
    assert stamps(used / "snapshots") == before
    fresh, _ = reduced(tmp_path / "fresh", change)
    np.testing.assert_allclose(model.outputs.forms, fresh.outputs.forms, atol=1e-5)
    assert model.outputs.names == fresh.outputs.names


def test_an_output_that_the_cost_weighs_renews_the_optima(used):
    _, before = reduced(used, {})
    _, after = reduced(used, {"outputs": probes([0.8, 0.8], [0.6, 0.6])})
    assert abs(after[0]["cost"] / before[0]["cost"] - 1) > 1e-3


def test_a_new_weight_starts_from_the_stored_optima_and_ends_at_its_own(used, tmp_path, caplog):
    def optima(folder):
        with Study("burgers", folder, overrides=BASE | {"cost.squares": {"weighed": 0.13}}) as study:
            return [float(np.load(path)["cost"]) for path in study.snapshots()], study.full_model.newton.factors.solves

    with caplog.at_level("INFO", "spod_fenicsx"):
        (warm, warm_solves), (cold, cold_solves) = optima(used), optima(tmp_path / "fresh")
    assert caplog.text.count("starts from its optimum") == 2
    assert warm == pytest.approx(cold, rel=1e-8)
    assert warm_solves < cold_solves


@pytest.mark.parametrize(("change", "enough"), [({}, True), ({"budget.samples": 3, "basis.size": 1}, False)])
def test_the_verdicts_on_samples_and_modes_are_the_studys_own(used, change, enough):
    about = reduced(used, change)[0].provenance
    assert ("stopped adding" in about["growth"]) is about["risk"]["enough_samples"] is enough
    assert about["risk"]["enough_modes"] is enough


@pytest.mark.parametrize("excess", [-1e-4, 0.0, 1e-5])
@pytest.mark.parametrize("accuracy", [0.01, None])
def test_plans_that_match_their_optima_lose_nothing(excess, accuracy):
    assert str(Round([], [], [True], excess, accuracy)).endswith("plans were as good as their optima")


@pytest.mark.parametrize(
    ("settled", "excess", "hopeless"),
    [([False, False], 0.7, True), ([False, True], 0.7, False), ([False, False], 0.1, False), ([False], None, False)],
)
def test_enrichment_is_hopeless_only_if_no_long_run_settles_and_plans_lose_most_of_the_gain(settled, excess, hopeless):
    assert Round([], [], settled, excess, 0.01).is_hopeless == hopeless
