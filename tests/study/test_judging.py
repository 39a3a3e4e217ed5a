"""The verdict and the challenge, for the rig of an unstable equation."""

import json
import shutil

import pytest
from processes import ROOT, spod
from toy import UNSTABLE_BURGERS

from spod_fenicsx import FullModel, Study, closed_loop, export, load_case, load_controller

pytestmark = pytest.mark.xdist_group("judging")

PLANT = UNSTABLE_BURGERS | {"evaluation.verdict": True, "evaluation.count": 1, "evaluation.long_count": 0}
ONLY_DELAY = {"mismatch.gain": 0, "mismatch.bias": 0, "mismatch.lag": 0, "mismatch.viscosity": 0}


@pytest.fixture(scope="module")
def judged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("judged")
    with Study("burgers", folder, overrides=PLANT | ONLY_DELAY | {"evaluation.robustness": True}) as study:
        study.report()
    return folder


def test_a_sound_rig_settles_and_its_file_exports_and_report_say_so(judged, tmp_path):
    info = load_controller(judged / "controllers/rig.npz").info
    runs, summary = info["assessment"]["runs"], info["assessment"]["summary"]
    assert info["verdict"] == "settles" and runs["rig"]["share"] > 0.99
    assert runs["constant"]["late_cost"] is None and runs["periodic"]["late_cost"] is None
    assert runs["lqg"]["share"] > 0.95 and runs["proportional"]["share"] > 0.9, "the rivals are no straw men"
    assert summary[:30] in export(judged, tmp_path, format="c", controller="rig").headers[0].read_text()
    page = (judged / "report.html").read_text()
    assert page.index("Verdict: settles") < page.index("on other plants") < page.index("Sensors and actuators")
    assert page.index("on other plants") < page.index("It stays stable with its gain times")
    assert page.index("Sensors and actuators") < page.index("Ranking on the test samples")


def test_fit_ends_with_the_verdict_and_repeats_no_run(judged, tmp_path):
    folder = shutil.copytree(judged, tmp_path / "run")
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*.npz")}
    assert json.loads(spod("fit", folder / "case.toml", "-o", folder, "--json").stdout)["verdict"] == "settles"
    assert before == {path: path.stat().st_mtime_ns for path in folder.rglob("*.npz")}


def test_a_rig_with_its_feedback_cut_fails(judged, tmp_path):
    folder = shutil.copytree(judged, tmp_path / "run")
    rig = load_controller(folder / "controllers/rig.npz")
    rig.estimator.plausible[:] = 1e9  # so it ignores every reading
    rig.save(folder / "controllers/rig.npz")
    with Study(folder / "case.toml", folder) as study:
        info = study.fit()["rig"].info
    assert info["verdict"] == "fails" and "sensors" in info["assessment"]["summary"]


def test_the_delay_margin_lies_between_a_delay_that_is_borne_and_one_that_is_not(judged):
    found = json.loads((judged / "results.json").read_text())["challenge"]
    assert list(found["plants"]) == ["design", "refined", "delay"]
    dt, margin = PLANT["time.end"] / PLANT["time.steps"], found["margins"]["delay"]

    def left(delay):
        with FullModel(load_case(judged / "case.toml", {"control.delay": round(delay / dt) * dt})) as full:
            series = closed_loop(full, judged / "controllers/rig.npz", mu=[0.3], duration=6 * PLANT["time.end"])
        return series.figures()["late_cost"] / series.running_cost[0]

    assert margin > 0 and left(0.7 * margin) < 0.1 < left(1.5 * margin)


def test_the_linear_delay_margin_is_near_that_of_nonlinear_runs(judged):
    results = json.loads((judged / "results.json").read_text())
    linear, borne = (results[name]["margins"]["delay"] for name in ("stability", "challenge"))
    assert results["stability"]["stable"] and borne / 2 < linear < 3 * borne


@pytest.mark.slow
def test_a_released_rig_is_challenged_as_it_is_stored(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format-2/run", tmp_path / "run")
    stored = (folder / "controllers/rig.npz").read_bytes()
    plants = json.loads(spod("challenge", folder, "--json", "--set=mismatch.gain=0.9", ranks=2).stdout)["plants"]
    assert {"refined", "gain-low", "gain-high", "bias", "delay", "lag", "viscosity-low"} <= set(plants)
    assert (
        plants["design"]["early_cost"] < plants["gain-low"]["early_cost"] < plants["design"]["uncontrolled_early_cost"]
    )
    assert plants["refined"]["late_cost"] < plants["refined"]["uncontrolled_late_cost"]
    assert (folder / "controllers/rig.npz").read_bytes() == stored
    assert load_case(folder / "case.toml").mismatch.gain == 0.2
    assert "spod fit" in spod("challenge", tmp_path / "nowhere", expect=2).stderr
