from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import ufl
from toy import COS, TINY_BURGERS, orders, taylor_orders

from spod_fenicsx import FullModel, InputError, SpodError, load_case, optimize, project, replay, simulate
from spod_fenicsx.fem.equations.burgers import burgers
from spod_fenicsx.study.dense_sdre import dense_sdre


@pytest.mark.parametrize(
    ("name", "start", "uncontrolled", "optimal"),
    [
        ("burgers", "0.05", 0.125, 0.009287943),
        ("burgers", COS, 11.569596, 0.043929815),
        ("burgers-unstable", "0.05", 9.325122e6, 0.0564042),
        ("burgers-unstable", COS, 9.164285e8, 0.0824690),
    ],
)
def test_reference_costs_from_a_cold_start(name, start, uncontrolled, optimal):
    with FullModel(load_case(name, {"initial.mean": start})) as model:
        assert model.dofs == 289
        assert optimize(model.at(), model.initial_state()).cost == pytest.approx(optimal, rel=1e-5)
        model.forget()
        assert simulate(model.at(), model.initial_state()).cost == pytest.approx(uncontrolled, rel=1e-5)


@pytest.mark.parametrize("scheme", ["implicit-euler", "bdf2"])
def test_the_gradient_passes_a_taylor_test(scheme):
    with FullModel(load_case("burgers", TINY_BURGERS | {"initial.mean": "0.2*x*y", "time.scheme": scheme})) as model:
        assert taylor_orders(model.at(), model.initial_state()) == pytest.approx(2, abs=0.05)


def manufactured_error(cells, steps, scheme, amplitude, end):
    """The error at the end for y = a(t) cos(pi x) cos(pi y), whose source enters through three distributed inputs."""
    settings = {"mesh.size": 1 / cells, "time.end": end, "time.steps": steps, "time.scheme": scheme}
    physics = load_case("burgers", settings | {"viscosity": 0.3, "growth": 0.2, "initial.mean": "2*" + COS})

    def forced(domain):
        x = ufl.SpatialCoordinate(domain.mesh)
        shape = ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1])
        sources = shape, (0.6 * np.pi**2 - 0.2) * shape, shape * (shape.dx(0) + shape.dx(1))
        return replace(burgers(domain, physics), controls=[lambda v, s=s: s * v * domain.dx(degree=4) for s in sources])

    with FullModel(physics.model_copy(update={"equation": "custom"}), equation=forced) as model:
        a, slope = amplitude(np.linspace(0, end, steps + 1)[1:])
        run = replay(model.at(), model.initial_state(), np.column_stack([slope, a, a**2]))
        return run.states[-1] - a[-1] * model.initial_state(), model.mass


def norm(error, mass):
    return np.sqrt(error @ mass @ error)


def test_order_two_in_space():
    # Implicit Euler is exact for an amplitude that is linear in time.
    errors = [
        norm(*manufactured_error(n, 4, "implicit-euler", lambda t: (1 + t, 1 + 0 * t), 0.4)) for n in (32, 64, 128)
    ]
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("implicit-euler", 1), ("bdf2", 2)])
def test_order_in_time(scheme, order):
    runs = [
        manufactured_error(16, n, scheme, lambda t: (np.cos(4 * t), -4 * np.sin(4 * t)), 1.0)
        for n in (80, 160, 320, 640)
    ]
    # Differences of successive errors cancel the mesh's share.
    assert orders([norm(a - b, mass) for (a, mass), (b, _) in pairwise(runs)]) == pytest.approx(order, abs=0.1)
    assert norm(*runs[-1]) < 5e-3


@pytest.mark.parametrize("scheme", ["implicit-euler", "bdf2"])
def test_a_complete_basis_reproduces_the_full_model(scheme):
    with FullModel(
        load_case(
            "burgers-unstable",
            {
                "mesh.size": 0.2,
                "viscosity": 0.05,
                "time.end": 3,
                "time.steps": 10,
                "time.scheme": scheme,
                "initial.mean": COS,
            },
        )
    ) as model:
        reduced = project(model, np.linalg.inv(np.linalg.cholesky(model.mass.toarray())).T)
        y0, controls = model.initial_state(), 0.02 * np.random.default_rng(0).standard_normal((10, 1))
        full, small = replay(model.at(), y0, controls), replay(reduced.at(), reduced.measure(y0), controls)
        np.testing.assert_allclose(reduced.reconstruct(small.states), full.states, atol=1e-8)
        assert optimize(reduced.at(), reduced.measure(y0)).cost == pytest.approx(
            optimize(model.at(), y0).cost, rel=1e-8
        )


def test_a_bounded_optimum_meets_the_kkt_conditions():
    from spod_fenicsx import cost_gradient

    with FullModel(load_case("burgers", {"control.lower": -0.008, "control.upper": 0.0})) as model:
        run = optimize(model.at(), model.initial_state()).trajectory
        gradient = cost_gradient(model.at(), run)
    assert run.controls.min() == -0.008
    assert 0.009287943 < run.cost < 0.125
    np.testing.assert_allclose(np.clip(run.controls - gradient, -0.008, 0), run.controls, atol=2e-5)


def test_the_dense_sdre_is_nearly_optimal_and_has_a_size_limit():
    with FullModel(load_case("burgers", TINY_BURGERS | {"time.end": 20, "time.steps": 40})) as model:
        y0 = model.initial_state()
        assert simulate(model.at(), y0, dense_sdre(model)).cost < 1.02 * optimize(model.at(), y0).cost
    with (
        FullModel(load_case("burgers", {"mesh.size": 1 / 30})) as model,
        pytest.raises(InputError, match="600"),
    ):
        dense_sdre(model)


@pytest.mark.parametrize("settings", [{"solver.petsc": {"ksp_type": "gmres", "pc_type": "ilu"}}, {"solver.memory": 0}])
def test_solver_settings_do_not_move_the_optimum(settings):
    with FullModel(load_case("burgers", settings | {"initial.mean": COS})) as model:
        assert optimize(model.at(), model.initial_state()).cost == pytest.approx(0.043929815, rel=1e-7)


def test_a_misspelt_petsc_option_is_named():
    with pytest.raises(InputError, match="does not use ksp_tpye in"):
        FullModel(load_case("burgers", {"solver.petsc": {"ksp_tpye": "gmres", "mat_mumps_icntl_14": 50}}))


def test_mumps_out_of_memory_is_named():
    with pytest.raises(SpodError, match="MUMPS ran out of memory"):
        FullModel(load_case("step", {"solver.petsc": {"mat_mumps_icntl_23": 1}}))


def test_an_unknown_petsc_option_value_is_bad_input():
    with pytest.raises(InputError, match="petsc"):
        FullModel(load_case("burgers", {"solver.petsc": {"pc_type": "nonsense"}}))
