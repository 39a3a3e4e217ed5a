"""Also a program: the parallel test runs this file under mpirun."""

import os
import sys

import numpy as np
import pytest
from processes import python

from spod_fenicsx.case.schema import Mesh
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh import Domain, load_domain
from spod_fenicsx.stack import MPI


def integral(domain, form):
    from dolfinx import fem

    return domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def test_overlapping_groups_share_a_form(fluid):
    domain = Domain(fluid, MPI.COMM_SELF)
    form = 1 * domain.ds("wall") + 10 * domain.ds(7) + 100 * domain.ds("wall", "7", 1) + 1000 * domain.ds()
    assert integral(domain, form) == pytest.approx(2 + 10 + 300 + 4000)
    assert [len(domain.facets(*groups)) for groups in [(), ("wall",), ("wall", 7), (7,)]] == [4, 2, 2, 1]


def test_uncovered_edges_are_located(fluid):
    domain = Domain(fluid, MPI.COMM_SELF)
    assert domain.covers_boundary([1, 2, 3])
    assert not domain.covers_boundary([1, 2])
    assert not domain.covers_boundary([])
    domain.require_covered([1, 2, 3])
    with pytest.raises(InputError, match=r"\(1, 0.5\).*interface"):
        domain.require_covered([1, 2])


def test_unknown_group_lists_those_that_exist(fluid):
    with pytest.raises(InputError, match=r"inlet.*entrée.*wall.*interface.*7"):
        Domain(fluid, MPI.COMM_SELF).ds("inlet")


@pytest.mark.parametrize(("incomplete", "quadrilaterals"), [(0, 0), pytest.param(0, 1, marks=pytest.mark.slow), (1, 1)])
def test_second_order_cells_follow_a_circle(read, incomplete, quadrilaterals):
    script = f"""SetFactory("OpenCASCADE"); Disk(1) = {{0, 0, 0, 1}}; Physical Curve(5) = {{1}};
        Mesh.RecombineAll = {quadrilaterals}; Mesh.SecondOrderIncomplete = {incomplete};"""
    domain = Domain(read("disk.geo", script, order=2), MPI.COMM_SELF)
    assert domain.mesh.topology.cell_name() == ("quadrilateral" if quadrilaterals else "triangle")
    # Straight edges would miss by 1e-2.
    assert integral(domain, 1 * domain.dx) == pytest.approx(np.pi, rel=1e-4)
    assert integral(domain, 1 * domain.ds(5)) == pytest.approx(2 * np.pi, rel=1e-4)


def test_three_ranks_agree_and_fail_together(tmp_path, two_squares):
    (tmp_path / "two.msh").write_text(two_squares, encoding="utf-8")
    done = python(__file__, tmp_path / "two.msh", ranks=3, timeout=120, env={"PYTHONPATH": os.pathsep.join(sys.path)})
    assert done.stdout == ""


@pytest.mark.slow
def test_a_penalty_on_inner_facets_gives_the_same_run_on_two_ranks():
    python("-m", "mpi4py", __file__, ranks=2, timeout=120, env={"PYTHONPATH": os.pathsep.join(sys.path)})


def check_inner_facets():
    import ufl
    from own_equations import heat, small_case

    from spod_fenicsx import FullModel, replay

    def equation(domain):
        return heat(domain, lambda y, v: -ufl.inner(ufl.jump(ufl.grad(y)), ufl.jump(ufl.grad(v))) * ufl.dS(domain.mesh))

    runs = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        with FullModel(small_case(), comm=comm, equation=equation) as model:
            runs.append(replay(model.at(), np.sin(5 * model.coordinates[:, 0]), np.ones((10, 1))).states)
    np.testing.assert_allclose(*runs, atol=1e-9)


def owned(domain, *groups):
    return domain.comm.allreduce(np.sum(domain.facets(*groups) < domain.mesh.topology.index_map(1).size_local))


def check_on_every_rank(two_squares):
    import ufl
    from dolfinx.mesh import compute_midpoints

    shared = load_domain(Mesh(file="builtin:step.msh"), MPI.COMM_WORLD)
    for domain in (shared, Domain(shared.data, MPI.COMM_SELF)):
        mesh, data = domain.mesh, domain.data
        assert integral(domain, 1 * domain.ds("wall", "inlet")) == pytest.approx(13)
        assert owned(domain, "outlet") == 20
        lengths = np.linalg.norm(np.diff(data.points[data.sides], axis=1), axis=2)
        inner_length = (lengths.sum() - np.linalg.norm(np.diff(data.points[data.boundary], axis=1), axis=2).sum()) / 2
        assert integral(domain, 1 * ufl.dS(mesh)) == pytest.approx(inner_length)
        assert np.allclose(compute_midpoints(mesh, 1, domain.facets("outlet"))[:, 0], 5)
        rows = mesh.topology.original_cell_index
        centres = compute_midpoints(mesh, 2, np.arange(len(rows), dtype=np.int32))
        assert np.allclose(centres[:, :2], data.points[data.cells[rows]].mean(axis=1))
    fewer_cells_than_ranks = load_domain(Mesh(file=two_squares, surface=("fluid",)), MPI.COMM_WORLD)
    assert owned(fewer_cells_than_ranks) == 4
    with pytest.raises(InputError):
        load_domain(Mesh(file=two_squares + ".missing.msh"), MPI.COMM_WORLD)


if __name__ == "__main__":
    if sys.argv[1:]:
        check_on_every_rank(sys.argv[1])
    else:
        check_inner_facets()
