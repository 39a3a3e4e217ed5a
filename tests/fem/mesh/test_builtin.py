import numpy as np
import pytest
from matplotlib.image import imread

from spod_fenicsx.case.schema import Mesh
from spod_fenicsx.fem.mesh import read_mesh
from spod_fenicsx.report.mesh_picture import draw_mesh


def builtin(name, **keys):
    return read_mesh(Mesh(file=f"builtin:{name}", **keys))


def ends(data, group):
    return data.points[data.boundary[data.select([group]), :2]]


@pytest.fixture(scope="module")
def cylinder():
    return builtin("cylinder.geo")


@pytest.mark.parametrize(("size", "count"), [(None, 16), (0.2, 5)])
def test_square_is_cut_from_lower_left_to_upper_right(size, count):
    data = builtin("square.geo", size=size)
    assert len(data.points) == (count + 1) ** 2
    steps = np.diff(data.points[data.sides], axis=1)[:, 0] * count
    assert set(np.round(steps.prod(axis=1), 6)) == {0, 1}
    for group, axis, value in [("left", 0, 0), ("right", 0, 1), ("bottom", 1, 0), ("top", 1, 1)]:
        assert ends(data, group)[..., axis] == pytest.approx(np.full((count, 2), value))


def test_step_script_has_the_groups_of_the_step_mesh():
    def outline(data, group):
        edges = ends(data, group.number)
        return [np.linalg.norm(np.diff(edges, axis=1), axis=2).sum(), *edges.min((0, 1)), *edges.max((0, 1))]

    stored, coarse = builtin("step.msh"), builtin("step.geo", size=0.4)
    assert len(stored.points) == 1347
    assert len(coarse.cells) == pytest.approx(len(stored.cells) / 16, rel=0.35)
    for one, other in zip(stored.groups, coarse.groups, strict=True):
        assert one.label == other.label
        assert outline(stored, one) == pytest.approx(outline(coarse, other))


def test_cylinder_has_slots_and_pressure_points(cylinder):
    assert cylinder.order == 2
    for point in [(0.15, 0.2), (0.25, 0.2)]:
        assert np.linalg.norm(cylinder.points - point, axis=1).min() < 1e-14
    slots = np.angle((ends(cylinder, "slots") - 0.2) @ [1, 1j], deg=True)
    assert [slots.min(), abs(slots).min(), slots.max()] == pytest.approx([-90, 60, 90])
    assert (cylinder.select(["slots"]) ^ cylinder.select(["rim"]) == cylinder.select(["cylinder"])).all()
    cylinder.require_covered(["inlet", "outlet", "wall", "cylinder"])


def test_meshing_repeats_exactly(cylinder):
    assert builtin("cylinder.geo").fingerprint == cylinder.fingerprint


def test_picture_shows_each_group_whatever_its_name(read, two_squares, tmp_path):
    data = read("a.msh", two_squares.replace("wall", r"$\nomath{$"), surface=("fluid",))
    draw_mesh(data, tmp_path / "mesh.png")
    pixels = np.round(255 * imread(tmp_path / "mesh.png")[..., :3])
    for colour in [(31, 119, 180), (255, 127, 14), (44, 160, 44), (214, 39, 40)]:
        assert (pixels == colour).all(axis=2).sum() > 2000  # far more than its line in the legend
