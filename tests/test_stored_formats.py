"""Files that a release wrote open in all later ones. The fixtures are never regenerated."""

import json
import shutil

import numpy as np
import pytest
from processes import ROOT
from scipy.io import loadmat

from spod_fenicsx import InputError, Study, load_case, load_controller, load_model, simulate
from spod_fenicsx.storage import FORMAT_VERSION

FIXTURES = ROOT / "tests/fixtures"
FORMATS = [FIXTURES / f"format-{version}" for version in range(1, FORMAT_VERSION + 1)]
pytestmark = pytest.mark.parametrize("stored", FORMATS, ids=lambda path: path.name)


def expected(stored):
    """What the release that wrote the files computed from them."""
    return json.loads((stored / "expected.json").read_text())


def test_controllers_give_the_controls_that_they_gave(stored):
    answers, laws = expected(stored), set()
    for name, controls in answers["controls"].items():
        controller = load_controller(stored / name)
        laws.add(controller.law)
        state = np.cos(np.arange(controller.measurement.projector.shape[1])) / 20
        mu = np.full(controller.measurement.parameters, 0.3)
        np.testing.assert_allclose([controller(state, t, mu) for t in (0.0, 0.5)], controls, rtol=1e-6)
    assert laws == {"tensor-train", "riccati", "planner", "observer", "open-loop"}


def test_models_give_the_costs_that_they_gave(stored):
    for name, cost in expected(stored)["costs"].items():
        model = load_model(stored / name)
        assert simulate(model.at(), np.full(model.modes, 0.05)).cost == pytest.approx(cost, rel=1e-9)


def test_exported_operators_are_those_of_their_model(stored):
    drift = load_model(stored / "run/model.npz").operators()["A"]
    for operators in (np.load(stored / "operators.npz"), loadmat(stored / "operators.mat")):
        np.testing.assert_allclose(operators["A"], drift)


def test_a_run_folder_resumes_without_computing_anything(stored, tmp_path):
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    results = {path: path.read_bytes() for path in folder.rglob("*") if path.suffix in (".npz", ".json")}
    with Study(folder / "case.toml", folder) as study:
        assert study.evaluate() == json.loads(results[folder / "results.json"])
        assert study.report().stat().st_size > 10_000
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.suffix in (".npz", ".json")} == results


def test_its_optima_and_closed_loops_serve_a_new_evaluation(stored, tmp_path):
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    before = json.loads((folder / "results.json").read_text())["controllers"]
    (folder / "results.json").unlink()
    with Study(folder / "case.toml", folder) as study:
        after = study.evaluate()["controllers"]
    assert {name: after[name]["costs"] for name in after} == {name: before[name]["costs"] for name in before}


def test_the_same_files_from_a_newer_release_are_refused(stored, tmp_path):
    for name, load in (("model.npz", load_model), ("controllers/tt.npz", load_controller)):
        np.savez(tmp_path / "newer.npz", **{**np.load(stored / "run" / name), "format_version": FORMAT_VERSION + 1})
        with pytest.raises(InputError, match="Upgrade"):
            load(tmp_path / "newer.npz")
    with pytest.raises(InputError, match="pgrade"):
        load_case(stored / "run/case.toml", {"format_version": FORMAT_VERSION + 1})
