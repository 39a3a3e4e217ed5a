"""Skew-symmetric convection and the grad-div term."""

import numpy as np
import pytest

from spod_fenicsx import FullModel, InputError, load_case, simulate

NONE = np.zeros(0)
BOTH = {"convection": "skew-symmetric", "grad_div": 0.1}
BOX = {
    "equation": "navier-stokes",
    "viscosity": 1e-6,
    "mesh": {"file": "builtin:square.geo", "size": 0.2},
    "time": {"end": 4, "steps": 200},
    "initial": {"mean": ["sin(2*pi*y) + x*sin(4*pi*y)", "sin(3*pi*x)"]},
    "boundary": [{"group": ["left", "right", "bottom", "top"], "velocity": [0, 0]}],
}
HEATED = {"equation": "boussinesq", "diffusivity": 1e-6, "buoyancy": [0, 0], "initial.mean": ["y", "x*x", "x*y"]}


def energies(settings):
    with FullModel(load_case(BOX, settings)) as model:
        return model.norms(simulate(model.at(), model.initial_state(), accuracy=1e-8).states.T) ** 2


def test_an_unresolved_flow_gains_no_energy_under_the_skew_symmetric_form():
    assert np.diff(energies(BOTH | {"grad_div": 1e-9})).max() < 0


@pytest.mark.slow
def test_it_does_gain_energy_under_the_standard_form():
    assert np.diff(energies({"time.end": 1.5, "time.steps": 300})).max() > 0


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, HEATED])
def test_skew_symmetric_convection_does_no_work_on_any_field_within_walls(settings):
    with FullModel(load_case(BOX, settings | BOTH)) as model:
        x = model.layout.padded(np.random.default_rng(0).standard_normal(model.dofs))
        x[model.boundary.dofs] = 0
        quadratic = (model.assembler.residual(x, 0.0) + model.assembler.residual(-x, 0.0)) / 2
        assert model.residual.convection is not None  # the fast kernel has the same form
    assert abs(x @ quadratic) < 1e-12 * np.abs(x) @ np.abs(quadratic)


def test_grad_div_keeps_a_fluid_at_rest_under_a_force_that_the_pressure_balances():
    """The force is the gradient of x^3 y^2, which no pressure on the mesh matches. The velocity takes up the rest."""

    def speed(weight):
        settings = BOTH | {"viscosity": 0.01, "load": ["3*x^2*y^2", "2*x^3*y"], "grad_div": weight}
        with FullModel(load_case(BOX, settings)) as model:
            return np.abs(model.steady_state(NONE)).max()

    assert speed(10) < 0.01 * speed(1e-9)


@pytest.mark.slow
def test_schaefer_and_tureks_drag_is_the_same_with_both():
    drag = {"name": "drag", "force": {"group": "cylinder", "direction": [1, 0]}, "scale": 2 / (0.2**2 * 0.1)}
    settings = {"mesh.size": 0.04, "boundary.0.velocity": ["1.2*y*(0.41 - y)/0.41^2", 0], "output": [drag]}
    with FullModel(load_case("cylinder", settings | BOTH | {"grad_div": 0.002})) as model:
        mu, u = np.zeros(2), np.zeros(1)
        assert model.at(mu).outputs(model.steady_state(mu), u, u) == pytest.approx([5.57953523], rel=2e-3)


@pytest.mark.parametrize("key", BOTH)
def test_an_equation_that_is_no_flow_refuses_them(key):
    with pytest.raises(InputError, match=f"{key} belongs to navier-stokes"):
        load_case("burgers", {key: BOTH[key]})
