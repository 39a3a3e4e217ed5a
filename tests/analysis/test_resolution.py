import numpy as np
import pytest

from spod_fenicsx import FullModel, load_case, simulate
from spod_fenicsx.analysis.resolution import resolution
from spod_fenicsx.cli.check import check_case


def plug_flow(**settings):
    """A velocity of (2, 0) on square cells of side 1/4, in steps of 0.1."""
    boundary = [{"group": ["left", "top", "bottom"], "velocity": [2, 0]}, {"group": "right", "outflow": True}]
    case = {"equation": "navier-stokes", "viscosity": 0.02, "time": {"end": 1, "steps": 10}, "boundary": boundary}
    with FullModel(load_case(case | {"mesh": {"file": "builtin:square.geo", "size": 0.25}}, settings)) as full:
        return resolution(full)


def test_the_numbers_of_a_plug_flow():
    assert plug_flow() == {"cell_reynolds": pytest.approx(25), "courant": pytest.approx(0.8), "warnings": []}
    uncertain = plug_flow(**{"viscosity": "0.02 + 0.015*mu1", "parameters.count": 1})
    assert uncertain["cell_reynolds"] == pytest.approx(100)
    assert "mesh" in uncertain["warnings"][0] and len(uncertain["warnings"]) == 1
    assert plug_flow(**{"boundary.0.velocity": [0, 0]}) is None


def test_a_long_step_is_flagged_but_not_a_finer_mesh():
    assert "time.steps" in plug_flow(**{"time.steps": 5})["warnings"][0]
    finer = plug_flow(**{"mesh.size": 0.125})
    assert finer["courant"] > 1 and not finer["warnings"]


def test_check_warns_of_a_mesh_on_which_the_wake_does_not_shed(tmp_path):
    answer = check_case("jet-cylinder", ["mesh.size=0.25"], tmp_path / "mesh.png")
    assert len(answer.data["resolution"]["warnings"]) == 1
    assert "WARNING: The mesh is probably too coarse" in answer.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "drag", "settings"),
    [
        *(("jet-cylinder", 3.19, [each]) for each in ("mesh.size=0.15", "mesh.size=0.25", "time.steps=100")),
        *(("four-jets", 3.137, [each]) for each in ("mesh.size=0.08", "mesh.size=0.15", "time.steps=100")),
    ],
)
def test_a_warning_comes_just_when_the_mean_drag_is_wrong_by_two_per_cent(name, drag, settings):
    with FullModel(load_case(name, [*settings, "control.period=none"])) as full:
        drags = full.outputs_along(simulate(full.at(), full.initial_state(), accuracy=1e-6))[:, 0]
        error = np.average(drags, weights=np.hanning(len(drags))) / drag - 1
        assert bool(resolution(full)["warnings"]) == (abs(error) > 0.02)
