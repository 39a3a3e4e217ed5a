"""What an export tells someone who has the plant but not the case."""

import json
import re
import shutil
from dataclasses import replace

import fmpy
import numpy as np
import pytest
from processes import ROOT

from spod_fenicsx import FullModel, export, load_case, load_controller
from spod_fenicsx.exporters.datasheet import Datasheet
from spod_fenicsx.feedback.estimation.sensors import Sensors
from spod_fenicsx.study.description import describe

RELEASED = ROOT / "tests/fixtures/format-2/run"


def prose(path):
    return re.sub(r"\n(#| \*) ", " ", path.read_text())


def test_a_released_rig_is_described_from_its_run_folder_and_says_what_it_lacks_without(tmp_path):
    for source in (RELEASED, RELEASED / "controllers/rig.npz"):
        text = prose(export(source, tmp_path, format="c", controller="rig" if source.is_dir() else None).headers[0])
        assert "readings[0]: component 0 of the state at (0, 0)" in text
        assert 'u[0]: adds u * [1] to the flux viscosity * dy/dn on "left"' in text
        assert "every 0.5 units of time" in text and "changes by at most 0.5" in text
    text = prose(export(shutil.copy(RELEASED / "controllers/rig.npz", tmp_path)).headers[0])
    assert "at (0.666667, 0.666667)" in text and "profile and sign are NOT KNOWN" in text


@pytest.mark.parametrize("summary", ["It wins 3%. Add a sensor.", ["It wins 3%.", "Add a sensor."]])
def test_the_header_the_unit_and_the_command_carry_the_verdict(tmp_path, summary):
    rig = load_controller(RELEASED / "controllers/rig.npz")
    rig.info |= {"verdict": "fails", "assessment": {"summary": summary}}
    rig.save(source := tmp_path / "rig.npz")
    code, unit = export(source), export(source, format="fmu")
    description = fmpy.read_model_description(unit.files[0]).description
    for text in (prose(code.headers[0]), description, " ".join(code.notes)):
        assert "WARNING. Verdict: fails" in text and "It wins 3%. Add a sensor." in text


def test_the_description_of_a_flow_agrees_with_its_geometry():
    """The case lists its inputs in another order than the model has them."""
    jets = {"jets": {"groups": ["upper-jet", "lower-jet"], "centre": [0.2, 0.2]}}
    gravity = {"force": ["0", "-1"]}
    case = load_case("jet-cylinder", {"mesh.size": 0.25, "viscosity": 0.005, "actuator": [jets, gravity]})
    rig = load_controller(RELEASED / "controllers/rig.npz")
    with FullModel(case) as full:
        at_inlet = np.flatnonzero((full.coordinates[:, 0] < 1e-9) & (full.layout.components == 0))
        entry = at_inlet[np.abs(full.coordinates[at_inlet, 1] - 0.2).argmin()]
        rig.sensors, rig.bounds = Sensors(np.array([entry]), np.ones(2), ("rear-tap",)), full.bounds
        rig.timing = replace(rig.timing, slew=np.full(2, np.inf))
        wiring = json.loads(json.dumps(describe(full, rig)))
    (probe, tap), (force, jet) = wiring["sensors"], wiring["inputs"]
    y = probe["position"][1]
    assert probe["quantity"] == "velocity" and probe["steady"] == pytest.approx(6 * y * (0.41 - y) / 0.41**2)
    assert tap["position"] == [0.25, 0.2] and wiring["pressure_level"] == "outflow"
    assert force["kind"] == "body force" and force["integral"] == pytest.approx(
        [0, np.pi * 0.05**2 - 2.2 * 0.41], abs=1e-4
    )
    # Half a sine wave of unit flux across a slot of 10 degrees. Both jets point upwards.
    assert jet["peak"] == pytest.approx([0, np.pi / 2 / (0.05 * np.radians(10))], rel=0.01, abs=1e-3)
    sheet = Datasheet.of(rig, wiring)
    assert "pressure over the density at (0.25, 0.2). Its zero is at the open boundary" in sheet.sensors[1]
    assert 'into the domain through "upper-jet" (x from 0.195642 to 0.204358' in sheet.inputs[1]
    assert "at least -0.01 and at most 0.01" in sheet.inputs[1]
