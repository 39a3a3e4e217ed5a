"""Meshes of one and of three dimensions, in every format that can hold them."""

import dolfinx.io
import meshio
import numpy as np
import pytest

from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.equations.geometry import integral
from spod_fenicsx.fem.mesh import Domain
from spod_fenicsx.fem.mesh.refinement import refined
from spod_fenicsx.fem.mesh.shapes import SHAPES
from spod_fenicsx.stack import MPI

# A quarter of a ring between the radii 1 and 2, of height 1.
RING = """Point(1) = {1, 0, 0, 0.5}; Point(2) = {2, 0, 0, 0.5}; Line(1) = {1, 2};
face[] = Extrude {0, 0, 1} { Curve{1}; Layers{2}; RECOMBINE };
ring[] = Extrude {{0, 0, 1}, {0, 0, 0}, Pi/2} { Surface{face[1]}; Layers{4}; RECOMBINE };
Physical Surface("outer") = {ring[3]};
Physical Volume("solid") = {ring[1]};
"""
CURVED = {
    "tetrahedra": RING.replace("RECOMBINE", ""),
    "hexahedra": RING.replace("RECOMBINE", "Recombine;"),
    "20-node hexahedra": RING.replace("RECOMBINE", "Recombine;") + "Mesh.SecondOrderIncomplete = 1;\n",
}
POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]])
TETRAHEDRA = [[0, 1, 2, 3], [1, 2, 3, 4]]


def measures(data, group):
    domain = Domain(data, MPI.COMM_SELF)
    return integral(domain, 1 * domain.dx(degree=4)), integral(domain, 1 * domain.ds(group)(degree=4))


@pytest.mark.parametrize("kind", CURVED)
def test_curved_cells_follow_a_ring_and_survive_xdmf(read, kind):
    data = read("ring.geo", CURVED[kind], order=2)
    assert SHAPES[data.cell_type].plural in kind
    # Straight cells would miss by 2e-2.
    assert measures(data, "outer") == pytest.approx((0.75 * np.pi, np.pi), rel=3e-4)
    domain = Domain(data, MPI.COMM_SELF)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, read.folder / "ring.xdmf", "w") as file:
        file.write_mesh(domain.mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(domain.mesh, 2, domain.facets("outer"), 7), domain.mesh.geometry)
    assert measures(read("ring.xdmf"), 7) == pytest.approx(measures(data, "outer"))


@pytest.mark.parametrize(
    ("name", "tag"), [("a.vtu", "id"), ("a.vtk", "id"), ("a.mesh", "id"), ("a.xdmf", "id"), ("a.msh", "gmsh:physical")]
)
def test_tetrahedra_from_meshio(read, name, tag):
    tags = {key: [[5], [1, 1]] for key in [tag, *["gmsh:geometrical"] * (name == "a.msh")]}
    mesh = meshio.Mesh(POINTS, [("triangle", [[0, 1, 2]]), ("tetra", TETRAHEDRA)], cell_data=tags)
    mesh.write(read.folder / name, "gmsh22" if name == "a.msh" else None)
    assert measures(read(name), 5) == pytest.approx((0.5, 0.5))


def rows(template, table):
    return "".join(template.format(index, *row) + "\n" for index, row in enumerate(table))


TEXTS = {
    "a.su2": "NDIME= 3\nNELEM= 2\n"
    + rows("10 {1} {2} {3} {4} {0}", TETRAHEDRA)
    + "NPOIN= 5\n"
    + rows("{1} {2} {3} {0}", POINTS)
    + "NMARK= 1\nMARKER_TAG= floor\nMARKER_ELEMS= 1\n5 0 1 2\n",
    "a.inp": "*Node\n"
    + rows("1{}, {}, {}, {}", POINTS)
    + "*Element, type=C3D4\n"
    + rows("1{}, 1{}, 1{}, 1{}, 1{}", TETRAHEDRA)
    + "*Surface, name=floor\n10, S1\n",
    "a.xml": '<dolfin><mesh celltype="tetrahedron" dim="3"><vertices size="5">'
    + rows('<vertex index="{}" x="{}" y="{}" z="{}"/>', POINTS)
    + '</vertices><cells size="2">'
    + rows('<tetrahedron index="{}" v0="{}" v1="{}" v2="{}" v3="{}"/>', TETRAHEDRA)
    + '</cells><domains><mesh_value_collection type="uint" dim="2" size="1">'
    + '<value cell_index="0" local_entity="3" value="5"/></mesh_value_collection></domains></mesh></dolfin>',
}


@pytest.mark.parametrize("name", TEXTS)
def test_tetrahedra_from_other_solvers(read, name):
    data = read(name, TEXTS[name])
    (floor,) = data.facet_points([5 if name == "a.xml" else "floor"])
    assert (len(data.cells), sorted(floor.tolist())) == (2, sorted(POINTS[:3].tolist()))


def test_a_line_has_points_as_its_groups(read):
    script = 'Point(1) = {0, 0, 0, 1}; Point(2) = {2, 0, 0, 1}; Line(1) = {1, 2};\nPhysical Point("end") = {2};\n'
    data = read("line.geo", script, size=0.25, order=2)
    assert (data.summary, data.facet_points(["end"]).tolist()) == ("8 intervals of order 2", [[[2.0]]])
    with pytest.raises(InputError, match="Physical Surface"):
        read("slanted.geo", script.replace("{2, 0, 0", "{2, 1, 0"))


@pytest.mark.parametrize(
    ("cause", "points", "cells"),
    [
        ("overlap", [*POINTS[:4], [0.1, 0.1, 0.1]], ("tetra", TETRAHEDRA)),
        ("degenerate", [*POINTS[:4], [1, 1, -1]], ("tetra", TETRAHEDRA)),
        ("overlap", [[0, 0, 0], [1, 0, 0], [0.5, 0, 0]], ("line", [[0, 1], [1, 2]])),
        ("Physical Volume", POINTS, ("triangle", [[0, 1, 3]])),
    ],
)
def test_an_unsound_mesh_is_explained(read, cause, points, cells):
    meshio.Mesh(np.array(points, dtype=float), [cells]).write(read.folder / "a.vtu")
    with pytest.raises(InputError, match=cause):
        read("a.vtu")


@pytest.mark.parametrize("name", CURVED)
def test_halving_every_edge_keeps_the_volume_and_the_groups(read, name):
    data = read("ring.geo", CURVED[name], order=2)
    finer = refined(data, 1)
    assert len(finer.cells) == 8 * len(data.cells) and len(finer.boundary) == 4 * len(data.boundary)
    assert measures(finer, "outer") == pytest.approx(measures(data, "outer"), rel=1e-4)
