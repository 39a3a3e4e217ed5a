"""One mesh of two unit squares, as other tools write it: the inlet is at x = 0, and the wall at y = 0."""

import gzip

import meshio
import numpy as np
import pytest

from spod_fenicsx.errors import InputError

POINTS = np.array([[0.0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]])
CELLS = [[0, 1, 4], [4, 3, 0], [1, 2, 5], [1, 5, 4]]
INLET, WALL = [[0, 0.5]], [[0.5, 0], [1.5, 0]]

SU2 = """% entrée
NDIME = 2
NELEM= 4
5 0 1 4 0
5 4 3 0 1
5 1 2 5 2
5 1 5 4 3
NPOIN= 6
0 0 0
1 0 1
2 0 2
0 1 3
1 1 4
2 1 5
NMARK= 3
MARKER_TAG= inlet
MARKER_ELEMS= 1
3 3 0
MARKER_TAG= unused
MARKER_ELEMS= 0
MARKER_TAG= wall
MARKER_ELEMS= 2
3 0 1
3 1 2
"""
ABAQUS = """*Heading
*Node
10, 0., 0.
20, 1., 0.
** a comment among the data
30, 2., 0.
*NODE
40, 0., 1.
50, 1., 1.
60, 2., 1.
*Element, type=DC2D3
1, 10, 20, 50
2, 50, 40, 10
*Element, type=cpe3, elset=right
3, 20, 30, 60
4, 20, 60, 50
"""
ABAQUS_GROUPS = {
    "lines": "*Element, type=T2D2, elset=a\n5, 40, 10\n*Element, type=T2D2, elset=wall\n6, 10, 20\n"
    "*Element, type=T2D2, elset=Wall\n7, 20, 30\n*Elset, elset=inlet\na\n",
    "nodes": "*Nset, nset=inlet\n10, 40,\n*Nset, nset=wall, generate\n10, 30, 10\n",
    "surfaces": "*Elset, elset=_low, internal\n1, 3\n*Surface, type=ELEMENT, name=wall\n_low, S1\n"
    "*Surface, name=inlet\n2, S2\n",
}
DOLFIN = "".join(
    [
        '<?xml version="1.0" encoding="UTF-8"?>\n<dolfin>\n<mesh celltype="triangle" dim="2">\n<vertices size="6">\n',
        *(f'<vertex index="{i}" x="{x}" y="{y}"/>\n' for i, (x, y) in enumerate(POINTS)),
        '</vertices>\n<cells size="4">\n',
        *(f'<triangle index="{i}" v0="{a}" v1="{b}" v2="{c}"/>\n' for i, (a, b, c) in enumerate(CELLS)),
        "</cells>\n</mesh>\n</dolfin>\n",
    ]
)
COLLECTION = """<mesh_value_collection type="uint" dim="1" size="3">
<value cell_index="0" local_entity="2" value="2"/><value cell_index="2" local_entity="2" value="2"/>
<value cell_index="1" local_entity="2" value="1"/></mesh_value_collection>"""


def facet_function(values):
    entries = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    return f'<dolfin><mesh_function type="uint" dim="1" size="{len(values)}">{entries}</mesh_function></dolfin>'


def midpoints(data, group):
    return sorted(data.points[data.boundary[data.select([group])]].mean(axis=1).tolist())


def assert_marked(data, inlet="inlet", wall="wall"):
    assert (len(data.cells), midpoints(data, inlet), midpoints(data, wall)) == (4, INLET, WALL)


