"""Convection in the Boussinesq approximation, from a case. The state is [velocity, temperature]."""

from typing import Any

import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner

from spod_fenicsx.case.schema import Case
from spod_fenicsx.fem.equations.geometry import vector_of
from spod_fenicsx.fem.equations.interface import Constraint, Dirichlet, Equation, Form
from spod_fenicsx.fem.equations.navier_stokes import (
    field_of,
    flow_measure,
    transport,
    velocity_conditions,
    viscous_terms,
    with_grad_div,
)
from spod_fenicsx.fem.mesh import Domain


def boussinesq(domain: Domain, case: Case) -> Equation:
    """u_t - nu Lap u + (u . grad) u + grad p = b T, div u = 0 and T_t - kappa Lap T + u . grad T = 0."""
    dx, last = flow_measure(domain), domain.dimension
    kappa = fem.Constant(domain.mesh, case.diffusivity)
    buoyancy = fem.Constant(domain.mesh, vector_of(domain, case.buoyancy or (), "buoyancy"))
    viscous, parameter_terms = viscous_terms(
        domain, case, lambda nu, y, v: -nu * inner(grad(velocity(y)), grad(velocity(v))) * dx
    )

    def dynamics(y: Any, v: Any) -> Form:
        conduction = -kappa * inner(grad(y[last]), grad(v[last]))
        return viscous(y, v) + (conduction + y[last] * dot(buoyancy, velocity(v))) * dx

    def measured(y: Any) -> Any:
        if case.cost.state == "enstrophy":
            return ufl.curl(velocity(y))
        return y if case.cost.state == "steady-distance" or case.cost.target else velocity(y)

    temperatures = [
        Dirichlet(
            entry.groups,
            value=field_of((entry.temperature or "0",)),
            control_modes=[field_of((heater,)) for heater in entry.heaters],
            components=[last],
        )
        for entry in case.boundary
        if entry.temperature is not None or entry.heaters
    ]
    return Equation(
        element=("Lagrange", 2, (last + 1,)),
        mass=lambda y, v: inner(y, v) * dx,
        dynamics=with_grad_div(domain, case, dynamics, velocity),
        parameter_terms=parameter_terms,
        convection=lambda a, y, v: -inner(transport(case, velocity(a), y), v) * dx,
        constraint=Constraint(("Lagrange", 1), lambda y, q: div(velocity(y)) * q * dx),
        dirichlet=[*velocity_conditions(domain, case), *temperatures],
        cost=lambda y, v: inner(measured(y), measured(v)) * dx,
    )


def velocity(y: Any) -> Any:
    return ufl.as_vector([y[axis] for axis in range(len(y) - 1)])
