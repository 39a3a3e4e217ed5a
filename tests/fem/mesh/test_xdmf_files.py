import meshio
import numpy as np
import pytest

from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh import Domain
from spod_fenicsx.stack import MPI

POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
TRIANGLES = ("triangle", [[0, 1, 2], [0, 2, 3]])
LINES = ("line", [[3, 0], [0, 1], [1, 2]])


def midpoints(data, group):
    return sorted(data.points[data.boundary[data.select([group])]].mean(axis=1).tolist())


def write_facets(path, points=POINTS):
    """With its points in another order than the mesh's."""
    lines = [("line", 3 - np.array(LINES[1]))]
    meshio.Mesh(points[::-1], lines, cell_data={"name_to_read": [[4, 5, 5]]}).write(path)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("order", [1, 2])
def test_dolfinx_file_with_tags(read, cell, order):
    from dolfinx import io, mesh

    script = f"""SetFactory("OpenCASCADE"); Rectangle(1) = {{0, 0, 0, 2, 1}}; Physical Curve(1) = {{1:4}};
        Transfinite Curve{{1:4}} = 3; Transfinite Surface{{1}};
        Mesh.RecombineAll = {int(cell != "triangle")};"""
    if order == 1:
        source = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [2, 2], mesh.CellType[cell])
    else:
        source = Domain(read("a.geo", script, order=2), MPI.COMM_SELF).mesh
    source.topology.create_connectivity(1, 2)
    left = mesh.locate_entities_boundary(source, 1, lambda x: x[0] < 1e-9)
    half = mesh.locate_entities(source, 2, lambda x: x[0] < 1 + 1e-9)
    with io.XDMFFile(MPI.COMM_SELF, read.folder / "a.xdmf", "w") as file:
        file.write_mesh(source)
        for dim, entities in [(1, left), (2, half)]:
            tags = mesh.meshtags(source, dim, entities, 8)
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, source.geometry)
    data = read("a.xdmf")
    assert (data.cell_type, data.order, len(data.points)) == (cell, order, (2 * order + 1) ** 2)
    assert np.allclose(midpoints(data, 8), [[0, 0.25], [0, 0.75]])
    assert read("a.xdmf", surface=(8,)).points.max(axis=0) == pytest.approx([1, 1])


@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
def test_meshio_file_with_lines_and_cells(read, storage):
    tags = {"gmsh:physical": [[1], [4, 5, 5], [9, 9]], "gmsh:geometrical": [[1], [1, 2, 3], [1, 1]]}
    mesh = meshio.Mesh(POINTS, [("vertex", [[0]]), LINES, TRIANGLES], cell_data=tags)
    mesh.write(read.folder / "a.xdmf", data_format=storage)
    assert midpoints(read("a.xdmf"), 5) == [[0.5, 0], [1, 0.5]]


def test_facet_file_is_found_by_its_content(read):
    meshio.Mesh(POINTS[:, :2], [TRIANGLES]).write(read.folder / "mesh.xdmf")
    write_facets(read.folder / "another.xdmf", POINTS + 0.1)
    with pytest.raises(InputError, match="facet tags"):
        read("mesh.xdmf").select([4])
    write_facets(read.folder / "mf.xdmf")
    assert midpoints(read("mesh.xdmf"), 4) == [[0, 0.5]]
    write_facets(read.folder / "old.xdmf")
    with pytest.raises(InputError, match=r"mf\.xdmf.*old\.xdmf"):
        read("mesh.xdmf")
    write_facets(read.folder / "mesh_facets.xdmf")
    assert midpoints(read("mesh.xdmf"), 4) == [[0, 0.5]]


def test_bad_files_are_explained(read):
    meshio.Mesh(np.eye(5, 3), [("pyramid", [[0, 1, 2, 3, 4]])]).write(read.folder / "a.xdmf")
    with pytest.raises(InputError, match="pyramids"):
        read("a.xdmf")
    (read.folder / "a.h5").unlink()
    with pytest.raises(InputError, match=r"a\.h5"):
        read("a.xdmf")
    for content in ("", "garbage", "<Xdmf/>", "<Xdmf><Grid><Topology/><Geometry/></Grid></Xdmf>"):
        with pytest.raises(InputError):
            read("b.xdmf", content)


def test_binary_data_written_into_a_relative_folder(read, monkeypatch):
    monkeypatch.chdir(read.folder.parent)
    mesh = meshio.Mesh(POINTS, [LINES, TRIANGLES], cell_data={"tags": [[4, 5, 5], [9, 9]]})
    mesh.write(f"{read.folder.name}/a.xdmf", data_format="Binary")
    assert midpoints(read("a.xdmf"), 4) == [[0, 0.5]]
