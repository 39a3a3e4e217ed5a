import json
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from processes import execute, spod

from spod_fenicsx import InputError, export, load_controller, load_model, simulate

pytestmark = pytest.mark.xdist_group("run")


def test_fmpy_validates_the_unit_and_gets_the_controls_of_the_python_loop(tiny_run, tmp_path):
    (path,) = json.loads(spod("export", tiny_run, "--format", "fmu", "--json").stdout)["files"]
    assert validate_fmu(path) == []
    rig, model = load_controller(tiny_run / "controllers/rig.npz"), load_model(tiny_run / "model.npz")
    description, period = fmpy.read_model_description(path), model.grid.dt
    assert float(description.defaultExperiment.stepSize) == period
    *reals, trusted = description.modelVariables
    inputs, outputs = ([v.valueReference for v in reals if v.causality == kind] for kind in ("input", "output"))

    run = simulate(model.at(), model.measure(model.initial_state), lambda k, z: rig(model.reconstruct(z), k * period))
    readings = model.reconstruct(run.states)[:, rig.sensors.entries]
    readings[3, 0], readings[-2] = np.nan, 50.0
    loop = rig.start()
    controls, trust = zip(*[(loop.step(row), loop.trusted) for row in readings], strict=True)
    assert set(trust) == {True, False} and np.abs(controls).max() > 1e-3

    folder = fmpy.extract(path, tmp_path / "unit")
    execute("cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-c", "fmu.c", cwd=f"{folder}/sources")
    unit = fmpy.instantiate_fmu(folder, description)
    for parts in (1, 3):
        unit.reset()
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        for k, row in enumerate(readings):
            saved = unit.getFMUstate()
            unit.doStep(k * period, period)
            unit.setFMUstate(saved)
            unit.freeFMUstate(saved)
            unit.setReal(inputs, row)
            for part in range(parts):
                unit.doStep((k + part / parts) * period, period / parts)
                assert unit.getReal(outputs) == pytest.approx(controls[k], abs=1e-9)
                assert unit.getBoolean([trusted.valueReference]) == [trust[k]]
    with pytest.raises(FMICallException):
        unit.doStep(len(readings) * period, -period)
    unit.freeInstance()
    assert len(fmpy.simulate_fmu(path)) == 101


def test_names_stay_text_and_only_our_own_unit_is_replaced(tiny_run, tmp_path):
    rig, hostile = load_controller(tiny_run / "controllers/rig.npz"), '"/><x a="&*/'
    rig.info["verdict"] = hostile + "\x01"
    rig.save(source := tmp_path / '1 <"rig">&.npz')
    for _ in range(2):
        (path,) = export(source, tmp_path / "mine.fmu").files
    description = fmpy.read_model_description(path)
    assert description.modelName == source.stem and hostile + "\\x01" in description.description

    with zipfile.ZipFile(foreign := tmp_path / "theirs.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", "<theirs/>")
    before = foreign.read_bytes()
    with pytest.raises(InputError, match="did not write"):
        export(source, foreign)
    assert foreign.read_bytes() == before


def test_a_unit_is_made_only_on_request_of_a_rig_and_with_a_compiler(tiny_run, monkeypatch):
    with pytest.raises(InputError, match="Only a rig"):
        export(tiny_run, format="fmu", controller="tt")
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(InputError, match="C compiler"):
        export(tiny_run, format="fmu")
    export(tiny_run)
    assert not list(tiny_run.rglob("*.fmu"))
