"""Burgers and Navier-Stokes, from a case."""

from functools import partial
from typing import Any

import ufl
from dolfinx import fem
from ufl import div, grad, inner

from spod_fenicsx.case.expression import evaluate_profile
from spod_fenicsx.case.schema import Boundary, Case, Profile
from spod_fenicsx.fem.equations.interface import Constraint, Dirichlet, Equation, Field, Form
from spod_fenicsx.fem.mesh import Domain


def burgers(domain: Domain, case: Case) -> Equation:
    """y_t - nu Lap y + y (y_x + y_y) = alpha y, with the flux nu dy/dn = sum_i u_i profile_i."""
    dx = domain.dx
    nu, alpha = fem.Constant(domain.mesh, case.viscosity), fem.Constant(domain.mesh, case.growth)

    def flux(boundary: Boundary, profile: Profile, v: Any) -> Form:
        shape = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
        shape.interpolate(lambda x: evaluate_profile(profile, x[:2].T)[:, 0])
        return shape * v * domain.ds(*boundary.group)

    return Equation(
        mass=lambda y, v: y * v * dx,
        dynamics=lambda y, v: (alpha * y * v - nu * inner(grad(y), grad(v))) * dx,
        convection=lambda a, y, v: -a * (y.dx(0) + y.dx(1)) * v * dx,
        controls=[partial(flux, entry, mode) for entry in case.boundary for mode in entry.control_modes],
        cost=lambda y, v: y * v * dx,
    )


def navier_stokes(domain: Domain, case: Case) -> Equation:
    """y_t - nu Lap y + (y . grad) y + grad p = 0 and div y = 0, on Taylor-Hood elements."""
    domain.require_covered([group for entry in case.boundary for group in entry.group])
    # On curved cells UFL's estimate is several degrees higher, at a great cost and to no effect.
    dx = domain.dx(degree=5 if domain.mesh.ufl_cell().is_simplex else 6)
    nu = fem.Constant(domain.mesh, case.viscosity)
    measured = ufl.curl if case.cost.state == "enstrophy" else lambda y: y
    return Equation(
        element=("Lagrange", 2, (2,)),
        mass=lambda y, v: inner(y, v) * dx,
        dynamics=lambda y, v: -nu * inner(grad(y), grad(v)) * dx,
        convection=lambda a, y, v: -inner(grad(y) * a, v) * dx,
        constraint=Constraint(("Lagrange", 1), lambda y, q: div(y) * q * dx),
        dirichlet=[_velocity(entry, case.parameters.count) for entry in case.boundary if not entry.outflow],
        cost=lambda y, v: inner(measured(y), measured(v)) * dx,
    )


def _velocity(entry: Boundary, count: int) -> Dirichlet:
    modes = entry.parameter_mode
    return Dirichlet(
        entry.group,
        value=_field(entry.velocity) if entry.velocity else None,
        parameter_modes=[_field(modes, k) for k in range(1, count + 1)] if modes else (),
        control_modes=[_field(mode) for mode in entry.control_modes],
    )


def _field(profile: Profile, k: int | None = None) -> Field:
    return lambda x: evaluate_profile(profile, x.T, k).T


BUILTIN_EQUATIONS = {"burgers": burgers, "navier-stokes": navier_stokes}
