"""`spod check`, as a user runs it."""

import json

import pytest
from processes import spod

from spod_fenicsx import Study
from spod_fenicsx.case import builtin_text
from spod_fenicsx.cli.check import check_case
from spod_fenicsx.errors import InputError

PNG = b"\x89PNG"


@pytest.mark.slow
def test_sizes_under_mpirun(tmp_path):
    data = json.loads(spod("check", "burgers", "--json", ranks=2, cwd=tmp_path, timeout=120).stdout)
    assert (data["cells"], data["dofs"], data["inputs"]) == (2 * 16**2, 17**2, 1)
    assert data["snapshot_bytes"] == 20 * 101 * 289 * 8
    assert (tmp_path / "burgers-mesh.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize("outlet", ['[[boundary]]\ngroup = "exit"\noutflow = true', ""], ids=["unknown", "uncovered"])
def test_the_picture_is_there_when_a_boundary_is_wrong(tmp_path, outlet):
    case, picture = tmp_path / "case.toml", tmp_path / "groups.png"
    case.write_text(builtin_text("step").replace('[[boundary]]\ngroup = "outlet"\noutflow = true', outlet))
    with pytest.raises(InputError, match=r"outlet.*groups\.png"):
        check_case(str(case), [], picture)
    assert picture.read_bytes().startswith(PNG)


def test_a_custom_equation_needs_no_forms(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text('equation = "custom"\nmesh.file = "builtin:step.msh"\ntime = {end = 1, steps = 2}\n')
    answer = check_case(str(case), [], tmp_path / "mesh.png")
    assert "dofs" not in answer.data
    assert "inlet" in answer.text


@pytest.mark.parametrize("name", ["file/mesh.png", "case.toml"])
def test_an_unusable_output_is_refused(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(InputError):
        check_case("step", [], tmp_path / name)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["sensors.wall=lefft"], "no boundary group 'lefft'"),
        (["sensors.outputs=drag"], "no output 'drag'"),
        (["sensors.points=[[9, 9]]"], "outside the mesh"),
        pytest.param(["sensors.where=x > 2"], "Only 0 values", marks=pytest.mark.slow),
        (["control.rate=[1, 2]"], "control.rate has 2"),
        pytest.param(["feedback.tt.cover=[[1, 2]]"], "component", marks=pytest.mark.slow),
        pytest.param(["initial.mean=sqrt(-1 - x)"], "sqrt", marks=pytest.mark.slow),
        pytest.param(["cost.target=log(x - 1)"], "log", marks=pytest.mark.slow),
        pytest.param(["basis.size=26"], "only 25 free unknowns", marks=pytest.mark.slow),
        pytest.param(
            ["basis.size=9", "basis.source=controlled", "time.steps=7"], "only 8 snapshots", marks=pytest.mark.slow
        ),
        pytest.param(["sampling.control=sdre", "load=1"], "dense Riccati", marks=pytest.mark.slow),
        pytest.param(["sensors.count=3", "sensors.bias=[1, 2]"], "sensors.bias has 2", marks=pytest.mark.slow),
        pytest.param(["sampling.controller=absent.npz"], "absent.npz", marks=pytest.mark.slow),
    ],
)
def test_check_refuses_what_a_study_would_and_the_study_does_so_before_any_work(tmp_path, settings, words):
    settings = ["mesh.size=0.25", "basis.size=4", *settings]
    with pytest.raises(InputError, match=words):
        check_case("burgers", settings, tmp_path / "mesh.png")
    with pytest.raises(InputError, match=words):
        Study("burgers", tmp_path / "run", overrides=settings)
    assert not (tmp_path / "run").exists()
