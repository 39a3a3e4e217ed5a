"""Files that a release wrote open in all later ones. The fixtures are never regenerated."""

import json
import shutil

import numpy as np
import pytest
from processes import ROOT
from scipy.io import loadmat
from toy import QUICK_RIG

from spod_fenicsx import InputError, Study, export, load_case, load_controller, load_model, simulate
from spod_fenicsx.report.page import write_report
from spod_fenicsx.report.table import results_table
from spod_fenicsx.storage import FORMAT_VERSION

FIXTURES = ROOT / "tests/fixtures"
FORMATS = sorted(FIXTURES.glob("format-*"))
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
    since_2 = set() if stored.name == "format-1" else {"receding", "rig"}
    assert laws == {"tensor-train", "riccati", "planner", "observer", "open-loop"} | since_2


def test_models_give_the_costs_that_they_gave(stored):
    for name, cost in expected(stored)["costs"].items():
        model = load_model(stored / name)
        assert simulate(model.at(), np.full(model.modes, 0.05)).cost == pytest.approx(cost, rel=1e-9)


def test_exported_operators_are_those_of_their_model(stored):
    drift = load_model(stored / "run/model.npz").operators()["A"]
    for operators in (np.load(stored / "operators.npz"), loadmat(stored / "operators.mat")):
        np.testing.assert_allclose(operators["A"], drift)


def test_a_run_folder_is_taken_up_with_its_optima_and_gives_the_costs_that_it_gave(stored, tmp_path, caplog):
    caplog.set_level("INFO", "spod_fenicsx")
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    optima = {path: path.read_bytes() for pattern in ("*/train-*", "*/test-*") for path in folder.glob(pattern)}
    before = json.loads((folder / "results.json").read_text())["controllers"]
    assert export(folder, tmp_path / "export").files
    with Study(folder / "case.toml", folder, overrides=QUICK_RIG) as study:
        after = study.evaluate()["controllers"]
        renewed = [path.name[:10] for path in study.snapshots() if path not in optima]
    assert all(f"{name} starts from its optimum" in caplog.text for name in renewed)
    assert {path: path.read_bytes() for path in optima} == optima
    assert before.keys() <= after.keys()
    # An enriched basis holds closed loops of today's controllers, so it is not the one that was stored.
    on_the_basis = dict.fromkeys(("lqr", "sdre", "mpc"), 1e-3 if study.case.feedback.enrich else 1e-5)
    for name, within in (dict.fromkeys(("uncontrolled", "optimal", "replay"), 1e-5) | on_the_basis).items():
        assert after[name]["costs"] == pytest.approx(before[name]["costs"], rel=within)


def test_its_optima_do_not_serve_another_problem(stored, tmp_path, caplog):
    caplog.set_level("INFO", "spod_fenicsx")
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    with Study(folder / "case.toml", folder, overrides={"viscosity": 0.08}) as study:
        assert not any((stored / "run/snapshots" / path.name).exists() for path in study.snapshots())
    assert "starts from its optimum" not in caplog.text


def test_its_results_can_still_be_shown(stored, tmp_path):
    results = json.loads((stored / "run/results.json").read_text())
    write_report(results, stored / "run/evaluation/pictures.npz", tmp_path / "report.html")
    cost = f"{results['controllers']['lqr']['mean_cost']:.6g}"
    assert cost in (tmp_path / "report.html").read_text()
    assert cost in results_table(results)


def test_the_same_files_from_a_newer_release_are_refused(stored, tmp_path):
    for name, load in (("model.npz", load_model), ("controllers/tt.npz", load_controller)):
        np.savez(tmp_path / "newer.npz", **{**np.load(stored / "run" / name), "format_version": FORMAT_VERSION + 1})
        with pytest.raises(InputError, match="Upgrade"):
            load(tmp_path / "newer.npz")
    with pytest.raises(InputError, match="pgrade"):
        load_case(stored / "run/case.toml", {"format_version": FORMAT_VERSION + 1})
