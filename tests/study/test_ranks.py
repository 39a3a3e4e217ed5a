import json

import numpy as np
import pytest
from processes import python, spod
from study_process import differences, fit
from toy import TINY_BURGERS, TINY_STEP, flags

from spod_fenicsx import Study, load_model


def assert_same_basis(first, second, tolerance):
    np.testing.assert_allclose(first.coordinates, second.coordinates, atol=1e-12)
    np.testing.assert_allclose(
        first.singular_values[: first.modes], second.singular_values[: first.modes], rtol=tolerance
    )
    assert np.linalg.svd(first.projector @ second.basis)[1].min() > 1 - tolerance**2


def test_two_fresh_studies_of_a_flow_on_one_and_two_ranks_give_the_same_rig_to_the_bit(tmp_path):
    few = {"feedback.controllers": ["mpc"], "sensors.count": 4, "mismatch.mesh": True, "budget.rounds": 2}
    for ranks in (1, 2):
        fit(tmp_path / str(ranks), {"case": "step", "overrides": TINY_STEP | few}, ranks=ranks)
    assert (tmp_path / "1/controllers/rig.npz").exists()
    assert not differences(tmp_path / "1", tmp_path / "2")


@pytest.mark.parametrize(("ranks", "count"), [(3, 4), (3, 2)])
@pytest.mark.slow
def test_the_number_of_ranks_does_not_matter(tmp_path, ranks, count):
    settings = TINY_BURGERS | {"sampling.count": count, "sampling.method": "sobol"}
    spod("reduce", "burgers", "-o", tmp_path / "many", *flags(settings), ranks=ranks)
    with Study("burgers", tmp_path / "one", overrides=settings) as study:
        study.reduce()
    assert not differences(tmp_path / "one", tmp_path / "many")


@pytest.mark.slow
def test_snapshots_too_large_for_one_rank_give_the_same_basis(tmp_path):
    settings = TINY_BURGERS | {"feedback.enrich": 1}
    script = f"""
import sys, spod_fenicsx as spod, spod_fenicsx.study.reduction as reduction
reduction._ONE_RANK_BYTES = 0
with spod.Study("burgers", sys.argv[1], overrides={settings!r}) as study:
    study.reduce()
"""
    python("-c", script, tmp_path / "many", ranks=2)
    with Study("burgers", tmp_path / "one", overrides=settings) as study:
        assert_same_basis(study.reduce(), load_model(tmp_path / "many/model.npz"), 1e-4)


@pytest.mark.slow
def test_two_groups_of_two_ranks_agree_with_one_rank(tmp_path):
    settings = TINY_STEP | {
        "time.steps": 3,
        "sampling.count": 2,
        "basis.size": 4,
        "solver.tolerance": 1e-10,
        "feedback.controllers": ["tracking"],
        "feedback.validation_count": 1,
        "evaluation.robustness": False,
    }
    spod("run", "step", "-o", tmp_path / "split", "--ranks-per-sample", 2, *flags(settings), ranks=4)
    with Study("step", tmp_path / "one", overrides=settings) as study:
        assert_same_basis(study.reduce(), load_model(tmp_path / "split/model.npz"), 1e-3)
        expected, names = study.evaluate()["controllers"], [path.name for path in study.snapshots()]
    assert sorted(path.name for path in tmp_path.glob("split/snapshots/train-*")) == names
    for name, entry in json.loads((tmp_path / "split/results.json").read_text())["controllers"].items():
        assert entry["costs"] == pytest.approx(expected[name]["costs"], rel=1e-5)
