from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import null_space
from toy import TINY_STEP, orders, taylor_orders

from spod_fenicsx import FullModel, InputError, load_case, optimize, project, replay, simulate
from spod_fenicsx.fem.equations.navier_stokes import navier_stokes

WALLS = ["left", "right", "bottom"]
MU = np.array([0.4, -0.7])


def cavity(lid, size=0.25, **extra):
    return {
        "equation": "navier-stokes",
        "viscosity": 0.1,
        "mesh": {"file": "builtin:square.geo", "size": size},
        "time": {"end": 1.0, "steps": 5},
        "boundary": [{"group": WALLS, "velocity": [0, 0]}, {"group": "top", "control_modes": [lid]}],
    } | extra


def divergence(model):
    return model.assembler.matrix(model.assembler.jacobian_form)[model.dofs :, : model.dofs]


@pytest.mark.parametrize("scheme", ["implicit-euler", "bdf2"])
@pytest.mark.parametrize("cost", ["enstrophy", "kinetic-energy", "steady-distance"])
def test_the_gradient_passes_a_taylor_test(scheme, cost):
    with FullModel(load_case("step", TINY_STEP | {"time.scheme": scheme, "cost.state": cost})) as model:
        assert taylor_orders(model.at(MU), model.initial_state(MU), size=0.1) == pytest.approx(2, abs=0.05)


def manufactured_flow(cells, steps, scheme, amplitude):
    """y = a(t) curl(sin^2(pi x) sin^2(pi y)) / pi and p = a(t) cos(pi x) y in a closed box: end state and error."""
    start = {"mean": ["sin(pi*x)^2*sin(2*pi*y)", "-sin(2*pi*x)*sin(pi*y)^2"]}
    physics = load_case(cavity([1, 0], 1 / cells, initial=start, time={"end": 1.0, "steps": steps, "scheme": scheme}))

    def exact(mesh):
        x, y = np.pi * ufl.SpatialCoordinate(mesh)
        return ufl.as_vector([ufl.sin(x) ** 2 * ufl.sin(2 * y), -ufl.sin(2 * x) * ufl.sin(y) ** 2]), ufl.cos(x) * y

    def forced(domain):
        (y, p), equation = exact(domain.mesh), navier_stokes(domain, physics)
        sources = y, ufl.grad(p) - 0.1 * ufl.div(ufl.grad(y)), ufl.grad(y) * y
        controls = [lambda v, s=s: ufl.inner(s, v) * domain.dx(degree=6) for s in sources]
        return replace(
            equation, controls=controls, dirichlet=[replace(d, control_modes=()) for d in equation.dirichlet]
        )

    with FullModel(physics.model_copy(update={"equation": "custom"}), equation=forced) as model:
        a, slope = amplitude(np.linspace(0, 1, steps + 1)[1:])
        end = replay(model.at(), model.initial_state(), np.column_stack([slope, a, a**2])).states[-1]
        model.assembler.place(model.layout.padded(end))
        error = model.assembler.state - fem.Constant(model.domain.mesh, a[-1]) * exact(model.domain.mesh)[0]
        squared = fem.assemble_scalar(model.assembler.compile(ufl.inner(error, error) * model.domain.dx(degree=8)))
        return end, np.sqrt(squared)


def test_order_three_in_space():
    errors = [manufactured_flow(n, 4, "implicit-euler", lambda t: (1 + t, 1 + 0 * t))[1] for n in (12, 24, 48)]
    assert orders(errors) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(("scheme", "order"), [("implicit-euler", 1), ("bdf2", 2)])
def test_order_in_time(scheme, order):
    runs = [manufactured_flow(10, n, scheme, lambda t: (1 + np.sin(4 * t), 4 * np.cos(4 * t))) for n in (80, 160, 320)]
    assert orders(np.linalg.norm(np.diff([end for end, _ in runs], axis=0), axis=1)) == pytest.approx(order, abs=0.1)
    assert runs[-1][1] < 2e-2


