"""The incompressible Navier-Stokes equations, from a case."""

import ufl
from dolfinx import fem
from ufl import div, grad, inner

from spod_fenicsx.case.expression import evaluate_profile
from spod_fenicsx.case.schema import Boundary, Case, Profile
from spod_fenicsx.fem.equations.interface import Constraint, Dirichlet, Equation, Field
from spod_fenicsx.fem.mesh import Domain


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
