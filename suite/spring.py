"""A cylinder on a spring across a stream, at resonance with its own shedding. It is calmed by rotating it.

The mesh moves with the body. The state is the velocity w relative to it, and two numbers: the body's velocity with
its sign turned, s, and its displacement. So the fluid's own velocity is w - (0, s), and far away w = (1, s).
"""

from pathlib import Path

import numpy as np
import ufl
from ufl import div, grad, inner

from spod_fenicsx import Constraint, Dirichlet, Equation, Output

VISCOSITY, MASS, PERIOD = 1 / 60, 10 * np.pi / 4, 7.0  # ten times the mass of the fluid that it displaces
STIFFNESS = MASS * (2 * np.pi / PERIOD) ** 2
AREA = 24 * 16 - np.pi / 4  # a uniform component's terms are divided by it, since they are integrals too

SPRING = {
    "equation": "custom",
    "mesh": {"file": str(Path(__file__).with_name("flows") / "open.geo")},
    "time": {"end": 42, "steps": 140, "scheme": "bdf2"},
    "parameters": {"count": 1},
    "initial": {"start": "steady", "mean": [0, 0, 0, 0.4], "parameter_mode": [0, 0, 0.2, 0], "develop": 42},
    "control": {"lower": -2.0, "upper": 2.0},  # the surface's speed
    "cost": {"state": "steady-distance", "control_weight": 2.0},
    "sensors": {"outputs": ["displacement", "probe"]},
}


def relative(y):
    return ufl.as_vector([y[0], y[1]])


def absolute(y):
    return ufl.as_vector([y[0], y[1] - y[2]])


def spring(domain):
    """The test function of s moves the body, so its equation holds the fluid's force without a surface integral."""
    dx = domain.dx(degree=5)

    def energy(y, v):
        return (inner(absolute(y), absolute(v)) + (MASS * y[2] * v[2] + STIFFNESS * y[3] * v[3]) / AREA) * dx

    def dynamics(y, v):
        friction = VISCOSITY * inner(grad(relative(y)), grad(relative(v)))
        return (STIFFNESS * (y[3] * v[2] - y[2] * v[3]) / AREA - friction) * dx

    return Equation(
        element=("Lagrange", 2, (4,)),
        uniform=[2, 3],
        mass=energy,
        dynamics=dynamics,
        convection=lambda a, y, v: -inner(grad(relative(y)) * relative(a), absolute(v)) * dx,
        constraint=Constraint(("Lagrange", 1), lambda y, q: div(relative(y)) * q * dx),
        cost=energy,
        dirichlet=[
            Dirichlet("inlet", lambda x: 1.0, components=[0]),
            Dirichlet(["inlet", "sides"], components=[1], equals=2),
            Dirichlet("body", control_modes=[lambda x: [-2 * x[1], 2 * x[0]]], components=[0, 1]),
        ],
        outputs=[Output("displacement", value=([-1, 0], 3)), Output("probe", value=([2, 0], 1))],
    )
