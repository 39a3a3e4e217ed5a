"""The viscous Burgers equation, from a case."""

from functools import partial
from typing import Any

from dolfinx import fem
from ufl import grad, inner

from spod_fenicsx.case.expression import evaluate_profile
from spod_fenicsx.case.fields import Profile
from spod_fenicsx.case.physics import Boundary
from spod_fenicsx.case.schema import Case
from spod_fenicsx.fem.equations.interface import Equation, Form
from spod_fenicsx.fem.equations.navier_stokes import viscous_terms
from spod_fenicsx.fem.mesh import Domain


def burgers(domain: Domain, case: Case) -> Equation:
    """y_t - nu Lap y + y (y_x + y_y + ...) = alpha y, with the flux nu dy/dn = sum_i u_i profile_i."""
    dx = domain.dx
    alpha = fem.Constant(domain.mesh, case.growth)
    viscous, parameter_terms = viscous_terms(domain, case, lambda nu, y, v: -nu * inner(grad(y), grad(v)) * dx)

    def flux(boundary: Boundary, profile: Profile, v: Any) -> Form:
        shape = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
        shape.interpolate(lambda x: evaluate_profile(profile, x[: domain.dimension].T)[:, 0])
        return shape * v * domain.ds(*boundary.groups)

    return Equation(
        mass=lambda y, v: y * v * dx,
        dynamics=lambda y, v: alpha * y * v * dx + viscous(y, v),
        parameter_terms=parameter_terms,
        convection=lambda a, y, v: -a * sum(y.dx(axis) for axis in range(domain.dimension)) * v * dx,
        controls=[partial(flux, entry, mode) for entry in case.boundary for mode in entry.control_modes],
        cost=lambda y, v: y * v * dx,
    )
