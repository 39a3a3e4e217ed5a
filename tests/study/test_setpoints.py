"""A rig that holds an output of an unstable equation at a set-point, against a random force."""

import ctypes
import json
from dataclasses import replace

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from processes import execute, spod
from toy import UNSTABLE_BURGERS

from spod_fenicsx import FullModel, InputError, Study, closed_loop, export, load_case, load_controller, simulate
from spod_fenicsx.loop.feedback import Feedback
from spod_fenicsx.loop.long_run import Start, setpoint_errors

pytestmark = pytest.mark.xdist_group("setpoints")

PLANT = UNSTABLE_BURGERS | {
    "outputs": [{"name": "corner", "value": {"point": [0.9, 0.9]}}],
    "sensors.outputs": ["corner"],
    "sensors.count": 1,
    "setpoint.corner": [-0.03, 0.03],
    "disturbance": [{"force": "x", "deviation": 2e-4, "correlation_time": 1}],
}
ANOTHER_PLANT = {"mesh.refine": 1, "control.gain": 0.8, "viscosity": 0.17, "growth": 0.33}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with Study("burgers", path := tmp_path_factory.mktemp("setpoints"), overrides=PLANT) as study:
        study.fit()
    return path


def test_steps_are_followed_to_two_per_cent_on_a_plant_that_differs(folder):
    with FullModel(load_case(folder / "case.toml", ANOTHER_PLANT)) as plant:
        wanted = {"corner": "where(t < 60, 0.03, -0.02)"}
        series = closed_loop(plant, folder / "controllers/rig.npz", mu=[0.6], duration=120, setpoint=wanted)
    corner = (
        series.outputs["corner"].reshape(2, -1)[:, -80:].mean(axis=1)
    )  # after four of the integrator's time constants
    assert corner == pytest.approx([0.03, -0.02], rel=0.02) and series.trusted.all()


def test_the_verdict_measures_the_same(folder):
    rig = load_controller(folder / "controllers/rig.npz")
    with FullModel(load_case(folder / "case.toml", ANOTHER_PLANT)) as plant:
        start = Start.of(plant, np.zeros(1), plant.initial_state(), np.zeros(1), 1.0)
        held = setpoint_errors(plant, rig, start)["corner"]
        rig.setpoints = replace(rig.setpoints, rate=1e-9)
        assert held < min(0.02, setpoint_errors(plant, rig, start)["corner"] / 2), "the integrator does its part"


def test_the_command_takes_a_set_point_and_names_a_wrong_one(folder):
    arguments = "simulate", folder / "case.toml", "--controller", folder / "controllers/rig.npz", "--duration", 60
    found = json.loads(spod(*arguments, "--setpoint", "corner=0.02", "--json").stdout)
    assert found["outputs"]["corner"] == pytest.approx(0.02, rel=0.05)
    loop = load_controller(folder / "controllers/rig.npz").start()
    for wrong, words in (({"lift": 0}, "designed for corner"), ({"corner": 1}, "outside its range")):
        with pytest.raises(InputError, match=words):
            loop.step([0, 0], setpoint=wrong)


def test_the_c_code_and_the_fmu_give_the_commands_of_the_python_loop(folder, tmp_path):
    rig, (source,) = (
        load_controller(folder / "controllers/rig.npz"),
        export(folder, tmp_path, format="c", controller="rig").files,
    )
    strict = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"
    execute("cc", *strict, "-O1", "-shared", "-fPIC", source, "-o", tmp_path / "rig.so")
    library, memory = ctypes.CDLL(str(tmp_path / "rig.so")), np.zeros(10**5)
    library.spod_rig_start(memory.ctypes)
    assert not library.spod_rig_set(memory.ctypes, 0, ctypes.c_double(1.0))
    (path,) = export(folder, tmp_path, format="fmu").files
    assert validate_fmu(str(path)) == []
    description = fmpy.read_model_description(str(path))
    named = {variable.name: variable.valueReference for variable in description.modelVariables}
    unit = fmpy.instantiate_fmu(fmpy.extract(str(path), tmp_path / "unit"), description)
    loop, commands = rig.start(), []
    in_python, changes = loop.step, {10: 0.03, 40: -0.01, 70: None}

    def in_all(readings, t, mu):
        told, u = {"corner": changes[len(commands)]} if len(commands) in changes else {}, np.empty(1)
        for value in (np.nan if value is None else value for value in told.values()):
            assert library.spod_rig_set(memory.ctypes, 0, ctypes.c_double(value))
            unit.setReal([named["setpoint_corner"]], [value])
        library.spod_rig_step(memory.ctypes, readings.ctypes, u.ctypes)
        unit.setReal([named["reading_1"], named["reading_2"]], readings)
        unit.doStep(t, rig.info["period"])
        commands.append([in_python(readings, setpoint=told)[0], u[0], *unit.getReal([named["u_1"]])])
        return u

    loop.step, rig.start, mu = in_all, lambda: loop, np.array([0.5])
    with FullModel(load_case(folder / "case.toml")) as plant:
        run = simulate(plant.at(mu), plant.initial_state(mu), Feedback(plant, rig, mu), steps=90)
    assert np.ptp(commands, axis=1).max() < 1e-9
    assert run.states[39].mean() > 0 > run.states[69].mean(), "the set-points have acted"
