"""The table and the page, for a real small run and for that run gone wrong."""

import copy
import json
import re

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from processes import python, spod

from spod_fenicsx.report import charts, summary
from spod_fenicsx.report.field_pictures import field_pictures
from spod_fenicsx.report.page import write_report
from spod_fenicsx.report.table import results_table

pytestmark = pytest.mark.xdist_group("report")

SMALL = (
    "time.end=5 time.steps=10 sampling.count=3 basis.size=4 evaluation.count=2 feedback.controllers=lqr "
    "feedback.validation_count=1 output.fields=xdmf budget.rounds=1 mismatch.mesh=false mesh.size=0.2 "
    "viscosity=0.05 evaluation.verdict=false"
)
DIVERGED = dict.fromkeys(("mean_cost", "share", "excess", "final_state_cost")) | {
    "costs": [None, None],
    "running_cost": [],
    "controls": [],
    "flags": ["diverged on 2 of 2 test samples"],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    spod("run", "burgers", "-o", folder, *(f"--set={setting}" for setting in SMALL.split()), ranks=2)
    return folder


@pytest.fixture
def results(folder):
    return json.loads((folder / "results.json").read_text())


def test_the_page_is_whole_and_self_contained(folder, results):
    page = (folder / "report.html").read_text()
    sources = re.findall(r'(?:src|href)="(.{22})', page)
    assert sources == ["data:image/png;base64,"] * 7
    for entry in results["controllers"].values():
        assert f"{entry['mean_cost']:.6g}" in page


def test_pictures_and_series_are_of_the_first_test_sample(folder, results):
    with np.load(folder / "evaluation" / "pictures.npz") as arrays:
        points, triangles = arrays["points"], arrays["triangles"]
        areas = np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]]) / 2
        for name in ("uncontrolled", "best", "optimal"):
            corners, entry = arrays[f"{name}.state"][triangles], results["controllers"][name]
            energy = areas @ (corners.sum(axis=1) ** 2 + (corners**2).sum(axis=1)) / 12
            assert energy + entry["controls"][-1][0] ** 2 == pytest.approx(entry["running_cost"][-1])
    for name in ("uncontrolled", "best"):
        assert (folder / "fields" / f"{name}.xdmf").read_text().count("<Time ") == 11


def test_the_ranking_is_by_cost_with_diverged_runs_last(results):
    entries = results["controllers"]
    del entries["rig"]
    entries["replay"] |= DIVERGED
    entries["lqr"]["mean_cost"], entries["constant"]["mean_cost"], entries["uncontrolled"]["mean_cost"] = (
        2,
        1,
        3,
    )
    assert [(row["name"], row["rank"]) for row in summary.ranking(results)] == [
        ("optimal", None),
        ("constant", 1),
        ("lqr", 2),
        ("uncontrolled", 3),
        ("replay", None),
    ]


def test_a_winner_that_loses_to_a_baseline_is_not_called_good(results):
    entries = results["controllers"]
    entries["constant"]["mean_cost"] = entries["replay"]["mean_cost"] = 2 * entries["best"]["mean_cost"]
    assert summary.verdict(results)[0] == "good"
    entries["replay"]["mean_cost"] /= 4
    assert summary.verdict(results)[0] == "doubtful"


def test_the_verdict_names_the_controller_that_an_open_loop_matches(results):
    entries = results["controllers"]
    cost = entries["best"]["mean_cost"]
    entries["replay"]["mean_cost"], entries["rig"]["mean_cost"] = 2 * cost, 3 * cost
    assert "as well as rig.npz" in summary.verdict(results)[1][-1]
    del entries["rig"]
    entries["replay"]["mean_cost"] = cost
    assert "as well as best.npz" in summary.verdict(results)[1][-1]


def test_failures_are_spelled_out_and_escaped(folder, results, tmp_path):
    for entry in results["controllers"].values():
        entry |= DIVERGED
    results["failed"] = {"tt": "<script>alert(1)</script> " + "because " * 30}
    results["problem"]["case"] += '"<script>"'
    results["validation"]["lqr"] = [None]
    results["basis"]["unseen_error"] = []
    results["basis"]["risk"] |= {"expected_risk": None, "expected_risk_interval": None, "enough_modes": None}
    results["basis"]["risk"]["curve_held_out_risk"] = []
    for trouble in results["robustness"].values():
        trouble["costs"] = {name: [] for name in trouble["costs"]}
    write_report(results, folder / "evaluation" / "pictures.npz", tmp_path / "report.html")
    page, table = (tmp_path / "report.html").read_text(), results_table(results)
    assert summary.verdict(results)[0] == "failed"
    assert "<script>" not in page
    assert max(map(len, table.splitlines())) <= 100
    for text in (page, table):
        assert DIVERGED["flags"][0] in text
        assert "alert(1)" in text


def test_a_huge_run_does_not_spoil_the_axes(results):
    sound = results["controllers"]["lqr"]
    huge = {"running_cost": np.logspace(-3, 30, 10).tolist(), "controls": [[1e9]] * 10, "flags": ["lost"]}
    results["controllers"]["tt"] = copy.deepcopy(sound) | huge
    cost, control = charts.histories(results).axes
    assert max(sound["running_cost"]) < cost.get_ylim()[1] < 1
    assert np.abs(control.get_ylim()).max() < 1


def test_streamlines_stay_out_of_a_hole():
    angles, radii = np.meshgrid(np.arange(40) * np.pi / 20, [1.0, 2.0])
    points = np.column_stack([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    here, ahead = np.arange(40), np.roll(np.arange(40), -1)
    triangles = np.hstack([[here, here + 40, ahead + 40], [here, ahead + 40, ahead]]).T
    arrays = {"points": points, "triangles": triangles, "names": np.array(["initial", "best"])}
    (figure,) = field_pictures(arrays | {"initial.velocity": np.tile([1.0, 0.0], (80, 1))}, "lqr").values()
    _, lines = (drawn for drawn in figure.axes[1].collections if isinstance(drawn, LineCollection))
    assert np.hypot(*np.concatenate(lines.get_segments()).T).min() > 0.95


def test_the_table_does_not_load_matplotlib():
    python("-c", "import sys, spod_fenicsx.report.table; sys.exit('matplotlib' in sys.modules)")
