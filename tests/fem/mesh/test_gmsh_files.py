import codecs

import numpy as np
import pytest

from spod_fenicsx.case.schema import Mesh
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh import Domain
from spod_fenicsx.stack import MPI

RECTANGLE = """lc = 0.25;
Point(1) = {0, 0, 0, lc}; Point(2) = {2, 0, 0, lc}; Point(3) = {2, 1, 0, lc}; Point(4) = {0, 1, 0, lc};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""
GROUPS = 'Physical Curve("left", 1) = {4}; Physical Curve(2) = {1:4}; Physical Surface(3) = {1};\n'


def edge_counts(data):
    return {group.name or group.number: len(group.facets) for group in data.groups}


def test_all_four_formats_hold_the_same_mesh(read, capfd):
    formats = [(version, binary) for version in (2.2, 4.1) for binary in (0, 1)]
    saves = "".join(f'Mesh.MshFileVersion = {v}; Mesh.Binary = {b}; Save "{v}-{b}.msh";\n' for v, b in formats)
    made = read("a.geo", RECTANGLE + GROUPS + 'Printf("noise"); Recombine Surface{1}; Mesh 2;\n' + saves)
    assert made.cell_type == "quadrilateral"
    for version, binary in formats:
        data = read(f"{version}-{binary}.msh")
        assert data.points[data.cells] == pytest.approx(made.points[made.cells])
        assert edge_counts(data) == {"left": 4, 2: 24}
    assert capfd.readouterr().out == ""
    whole = (read.folder / "4.1-1.msh").read_bytes()
    for damaged in (whole[:-200], whole[:-900] + whole[-100:]):
        with pytest.raises(InputError):
            read("damaged.msh", damaged)


def test_surface_picks_the_fluid(fluid):
    assert fluid.points.tolist() == [[0, 0], [1, 1], [0, 1], [1, 0]]
    assert len(fluid.cells) == 2
    assert edge_counts(fluid) == {"entrée": 1, "wall": 2, "interface": 1, 7: 1}


def test_without_surface_the_solid_is_part_of_the_domain(read, two_squares, fluid):
    data = read("a.msh", two_squares)
    assert len(data.cells) == 4
    assert data.fingerprint != fluid.fingerprint
    with pytest.raises(InputError, match=r"mesh\.surface"):
        data.select(["interface"])
    with pytest.raises(InputError, match="no group"):
        data.require_covered([1, 2])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_windows_text_is_the_same_mesh(read, two_squares, fluid, encoding):
    content = two_squares.replace("\n", "\r\n").encode(encoding)
    assert read("A.MSH", content, surface=(1,)).fingerprint == fluid.fingerprint


def test_script_with_a_byte_order_mark_finds_its_includes(read):
    (read.folder / "shape.geo").write_text(RECTANGLE)
    data = read("a.geo", codecs.BOM_UTF8 + f'Include "shape.geo";\r\n{GROUPS.strip()}'.encode())
    assert edge_counts(data) == {"left": 4, 2: 24}


@pytest.mark.parametrize(("variable", "size"), [("lc", 0.5), ("size", 0.1)])
def test_size_acts_on_a_script_that_fixes_its_own(read, variable, size):
    data = read("a.geo", RECTANGLE.replace("lc", variable) + GROUPS, size=size)
    lengths = np.linalg.norm(np.diff(data.points[data.sides], axis=1), axis=2)
    assert np.median(lengths) == pytest.approx(size, rel=0.1)


def test_only_geo_files_run_as_scripts(read, two_squares):
    script = f'Printf("ran") > "{read.folder}/ran";\n'
    for name in ("a.msh", "a.txt"):
        with pytest.raises(InputError):
            read(name, script)
    (read.folder / "b.msh.opt").write_text(script)
    read("b.msh", two_squares)
    assert not (read.folder / "ran").exists()


BAD_SCRIPTS = {
    "prisms": (RECTANGLE + GROUPS + "Extrude {0, 0, 1} {Surface{1}; Layers{1}; Recombine;}\n", {}),
    "line 5": (RECTANGLE + "Lime(7) = {1, 3};\n", {}),
    "Exit": (RECTANGLE + "Exit;\n", {}),
    "GB": (RECTANGLE + GROUPS, {"size": 1e-7}),
}


@pytest.mark.parametrize("cause", BAD_SCRIPTS)
def test_bad_script_is_explained(read, cause):
    script, keys = BAD_SCRIPTS[cause]
    with pytest.raises(InputError, match=cause):
        read("a.geo", script, **keys)


BAD_EDITS = {
    "planar": ("62 2 1 0", "62 2 1 0.1"),
    "degenerate": ("62 2 1 0", "62 3 0 0"),
    "overlap": ("51 2 0 0", "51 0.5 0.5 0"),
    "mixes": ("14 2 2 3 1 900 62 30", "14 3 2 3 1 900 51 62 30"),
    "cut short": ("$EndElements", ""),
}


@pytest.mark.parametrize("cause", BAD_EDITS)
def test_bad_mesh_is_explained(read, two_squares, cause):
    with pytest.raises(InputError, match=cause):
        read("a.msh", two_squares.replace(*BAD_EDITS[cause]))


def test_bad_keys_are_explained(read, two_squares):
    with pytest.raises(InputError, match=r"water.*fluid.*solid"):
        read("a.msh", two_squares, surface=("water",))
    with pytest.raises(InputError, match=r"\.geo"):
        read("a.msh", size=0.1)
    with pytest.raises(InputError, match=r"missing\.msh"):
        read("missing.msh")


def test_missing_system_library_is_named_with_its_cure(read, two_squares, monkeypatch):
    (read.folder / "gmsh.py").write_text("import ctypes; ctypes.CDLL('libGLU.so.absent')")
    monkeypatch.setenv("PYTHONPATH", str(read.folder))
    with pytest.raises(InputError, match=r"libGLU.*apt-get install libglu1-mesa"):
        read("a.msh", two_squares)


def test_a_scaling_factor_gives_the_units_of_the_saved_mesh(read):
    script = RECTANGLE + GROUPS + "Mesh.ScalingFactor = 0.001;\n"
    data = read("a.geo", script, size=1e-4)
    assert data.points.max(axis=0) == pytest.approx([2e-3, 1e-3])
    assert edge_counts(data)["left"] == pytest.approx(10, abs=1)


def test_size_keeps_the_commands_that_follow_meshing(read):
    script = RECTANGLE + GROUPS + "Mesh 2;\nRecombineMesh;\nRefineMesh;\n"
    data = read("a.geo", script.replace("Mesh 2", "Mesh.SubdivisionAlgorithm = 1; Mesh 2"), size=0.125)
    assert (data.cell_type, edge_counts(data)["left"]) == ("quadrilateral", 8)
    with pytest.raises(InputError, match="its own mesh"):
        read("a.geo", "Mesh.MeshSizeFactor = 2;\n" + script, size=0.1)


def test_zero_is_a_group(read, two_squares):
    data = read("a.mesh", two_squares.replace("6 1 2 7 1", "6 1 2 0 1"))
    assert data.select(Mesh(file="", surface=0).surface).sum() == 1


def test_a_mesh_without_groups_is_refused_only_when_one_is_asked_for(read):
    data = read("a.geo", RECTANGLE)
    assert len(Domain(data, MPI.COMM_SELF).facets()) == 24
    assert not data.select([]).any()
    with pytest.raises(InputError, match="Physical Curve"):
        data.select(["inlet"])
