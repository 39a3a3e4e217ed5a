"""Null spaces, and solvers that are not exact: both give the answers of a regular problem under LU factors."""

import numpy as np
import pytest

from spod_fenicsx import FullModel, load_case
from spod_fenicsx.errors import NumericalError

NONE = np.zeros(0)
BLOCK = {"solver.petsc.pc_type": "block"}
SQUARE = {
    "equation": "navier-stokes",
    "viscosity": 1,
    "mesh": {"file": "builtin:square.geo", "size": 0.125},
    "time": {"end": 1, "steps": 50},
}
SIDES = {"group": "left", "periodic": "right"}
BOX = SQUARE | {"boundary": [SIDES, {"group": "bottom", "periodic": "top"}]}


def rightmost(source, settings, count):
    with FullModel(load_case(source, settings)) as model:
        mu = np.zeros(model.case.parameters.count)
        return model.eigenmodes(mu, model.steady_state(mu), count)[0]


def test_convection_between_stress_free_plates_sets_in_at_rayleighs_number():
    plates = [{"group": "bottom", "slip": True, "temperature": 1}, {"group": "top", "slip": True, "temperature": 0}]
    wavenumber = 2 * np.pi
    critical = (wavenumber**2 + np.pi**2) ** 3 / wavenumber**2
    layer = {"equation": "boussinesq", "diffusivity": 1, "buoyancy": [0, critical], "boundary": [SIDES, *plates]}
    # A uniform drift, the rolls in two phases, and then the first mode of diffusion across the layer.
    assert rightmost(SQUARE | layer, {"mesh.size": 0.0625}, 4) == pytest.approx([0, 0, 0, -(np.pi**2)], abs=5e-3)


@pytest.mark.parametrize("solver", [{}, BLOCK])
def test_a_flow_that_may_drift_keeps_its_momentum(solver):
    with FullModel(load_case(BOX, {"load": ["4*pi^2*sin(2*pi*y)", 0]} | solver)) as model:
        state = model.steady_state(NONE).reshape(-1, 2)
        exact = np.sin(2 * np.pi * model.coordinates[::2, 1])
    assert state == pytest.approx(np.column_stack([exact, 0 * exact]), abs=2e-3)


def test_a_flow_that_accelerates_for_ever_has_no_steady_state():
    case = load_case(BOX, {"load": [1, 0], "mesh.size": 0.25})
    with FullModel(case) as model, pytest.raises(NumericalError, match="No steady state"):
        model.steady_state(NONE)


def test_incomplete_factors_give_the_eigenvalues_of_lu():
    mesh = {"mesh.size": 0.05}
    incomplete = rightmost("burgers", mesh | {"solver.petsc.pc_type": "ilu"}, 3)
    assert incomplete[0] == 0 and incomplete == pytest.approx(rightmost("burgers", mesh, 3), abs=1e-9)


def test_gmres_gives_the_eigenvalues_of_lu():
    walls = [{"group": "top", "velocity": [1, 0]}, {"group": ["left", "right", "bottom"], "velocity": [0, 0]}]
    cavity = SQUARE | {"viscosity": 0.01, "boundary": walls}
    assert rightmost(cavity, BLOCK, 2) == pytest.approx(rightmost(cavity, {}, 2), abs=1e-8)


def test_gmres_gives_the_wall_shear_of_a_periodic_channel():
    channel = SQUARE | {
        "load": [1, 0],
        "boundary": [SIDES, {"group": ["bottom", "top"], "velocity": [0, 0]}],
        "output": [{"name": "shear", "force": {"group": "bottom", "direction": [1, 0]}}],
    }
    with FullModel(load_case(channel, BLOCK | {"mesh.size": 0.25})) as model:
        assert model.at().outputs(model.steady_state(NONE), NONE, NONE) == pytest.approx([0.5], abs=1e-8)
