"""How well a rig does on an unstable flow: a cell that is heated from below, and turns over without control."""

import numpy as np
import pytest

from spod_fenicsx import FullModel, Study, closed_loop, load_case, load_controller
from spod_fenicsx.analysis.verdict import SETTLED

pytestmark = pytest.mark.xdist_group("cell")

STILL = {"velocity": ["0", "0"]}
# Rayleigh number 5,000. A square cell with insulated sides convects from 2,585.
CELL = {
    "equation": "boussinesq",
    "viscosity": 0.0119,
    "diffusivity": 0.0168,
    "buoyancy": [0, 1.0],
    "mesh": {"file": "builtin:square.geo", "size": 0.25},
    "time": {"end": 30, "steps": 24, "scheme": "bdf2"},
    "parameters": {"count": 1},
    "initial": {
        "start": "steady",
        "mean": ["0", "0", "0.1*sin(pi*y)*cos(pi*x)"],
        "parameter_mode": ["0", "0", "0.1*sin(pi*y)*cos(2*pi*x)"],
        "develop": 30,
    },
    "boundary": [
        {"group": ["left", "right"], **STILL},
        {"group": "top", "temperature": -0.5, **STILL},
        {"group": "bottom", "temperature": 0.5, "heaters": ["cos(pi*x)"], **STILL},
    ],
    "control": {"lower": -0.75, "upper": 0.75},
    "cost": {"state": "steady-distance", "control_weight": 0.01},
    "sensors": {"count": 2},
}
SMALL = {"basis.size": 12, "sampling.count": 2, "feedback.controllers": ["tt"], "feedback.tt.samples": 18}
SMALL |= {"budget.rounds": 2}


@pytest.fixture(scope="module")
def rig_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cell")
    with Study(CELL, folder, overrides=SMALL) as study:
        study.fit()
    return folder / "controllers/rig.npz"


def test_the_rig_stops_the_roll_on_a_plant_that_differs_and_not_with_its_feedback_cut(rig_file):
    other = {"mesh.size": 0.14, "time.steps": 72, "control.gain": 0.8, "control.lag": 0.5, "viscosity": 0.011}
    rig, blind = load_controller(rig_file), load_controller(rig_file)
    blind.estimator.plausible[:] = 1e9  # so it ignores every reading
    with FullModel(load_case(CELL, other)) as plant:
        free, held, cut = (closed_loop(plant, law, mu=[0.4], duration=150) for law in (None, rig, blind))
    rolling = free.figures()["late_cost"]
    assert held.figures()["late_cost"] < SETTLED * rolling and np.all(held.trusted)
    assert cut.figures()["late_cost"] > 0.5 * rolling
    assert rig.info["verdict"] == "settles"
