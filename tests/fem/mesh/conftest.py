import pytest

from spod_fenicsx.case.schema import Mesh
from spod_fenicsx.fem.mesh import read_mesh

# Two unit squares side by side, written the awkward way: node numbers with gaps and out of order, an unused
# node, one entity number for all elements, and elements repeated for each of their groups.
TWO_SQUARES = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
6
1 1 "entrée"
1 2 "wall"
1 3 "interface"
2 1 "fluid"
2 2 "solid"
2 3 "all"
$EndPhysicalNames
$Nodes
7
10 0 0 0
900 1 0 0
30 1 1 0
45 0 1 0
7 5 5 5
51 2 0 0
62 2 1 0
$EndNodes
$Elements
14
1 1 2 1 1 45 10
2 1 2 2 1 10 900
3 1 2 2 1 30 45
4 1 2 2 1 900 51
5 1 2 3 1 900 30
6 1 2 7 1 30 45
7 2 2 1 1 10 900 30
8 2 2 1 1 10 45 30
9 2 2 2 1 900 51 62
10 2 2 2 1 900 62 30
11 2 2 3 1 10 900 30
12 2 2 3 1 10 45 30
13 2 2 3 1 900 51 62
14 2 2 3 1 900 62 30
$EndElements
"""


@pytest.fixture(scope="session")
def two_squares():
    return TWO_SQUARES


@pytest.fixture(scope="session")
def fluid(tmp_path_factory):
    """The left of the two squares."""
    path = tmp_path_factory.mktemp("mesh") / "two.msh"
    path.write_text(TWO_SQUARES, encoding="utf-8")
    return read_mesh(Mesh(file=str(path), surface=("fluid",)))


@pytest.fixture
def read(tmp_path):
    """Read a file, after writing it if there is content, in a folder with an awkward name."""
    folder = tmp_path / "mes données"
    folder.mkdir()

    def read(name, content=None, **keys):
        if content is not None:
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mesh(Mesh(file=str(folder / name), **keys))

    read.folder = folder
    return read
