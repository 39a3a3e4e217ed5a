import json

import pytest
from processes import ROOT, python

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("jet-cylinder")]


def test_openfoam_has_the_published_drag_and_the_jets_rig_lowers_it(design, tmp_path):
    found = json.loads(
        python(ROOT / "demos/openfoam.py", tmp_path, "--rig", design("jet-cylinder"), timeout=3600).stdout
    )
    print(found)
    free, controlled = found["uncontrolled"], found["controlled"]
    # Schaefer-Turek 2D-2, by FeatFlow. The steady flow's drag is 2.94.
    assert free["largest_drag"] == pytest.approx(3.22739, rel=0.01)
    assert controlled["mean_drag"] < free["mean_drag"] - 0.97 * (free["mean_drag"] - 2.94)
    assert controlled["trusted"] == 1