@pytest.mark.parametrize(
    "encode", [str.encode, lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16"))]
)
@pytest.mark.parametrize(
    "text", [SU2, *(ABAQUS + groups for groups in ABAQUS_GROUPS.values())], ids=["su2", *ABAQUS_GROUPS]
)
def test_named_markers_are_read_under_any_file_name(read, text, encode):
    assert_marked(read("mesh.dat", encode(text)))


def test_abaqus_includes_and_element_sets(read):
    (read.folder / "part.inp").write_text(ABAQUS)
    data = read("a.inp", "*Include, input=part.inp\n" + ABAQUS_GROUPS["nodes"], surface=("right",))
    assert midpoints(data, "wall") == WALL[1:]


@pytest.mark.parametrize("suffix", ["inp", "su2", "vtk", "mesh", "bdf"])
def test_what_gmsh_exports(read, suffix):
    script = f"""SetFactory("OpenCASCADE"); Rectangle(1) = {{0, 0, 0, 2, 1}}; Transfinite Curve{{1, 3}} = 3;
        Transfinite Curve{{2, 4}} = 2; Transfinite Surface{{1}}; Physical Surface("fluid", 3) = {{1}};
        Physical Curve("inlet", 4) = {{4}}; Physical Curve("wall", 1) = {{1}}; Mesh 2; Save "a.{suffix}";\n"""
    read("a.geo", script)
    data = read(f"a.{suffix}")
    inlet, wall = ("inlet", "wall") if suffix in ("inp", "su2") else (4, 1)
    np.testing.assert_allclose(midpoints(data, inlet) + midpoints(data, wall), INLET + WALL, atol=1e-6)


def test_abaqus_as_meshio_writes_it(read):
    cells = [("line", [[3, 0], [0, 1], [1, 2]]), ("triangle", CELLS)]
    sets = {"inlet": [np.array([0]), np.array([], int)], "wall": [np.array([1, 2]), np.array([], int)]}
    meshio.Mesh(POINTS, cells, cell_sets=sets).write(read.folder / "a.inp")
    assert_marked(read("a.inp"))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
def test_vtk(read, name, binary):
    cells = [("line", [[3, 0], [0, 1], [1, 2]]), ("triangle", CELLS)]
    mesh = meshio.Mesh(np.pad(POINTS, ((0, 0), (0, 1))), cells, cell_data={"marker": [[1, 2, 2], [0] * 4]})
    mesh.write(read.folder / name, binary=binary)
    if not binary:
        (read.folder / name).write_text((read.folder / name).read_text(), encoding="utf-8-sig")
    assert_marked(read(name), 1, 2)


@pytest.mark.parametrize(
    "markers",
    [
        facet_function([2, 1, 0, 2, 0, 0, 0, 0, 0]),  # edges 01 03 04 12 14 15 25 34 45
        facet_function([0, 0, 2, 0, 1, 0, 0, 2, 0]),  # edges 14 04 01 34 03 25 15 12 45
        f"<dolfin><mesh_function>{COLLECTION}</mesh_function></dolfin>",
    ],
    ids=["by vertices", "by cells", "collection"],
)
def test_dolfin_xml_with_its_facet_file(read, markers):
    (read.folder / "a_facet_region.xml").write_text(markers)
    assert_marked(read("a.xml.gz", gzip.compress(DOLFIN.encode())), 1, 2)


def test_dolfin_xml_with_markers_inside_or_of_another_mesh(read):
    assert_marked(read("a.xml", DOLFIN.replace("</mesh>", f"<domains>{COLLECTION}</domains></mesh>")), 1, 2)
    (read.folder / "a_facet_region.xml").write_text(facet_function([1, 0, 0]))
    with pytest.raises(InputError, match="another mesh"):
        read("a.xml")


@pytest.mark.parametrize(
    ("cause", "text"),
    [
        ("announces", SU2.removesuffix("3 1 2\n")),
        ("not readable as SU2", SU2[:60]),
        ("prisms", ABAQUS.replace("DC2D3", "C3D6")),
        ("moves", ABAQUS + "*Instance, name=a, part=b\n1., 0., 0.\n"),
        ("not readable as Abaqus", ABAQUS[:-4]),
        ("announces", DOLFIN.replace('size="6"', 'size="7"')),
        ("none of the formats", "solid a\n"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_explained(read, cause, text):
    with pytest.raises(InputError, match=cause):
        read("a.txt", text)
