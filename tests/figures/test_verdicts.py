"""The verdict against long runs that it had no part in: another start, and `spod simulate` on the refined plant."""

import re

import pytest
from processes import ROOT

from spod_fenicsx import load_case, load_controller

pytestmark = pytest.mark.slow
JUDGED = {"evaluation.verdict": True}
CASES = {
    "jet-cylinder": ("jet-cylinder", JUDGED),
    "step": ("step", JUDGED),
    "square": (ROOT / "suite/flows/square.toml", JUDGED | {"sampling.count": 2, "feedback.controllers": "receding,tt"}),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in CASES])
def test_a_long_run_on_the_refined_plant_bears_the_verdict_out(design, simulated, name):
    folder = design(CASES[name][0], "judged", CASES[name][1])
    found, case = load_controller(folder / "controllers/rig.npz").info["assessment"], load_case(folder / "case.toml")
    options = [f"--set={key}={value}" for key, value in re.findall(r"(\S+) = (\S+)", found["plant"])]
    options += [f"--duration={10 * case.time.end}", "--mu=" + ",".join(["0.3"] * case.parameters.count)]
    rig, none = (simulated(folder, law, *options)["late_cost"] for law in ("rig", None))
    # Gains as shares of the cost without control, within a tenth of the possible gain.
    judged = 1 - found["runs"]["rig"]["late_cost"] / found["runs"]["none"]["late_cost"]
    assert 1 - rig / none == pytest.approx(judged, abs=0.1 * abs(judged / found["runs"]["rig"]["share"]))
