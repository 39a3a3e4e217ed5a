import json

import numpy as np
import pytest
import ufl
from own_equations import complete_basis, cubic, galerkin_error, heat, motley, small_case, two_species
from processes import ROOT, python

from spod_fenicsx import Dirichlet, Equation, FullModel, load_case, project, replay, run, simulate


def test_inputs_and_loads_heat_as_the_energy_balance_says():
    def equation(domain):
        controls = [lambda v: v * domain.dx, lambda v: v * domain.ds("left", "top")]
        return heat(domain, controls=controls, loads=[lambda v: v * domain.ds("bottom")])

    with FullModel(small_case(parameters={"count": 1}), equation=equation) as model:
        final = replay(model.at([0.7]), np.zeros(model.dofs), np.tile([0.2, 0.3], (10, 1))).states[-1]
        assert (model.mass @ final).sum() == pytest.approx(0.2 + 2 * 0.3 + 0.7)


def test_a_dirichlet_input_leads_to_the_linear_profile():
    def equation(domain):
        return heat(
            domain,
            controls=[],
            dirichlet=[Dirichlet("right"), Dirichlet("left", control_modes=[lambda x: 1])],
        )

    with FullModel(small_case(time={"end": 1e4, "steps": 5}), equation=equation) as model:
        final = replay(model.at(), np.zeros(model.dofs), np.full((5, 1), 2.0)).states[-1]
        np.testing.assert_allclose(final, 2 * (1 - model.coordinates[:, 0]), atol=1e-9)


def test_quadratic_terms_in_dynamics_are_projected_exactly():
    def equation(domain):
        x = ufl.SpatialCoordinate(domain.mesh)
        return heat(
            domain,
            lambda y, v: (ufl.sin(x[0]) + (1 - y) ** 2 / 2 - y * y.dx(0)) * v * domain.dx,
            dirichlet=[Dirichlet("left", lambda x: x[1], control_modes=[lambda x: 1])],
        )

    with FullModel(small_case(), equation=equation) as model:
        reduced = project(model, complete_basis(model)[:, :5])
        assert reduced.interpolation is None
        assert max(galerkin_error(model, reduced, np.linspace(-1, 2, 5), np.array([0.4, -0.7]))) < 1e-12


@pytest.mark.parametrize("equation", [motley, two_species])
def test_the_complete_reduced_model_follows_the_full_one(equation):
    case = small_case(2, parameters={"count": 1}, basis={"interpolation_points": 10**6})
    with FullModel(case, equation=equation) as model:
        reduced, mu = project(model, complete_basis(model)), [0.2]
        y0 = model.initial_state(mu) + model.admissible(0.3 * np.cos(model.coordinates[:, 1]))
        controls = 0.2 * np.sin(np.arange(10 * reduced.inputs)).reshape(10, -1)
        full = replay(model.at(mu), y0, controls)
    small = replay(reduced.at(mu), reduced.measure(y0, mu), controls)
    np.testing.assert_allclose(reduced.reconstruct(small.states[1:], controls, mu), full.states[1:], atol=1e-8)
    assert small.cost == pytest.approx(full.cost, rel=1e-8)


def test_a_cubic_reaction_follows_its_ordinary_differential_equation():
    with FullModel(small_case(), equation=cubic) as model:
        y = simulate(model.at(), np.full(model.dofs, 0.5)).states
    np.testing.assert_allclose(np.diff(y, axis=0) / 0.1, y[1:] - y[1:] ** 3, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("equation", [motley, two_species])
def test_a_whole_study_comes_close_to_the_optimum(equation, tmp_path):
    case = small_case(
        4,
        parameters={"count": 2, "scale": 0.3},
        initial={"parameter_mode": ["cos(k*x)"] * (2 if equation is two_species else 1)},
        cost={"control_weight": 0.1},
        sampling={"count": 4},
        basis={"size": 8},
        feedback={"controllers": ["lqr-reference", "tracking"], "validation_count": 2},
        evaluation={"count": 2, "robustness": False},
    )
    assert run(case, tmp_path, equation=equation)["controllers"]["tracking"]["excess"] < 0.01


@pytest.mark.slow
def test_allen_cahn_demo_is_within_five_percent_of_the_optimum(tmp_path):
    python(ROOT / "demos" / "allen_cahn.py", tmp_path, ranks=2, timeout=1200)
    controllers = json.loads((tmp_path / "results.json").read_text())["controllers"]
    assert controllers["tt"]["excess"] < 0.05
    assert controllers["uncontrolled"]["excess"] > 1


@pytest.mark.parametrize(("target", "steady"), [(0.9, 1.0), (-1.2, -1.0), (0.2, 0.0)])
def test_of_several_steady_states_the_costs_target_chooses(target, steady):
    def bistable(domain):
        def mass(y, v):
            return y * v * domain.dx

        return Equation(mass=mass, cost=mass, dynamics=lambda y, v: ((y - y**3) * v - y.dx(0) * v.dx(0)) * domain.dx)

    case = {"equation": "custom", "mesh": {"file": "builtin:line.geo"}, "time": {"end": 1, "steps": 2}}
    with FullModel(load_case(case, {"cost.target": target}), equation=bistable) as full:
        np.testing.assert_allclose(full.steady_state(np.zeros(0)), steady, atol=1e-9)