@pytest.mark.parametrize("scheme", ["implicit-euler", "bdf2"])
def test_a_complete_basis_reproduces_the_full_model_under_jumping_controls(scheme):
    with FullModel(load_case("step", TINY_STEP | {"mesh.size": 1.0, "viscosity": 0.1, "time.scheme": scheme})) as model:
        fixed = np.eye(model.dofs)[model.boundary.dofs]
        basis = null_space(np.vstack([divergence(model).toarray(), fixed]))
        basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ model.mass @ basis)).T
        reduced, y0 = project(model, basis), model.initial_state(MU)
        controls = 0.3 * np.random.default_rng(0).standard_normal((8, 2))
        full, small = (
            replay(model.at(MU), y0, controls),
            replay(reduced.at(MU), reduced.measure(y0, MU), controls),
        )
        np.testing.assert_allclose(reduced.reconstruct(small.states[1:], controls, MU), full.states[1:], atol=1e-8)
        assert small.cost == pytest.approx(full.cost, rel=1e-9)
        for name in ("dynamics", "cost", "lifting"):
            np.testing.assert_allclose(
                getattr(reduced.truncated(5), name), getattr(project(model, basis[:, :5]), name), atol=1e-10
            )


def test_the_steady_state_stays_and_costs_nothing():
    settings = {
        "initial.start": "steady",
        "cost.state": "steady-distance",
        "viscosity": 0.005,
        "mesh.size": 0.25,
    }
    with FullModel(load_case("step", TINY_STEP | settings)) as model:
        run = simulate(model.at(MU), model.initial_state(MU))
        assert run.cost < 1e-16
        assert np.abs(run.states[0] - model.initial_state()).max() > 0.1


def test_a_perturbed_start_is_divergence_free_and_develops():
    settings = TINY_STEP | {"initial.mean": ["0.3*x", "0.2*y"]}
    with (
        FullModel(load_case("step", settings)) as model,
        FullModel(load_case("step", settings | {"initial.develop": 1})) as later,
    ):
        y0 = model.initial_state()
        assert np.abs(divergence(model) @ y0).max() < 1e-12 < 0.01 < np.abs(y0 - model.lifting[:, 0]).max()
        np.testing.assert_allclose(later.initial_state(), simulate(model.at(), y0).states[4], atol=1e-8)


@pytest.mark.parametrize("order", [1, -1])
def test_a_wall_at_rest_keeps_the_corners_of_a_lid(order):
    entries = [{"group": WALLS, "velocity": [0, 0]}, {"group": "top", "velocity": [1, 0]}][::order]
    entries.append({"group": "bottom", "control_modes": [[1, 0]]})
    entries[order < 0]["group"] = ["left", "right"]
    with FullModel(load_case(cavity([1, 0], boundary=entries))) as model:
        x, y = model.coordinates[::2].T
        speed = model.initial_state()[::2]
        assert speed[y > 1 - 1e-9] == pytest.approx(1.0 * (np.abs(x[y > 1 - 1e-9] - 0.5) < 0.49))


def test_an_enclosed_flow_can_be_controlled():
    with FullModel(
        load_case(cavity([1, 0], initial={"mean": ["y - 0.5", "0.5 - x"]}, cost={"control_weight": 1e-3}))
    ) as model:
        y0 = model.initial_state()
        run = optimize(model.at(), y0).trajectory
        assert run.cost < 0.99 * simulate(model.at(), y0).cost
        assert np.abs(divergence(model) @ run.states.T).max() < 1e-10


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (cavity([0, 1]), "net flux"),
        (cavity([0, 0]), "input 1 is zero"),
        (cavity([1, 0], boundary=[{"group": "top", "control_modes": [[1, 0]]}]), "left"),
        (cavity([1, 0], boundary=[{"group": "lid", "control_modes": [[1, 0]]}]), "bottom"),
    ],
)
def test_impossible_boundaries_are_named(case, words):
    with pytest.raises(InputError, match=words):
        FullModel(load_case(case))
