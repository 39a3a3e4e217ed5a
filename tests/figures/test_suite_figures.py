"""Plants of the suite whose answers are published."""

import pytest
from processes import ROOT

from spod_fenicsx import Study

pytestmark = pytest.mark.slow


@pytest.fixture
def assessment(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "suite")
    from plants import PLANTS

    def of(name):
        plant = PLANTS[name]
        with Study(plant.case, tmp_path, overrides={"feedback.controllers": "tt"}, equation=plant.equation) as study:
            return study.fit()["rig"].info["assessment"]

    return of


def test_a_rig_holds_the_chaotic_flame_at_an_equilibrium(assessment):
    found = assessment("flame")
    assert found["verdict"] == "settles" and found["runs"]["rig"]["share"] > 0.99


def test_under_noise_a_rig_is_within_five_per_cent_of_the_exact_optimum(assessment):
    assert assessment("noisy-waves")["runs"]["rig"]["late_cost"] == pytest.approx(44.67, rel=0.05)
