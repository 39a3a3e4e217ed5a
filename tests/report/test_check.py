"""`spod check`, as a user runs it."""

import json

import pytest
from processes import spod

from spod_fenicsx.case import builtin_text
from spod_fenicsx.cli.check import check_case
from spod_fenicsx.errors import InputError

PNG = b"\x89PNG"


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
