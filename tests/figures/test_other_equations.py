"""Problems that no default was chosen on. Their cases state the physics alone."""

import pytest
import ufl

from spod_fenicsx import Equation, Study

pytestmark = pytest.mark.slow

PLATE = {
    "equation": "custom",
    "mesh": {"file": "builtin:square.geo", "size": 0.12},
    "time": {"end": 4.0, "steps": 32},
    "parameters": {"count": 4, "scale": 1.0},
    "initial": {"mean": 0.1, "parameter_mode": "0.2 * cos((k-1)%2*pi*x) * cos((k-1)//2*pi*y) / k"},
    "cost": {"control_weight": 0.1},
}
CAVITY = {
    "equation": "navier-stokes",
    "viscosity": 0.01,
    "mesh": {"file": "builtin:square.geo", "size": 0.12},
    "time": {"end": 6.0, "steps": 24},
    "parameters": {"count": 2, "scale": 1.0},
    "boundary": [
        {"group": "top", "velocity": ["sin(pi*x)", "0"], "parameter_mode": ["0.3*sin(k*pi*x)", "0"]},
        {"group": ["left", "bottom"], "velocity": ["0", "0"]},
        {"group": "right", "control_modes": [["0", "sin(pi*y)"]]},
    ],
    "cost": {"state": "kinetic-energy", "control_weight": 0.01},
}


def reacting(reaction, wind):
    def equation(domain):
        dx, x = domain.dx, ufl.SpatialCoordinate(domain.mesh)
        return Equation(
            mass=lambda y, v: y * v * dx,
            dynamics=lambda y, v: (-0.15 * ufl.dot(ufl.grad(y), ufl.grad(v)) + (reaction(y) - wind * y.dx(0)) * v) * dx,
            controls=[lambda v, at=at: ufl.exp(-10 * ((x[0] - 0.3) ** 2 + (x[1] - at) ** 2)) * v * dx for at in (0, 1)],
            cost=lambda y, v: y * v * dx,
        )

    return equation


PROBLEMS = {
    "fisher-kpp": (PLATE, reacting(lambda y: y * (1 - y), 0.3)),
    "thermal-runaway": (PLATE, reacting(lambda y: 0.4 * (ufl.exp(y) - 1), 0.0)),
    "cavity": (CAVITY, None),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_defaults_come_close_to_the_optimum(name, tmp_path):
    case, equation = PROBLEMS[name]
    with Study(case, tmp_path, equation=equation) as study:
        found = study.evaluate()["controllers"]
    print({law: (found[law]["excess"], found[law]["late_cost"], found[law]["flags"]) for law in found})
    assert found["best"]["excess"] < 0.03
    assert found["tt"]["excess"] < 0.1
