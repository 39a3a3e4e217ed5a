import numpy as np
import own_equations
import pytest
import ufl
from own_equations import complete_basis, cubic, galerkin_error, heat, motley, small_case, two_species
from processes import python
from ufl import div, grad, inner

from spod_fenicsx import Constraint, Dirichlet, Equation, FullModel, InputError, load_model, project, simulate

ALL_POINTS = {"interpolation_points": 10**4}


def drag(domain):
    dx = domain.dx
    return Equation(
        element=("Lagrange", 2, (2,)),
        mass=lambda y, v: inner(y, v) * dx,
        dynamics=lambda y, v: -(inner(grad(y), grad(v)) + inner(y, y) * inner(y, v)) * dx,
        constraint=Constraint(("Lagrange", 1), lambda y, q: div(y) * q * dx),
        dirichlet=[Dirichlet("left")],
        controls=[lambda v: v[1] * dx],
        cost=lambda y, v: inner(y, v) * dx,
    )


@pytest.mark.parametrize("equation", [motley, two_species, drag])
def test_all_points_give_the_galerkin_model(equation):
    generator = np.random.default_rng(0)
    with FullModel(small_case(2, parameters={"count": 1}, basis=ALL_POINTS), equation=equation) as model:
        reduced = project(model, complete_basis(model))
        z, u = 0.05 * generator.standard_normal(reduced.modes), generator.uniform(-0.3, 0.3, reduced.inputs)
        assert max(galerkin_error(model, reduced, z, u, [0.3])) < 1e-11
        assert max(galerkin_error(model, reduced.truncated(4), z[:4], u, [0.3])) < 1e-11
    value, slope = reduced.interpolation.linearise(np.eye(len(reduced.cost))[0] * 1.0)
    assert reduced.lifting[:, 0].any() or max(np.abs(value).max(), np.abs(slope).max()) < 1e-14


def cosine_basis(model, count):
    x, y = model.coordinates.T
    fields = np.array([np.cos(i * np.pi * x) * np.cos(j * np.pi * y) for i in range(count) for j in range(count)]).T
    return fields @ np.linalg.inv(np.linalg.cholesky(fields.T @ model.mass @ fields)).T


def unseen_error(points, training_states, cells=12):
    generator = np.random.default_rng(0)
    with FullModel(small_case(cells, basis={"interpolation_points": points}), equation=cubic) as model:
        basis = cosine_basis(model, 3)
        unseen, seen = np.split(generator.uniform(-0.5, 0.5, (10 + training_states, 9)), [10])
        reduced = project(model, basis, states=seen @ basis.T)
        return np.mean([galerkin_error(model, reduced, z, np.zeros(1))[0] for z in unseen]), reduced


def test_error_falls_with_the_point_count():
    errors = [unseen_error(points, 200)[0] for points in (5, 15, 45, 135)]
    assert (np.diff(errors) < 0).all(), errors
    assert errors[-1] < 1e-2 * errors[0]


@pytest.mark.parametrize("states", [0, 1, 2])
def test_few_states_still_give_a_sound_model(states):
    assert unseen_error(90, states)[0] < 0.02


def test_online_sizes_ignore_the_mesh():
    coarse, fine = (unseen_error(20, 20, cells)[1].interpolation for cells in (4, 12))
    assert coarse.sampler.shape == fine.sampler.shape == (1, 20, 11)
    assert coarse.weights.shape == fine.weights.shape == (9, 20)


@pytest.mark.slow
def test_partitioned_mesh_gives_the_same_file(tmp_path):
    python("-m", "mpi4py", own_equations.__file__, tmp_path / "model.npz", ranks=2, timeout=300)
    stored = load_model(tmp_path / "model.npz")
    case = small_case(parameters={"count": 1}, basis={"interpolation_points": 25})
    with FullModel(case, equation=motley) as model:
        reduced = project(model, complete_basis(model), states=0.5 * np.sin(model.coordinates.T))
    z0 = reduced.measure(0.5 * np.sin(model.coordinates[:, 0]), [0.1])
    serial, parallel = (simulate(item.at([0.1]), z0).states for item in (reduced, stored))
    np.testing.assert_allclose(parallel, serial, atol=1e-7)


def test_many_points_are_linearised_at_once():
    terms = unseen_error(20, 20, 4)[1].interpolation
    w = np.random.default_rng(0).standard_normal((3, 11))
    for together, alone in zip(terms.linearise(w), terms.linearise(w[1]), strict=True):
        np.testing.assert_allclose(together[1], alone, atol=1e-12)


@pytest.mark.parametrize(
    ("reaction", "named"),
    [
        (lambda y, v, dx: ufl.erf(y) * v * dx, "Erf"),
        (lambda y, v, dx: ufl.sqrt(y) * v * dx, "y = 0"),
        (lambda y, v, dx: ufl.avg(y) ** 3 * ufl.avg(v) * ufl.dS, "dx"),
    ],
)
def test_what_cannot_be_reduced_is_refused(reaction, named):
    def equation(domain):
        return heat(domain, lambda y, v: reaction(y, v, domain.dx))

    with FullModel(small_case(), equation=equation) as model, pytest.raises(InputError, match=named):
        project(model, complete_basis(model))


@pytest.mark.parametrize("recombine", [0, 1], ids=["triangles", "quadrilaterals"])
def test_curved_cells_keep_the_quadrature_of_the_full_model(recombine, tmp_path):
    (tmp_path / "disk.geo").write_text(
        f'SetFactory("OpenCASCADE"); Disk(1) = {{0, 0, 0, 1}}; Physical Curve("rim") = {{1}};\n'
        f"Mesh.RecombineAll = {recombine}; Mesh.SubdivisionAlgorithm = {recombine};\n"
    )

    def equation(domain):
        return heat(domain, lambda y, v: ufl.sin(y) * v * domain.dx - y**4 * v * domain.ds())

    case = small_case(mesh={"file": tmp_path / "disk.geo", "size": 1.0, "order": 2}, basis=ALL_POINTS)
    with FullModel(case, equation=equation) as model:
        reduced = project(model, complete_basis(model))
        z = reduced.measure(np.sin(model.coordinates @ [1, 2]))
        assert max(galerkin_error(model, reduced, z, np.ones(1))) < 1e-11
