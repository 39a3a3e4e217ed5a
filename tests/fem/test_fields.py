"""Triangulated fields and ParaView files, against polynomials that the elements hold exactly."""

import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from processes import ROOT, python

from spod_fenicsx.case import load_case, mesh_path
from spod_fenicsx.errors import InputError
from spod_fenicsx.stack import MPI

# isort: split
import h5py

from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.report.fields import check_fields_path, write_fields
from spod_fenicsx.report.triangulation import triangulate

STEP = {"mesh.file": "builtin:step.geo", "mesh.size": 0.5, "time.end": 1, "time.steps": 4}


def quadratic(points):
    x, y = points.T
    return np.column_stack([x * y - y**2, x**2 + 3 * y])


def vorticity(points):
    return points @ [1, 2]


def state_of(full, field):
    return field(full.coordinates[::2]).ravel()


def areas(points, triangles):
    return np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]]) / 2


@pytest.fixture(scope="module")
def step():
    with FullModel(load_case("step", STEP)) as full:
        yield full


@pytest.mark.parametrize("refinement", [1, 2])
def test_a_quadratic_flow_is_exact(step, refinement):
    grid = triangulate(step, refinement)
    fields = grid.fields(state_of(step, quadratic))
    assert fields["velocity"] == pytest.approx(quadratic(grid.points), abs=1e-11)
    assert fields["vorticity"] == pytest.approx(vorticity(grid.points), abs=1e-10)
    mesh = step.domain.data
    assert areas(grid.points, grid.triangles).min() > 0
    assert areas(grid.points, grid.triangles).sum() == pytest.approx(abs(areas(mesh.points, mesh.cells)).sum())


def test_a_scalar_on_second_order_quadrilaterals(tmp_path):
    square = mesh_path(load_case("burgers").mesh).read_text()
    (tmp_path / "quads.geo").write_text(square + "\nRecombine Surface{:};\n")
    overrides = {"mesh.file": str(tmp_path / "quads.geo"), "mesh.order": 2, "mesh.size": 0.34}
    with FullModel(load_case("burgers", overrides)) as full:
        assert full.domain.data.cell_type == "quadrilateral"
        grid, state = triangulate(full, 2), full.coordinates @ [2, -1]
        write_fields(full, state[None], tmp_path / "quads.xdmf")
    assert grid.fields(state)["state"] == pytest.approx(grid.points @ [2, -1], abs=1e-12)
    assert areas(grid.points, grid.triangles).sum() == pytest.approx(1)
    with h5py.File(tmp_path / "quads.h5") as file:
        assert file["Function/state/0"][:, 0] == pytest.approx(file["Mesh/mesh/geometry"][:] @ [2, -1])


@pytest.mark.slow
def test_two_ranks_write_the_series_that_one_would(step, tmp_path):
    python(__file__, tmp_path, ranks=2, timeout=120, env={"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"})
    grid = triangulate(step, 2)
    with np.load(tmp_path / "grid.npz") as stored:
        assert np.array_equal(stored["triangles"], grid.triangles)
        assert stored["points"] == pytest.approx(grid.points, abs=1e-13)
    series = ElementTree.parse(tmp_path / "new" / "flow.xdmf").find(".//Grid[@Name='velocity']")
    assert [float(time.get("Value")) for time in series.iter("Time")] == [0, 0.25]
    name, dataset = list(series.iter("DataItem"))[-1].text.split(":")
    with h5py.File(tmp_path / "new" / name) as file:
        points = file["Mesh/mesh/geometry"][:]
        assert len(points) == step.dofs // 2
        assert file[dataset][:, :2] == pytest.approx(2 * quadratic(points), abs=1e-11)
        assert file["Function/vorticity/0"][:, 0] == pytest.approx(vorticity(points), abs=1e-10)


def test_a_vtx_series_replaces_an_earlier_one(step, tmp_path):
    sizes = []
    for times in (5, 2):
        write_fields(step, np.ones((times, step.dofs)), tmp_path / "flow.bp")
        sizes.append((tmp_path / "flow.bp" / "data.0").stat().st_size)
    assert sizes[0] - sizes[1] >= 3 * 8 * step.dofs
    assert [path.name for path in tmp_path.iterdir()] == ["flow.bp"]


@pytest.mark.parametrize("name", ["flow.vtu", "file/flow.xdmf", "folder.bp", "a:b.xdmf"])
def test_unusable_paths_are_refused(step, tmp_path, name):
    (tmp_path / "file").touch()
    (tmp_path / "folder.bp").mkdir()
    with pytest.raises(InputError):
        check_fields_path(tmp_path / name)
    with pytest.raises(InputError):
        write_fields(step, np.ones((1, step.dofs)), tmp_path / name)


if __name__ == "__main__":
    with FullModel(load_case("step", STEP), MPI.COMM_WORLD) as shared:
        write_fields(shared, np.outer([1, 2], state_of(shared, quadratic)), f"{sys.argv[1]}/new/flow.xdmf")
        fine = triangulate(shared, 2)
        if shared.comm.rank == 1:
            np.savez(f"{sys.argv[1]}/grid.npz", points=fine.points, triangles=fine.triangles)
