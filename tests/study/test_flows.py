"""Coarse, short versions of the benchmark flows, from the case to closed loops on an unseen sample."""

import pytest

from spod_fenicsx import Study

SMALL = {
    "budget.rounds": 1,
    "sampling.count": 2,
    "sampling.accuracy": 0.03,
    "basis.size": 40,
    "feedback.controllers": ["mpc"],
    "feedback.enrich": 1,
    "feedback.validation_count": 1,
    "sensors.count": 0,
    "sensors.outputs": [],
    "evaluation.count": 1,
    "evaluation.accuracy": 0.03,
    "evaluation.long_count": 0,
    "evaluation.robustness": False,
}
COARSE = {
    "jet-cylinder": {"mesh.size": 0.2, "time.end": 0.75, "time.steps": 30, "initial.develop": 0.5},
    "pinball": {"mesh.size": 4.5, "time.end": 20, "time.steps": 25, "initial.develop": 8},
    "convection": {"mesh.size": 0.6, "time.end": 12, "time.steps": 16, "initial.develop": 24},
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "jet-cylinder")) for name in COARSE]
)
def test_the_reduced_optimum_beats_the_best_constant_control(name, tmp_path):
    with Study(name, tmp_path, overrides=SMALL | COARSE[name]) as study:
        found = study.evaluate()["controllers"]
        assert set(found["best"]["outputs"]) == set(study.full_model.output_names)
    assert found["best"]["share"] > max(0, found["constant"]["share"])
