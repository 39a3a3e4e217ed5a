"""Released controllers on meshes, time steps and hardware that they were not designed on."""

import csv
import json
import shutil

import numpy as np
import pytest
from processes import ROOT, spod

from spod_fenicsx import FullModel, InputError, closed_loop, load_case, load_controller, simulate
from spod_fenicsx.fem.points import state_weights
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.loop.series import Series, dominant_frequency

RUN = ROOT / "tests/fixtures/format-2/run"
CASE = load_case(RUN / "case.toml")
FINER = {"mesh.size": CASE.mesh.size / 2.3, "time.steps": 3 * CASE.time.steps}


def run(name, changes=(), **options):
    with FullModel(load_case(RUN / "case.toml", changes)) as full:
        return closed_loop(full, name and RUN / f"controllers/{name}.npz", **options)


def test_the_loop_is_the_simulation_under_the_same_feedback():
    with FullModel(load_case(RUN / "case.toml", {"time.scheme": "bdf2"})) as full:
        rig, mu = load_controller(RUN / "controllers/rig.npz"), np.zeros(CASE.parameters.count)
        series, path = closed_loop(full, rig), simulate(full.at(), full.initial_state(), Feedback(full, rig, mu))
    np.testing.assert_allclose(series.running_cost, path.running_cost, rtol=1e-9)
    np.testing.assert_allclose(series.controls, path.controls, rtol=1e-9)


@pytest.mark.parametrize("changes", [FINER, {"mesh.refine": 1}])
@pytest.mark.parametrize("name", ["rig", "tt", "replay"])
def test_a_controller_keeps_its_gain_on_another_plant(name, changes):
    own, other = (1 - run(name, plant).cost / run(None, plant).cost for plant in ({}, changes))
    assert own > 0.3
    assert other == pytest.approx(own, rel=0.15)


def test_a_rig_keeps_its_own_period():
    u = run("rig", FINER).controls.reshape(-1, 3)
    assert np.ptp(u, axis=1).max() == 0 < np.abs(np.diff(u[:, 0])).min()
    with pytest.raises(InputError, match="multiple of"):
        run("rig", {"time.steps": CASE.time.steps + 1})


def test_a_sensor_outside_the_other_mesh_is_named(tmp_path):
    (tmp_path / "far.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {5, 0, 0, 1, 1}; Physical Curve("left") = {4}; '
        "Physical Surface(1) = {1};"
    )
    with pytest.raises(InputError, match="outside the mesh"):
        run("rig", {"mesh.file": str(tmp_path / "far.geo")})


def test_a_released_law_without_its_folder_says_what_it_lacks(tmp_path):
    lone = shutil.copy(RUN / "controllers/tt.npz", tmp_path)
    with FullModel(load_case(RUN / "case.toml", FINER)) as full, pytest.raises(InputError, match="run folder"):
        closed_loop(full, lone)


def test_readings_carry_their_own_noise_bias_and_drift():
    count = load_controller(RUN / "controllers/rig.npz").sensors.count
    held = {"control.lower": 0, "control.upper": 1e-300, "sensors.deviation": 1e-300}
    true, options = run("rig", held, duration=100 * CASE.time.end), {"duration": 100 * CASE.time.end}
    bias = np.linspace(0.01, 0.02, count)
    off = run("rig", held | {"sensors.bias": bias.tolist(), "sensors.drift": 1e-4}, **options)
    np.testing.assert_allclose(off.readings - true.readings, bias + 1e-4 * (true.t - true.dt)[:, None], atol=1e-10)
    noisy = run("rig", held | {"sensors.deviation": bias.tolist()}, **options)
    np.testing.assert_allclose((noisy.readings - true.readings).std(axis=0), bias, rtol=0.1)


def test_simulate_writes_the_series_that_its_figures_come_from(tmp_path):
    table, picture = tmp_path / "run.csv", tmp_path / "run.png"
    output = """--set=outputs=[{name="probe", value={point=[0.5, 0.5]}}]"""
    arguments = "simulate", RUN / "case.toml", output, "--series", table, "--json"
    answer = json.loads(spod(*arguments, "--controller", RUN / "controllers/rig.npz", "--plot", picture).stdout)
    header, *rows = csv.reader(table.read_text().splitlines())
    values = np.array(rows, dtype=float)
    assert header[:5] == ["t", "running_cost", "u_1", "probe", "reading_1"] and header[-1] == "trusted"
    assert values[-1, 0] == pytest.approx(CASE.time.end) and len(rows) == CASE.time.steps
    assert values[:, 1].sum() * values[0, 0] == pytest.approx(answer["cost"])
    assert values[-(len(rows) // 5) :, 3].mean() == pytest.approx(answer["outputs"]["probe"])
    assert answer["trusted"] == values[:, -1].all() and picture.stat().st_size > 10_000
    table.write_text("my own notes")
    assert "did not write" in spod(*arguments, expect=2).stderr


def test_a_name_cannot_break_the_table_or_run_in_a_spreadsheet(tmp_path):
    one = np.ones(1)
    Series(1.0, one, one[None], {"=a,b": one}, np.zeros((1, 0)), one, one).save(tmp_path / "run.csv")
    assert next(csv.reader((tmp_path / "run.csv").read_text().splitlines()))[3:] == ["'=a,b", "trusted"]


@pytest.mark.parametrize("periods", [1.3, 2.5, 17.2])
def test_the_dominant_frequency_of_a_short_window(periods):
    t = np.linspace(0, periods / 3, 200, endpoint=False)
    wave = 5 + np.sin(2 * np.pi * 3 * t + 1)
    assert dominant_frequency(wave, t[1]) == pytest.approx(3, rel=1e-4)
    assert dominant_frequency(0 * wave + 5, t[1]) == dominant_frequency(t, t[1]) == 0


def test_the_power_of_a_sliding_wall_is_what_the_flow_dissipates():
    """Couette flow: the wall's work is viscosity U^2 length / height."""
    case = {
        "equation": "navier-stokes",
        "viscosity": 0.5,
        "mesh": {"file": "builtin:square.geo", "size": 0.5},
        "time": {"end": 10, "steps": 20},
        "boundary": [
            {"group": "bottom", "velocity": ["0", "0"]},
            {"group": "top", "control_modes": [["1", "0"]]},
            {"group": "left", "periodic": "right"},
        ],
        "control": {"lower": 2},
    }
    with FullModel(load_case(case)) as full:
        series = closed_loop(full)
    assert isinstance(series, Series) and not series.trusted.any()
    assert series.figures()["power"] == pytest.approx(0.5 * 2**2, rel=1e-6)


@pytest.mark.parametrize("refine", [0, 1])
def test_points_are_interpolated_exactly_on_a_refined_curved_mesh(refine):
    with FullModel(load_case("cylinder", {"mesh.size": 0.2, "mesh.order": 2, "mesh.refine": refine})) as full:
        points = np.random.default_rng(0).uniform([0, 0], [2.2, 0.41], (2000, 2))
        depth = 0.05 - np.linalg.norm(points - 0.2, axis=1)
        components = np.arange(len(points)) % 2
        weights, outside = state_weights(full.layout, points, components)
        field = full.coordinates[np.arange(full.dofs), full.layout.components]
        area = full.mass.sum() / 2
    assert not outside[depth < -1e-3].any() and outside[depth > 1e-3].all()
    np.testing.assert_allclose((weights @ field)[depth < 0], points[np.arange(2000), components][depth < 0], atol=1e-9)
    assert area == pytest.approx(2.2 * 0.41 - np.pi * 0.05**2, rel=1e-4)
