"""The incompressible Navier-Stokes equations, from a case."""

from collections.abc import Callable
from functools import partial
from typing import Any

import ufl
from dolfinx import fem
from ufl import div, grad, inner

from spod_fenicsx.case.expression import evaluate_profile
from spod_fenicsx.case.fields import FREE, Profile
from spod_fenicsx.case.physics import Boundary
from spod_fenicsx.case.schema import Case
from spod_fenicsx.fem.equations.interface import Constraint, Dirichlet, Equation, Field, Form
from spod_fenicsx.fem.mesh import Domain


def navier_stokes(domain: Domain, case: Case) -> Equation:
    """y_t - nu Lap y + (y . grad) y + grad p = 0 and div y = 0, on Taylor-Hood elements."""
    dx = flow_measure(domain)
    viscous, parameter_terms = viscous_terms(domain, case, lambda nu, y, v: -nu * inner(grad(y), grad(v)) * dx)
    measured = ufl.curl if case.cost.state == "enstrophy" else lambda y: y
    return Equation(
        element=("Lagrange", 2, (domain.dimension,)),
        mass=lambda y, v: inner(y, v) * dx,
        dynamics=with_grad_div(domain, case, viscous, lambda y: y),
        parameter_terms=parameter_terms,
        convection=lambda a, y, v: -inner(transport(case, a, y), v) * dx,
        constraint=Constraint(("Lagrange", 1), lambda y, q: div(y) * q * dx),
        dirichlet=velocity_conditions(domain, case),
        cost=lambda y, v: inner(measured(y), measured(v)) * dx,
    )


def transport(case: Case, velocity: Any, y: Any) -> Any:
    """(velocity . grad) y. The skew-symmetric form adds div(velocity) y / 2, which is zero for the exact flow.

    On a mesh it is not, and the term removes the energy that the error of the divergence would feed into the flow.
    Source: Temam, Bull. Soc. Math. France 96 (1968).
    """
    standard = grad(y) * velocity
    return standard + 0.5 * div(velocity) * y if case.convection == "skew-symmetric" else standard


def with_grad_div(domain: Domain, case: Case, dynamics: Any, velocity: Callable[[Any], Any]) -> Any:
    """dynamics(y, v), less grad_div (div y, div v). Source: Olshanskii and Reusken, Math. Comp. 73 (2004)."""
    if not case.grad_div:
        return dynamics
    weight, dx = fem.Constant(domain.mesh, case.grad_div), flow_measure(domain)
    return lambda y, v: dynamics(y, v) - weight * div(velocity(y)) * div(velocity(v)) * dx


def flow_measure(domain: Domain) -> ufl.Measure:
    """On curved cells UFL's estimate is several degrees higher, at a great cost and to no effect."""
    return domain.dx(degree=5 if domain.mesh.ufl_cell().is_simplex else 6)


def viscous_terms(domain: Domain, case: Case, form: Callable[[Any, Any, Any], Form]) -> tuple[Any, list[Any]]:
    """form(nu, y, v) as a function of (y, v): at mu = 0, and its derivative in each mu_k."""
    mean, *slopes = (partial(form, fem.Constant(domain.mesh, nu)) if nu else None for nu in case.viscosity_terms())
    return mean, slopes


def velocity_conditions(domain: Domain, case: Case) -> list[Dirichlet]:
    """For the first components of the state. A flow needs a condition on all of its boundary."""
    covered = [group for entry in case.boundary if entry.conditions for group in entry.groups]
    covered += [entry.periodic for entry in case.boundary if entry.periodic is not None]
    domain.require_covered([*covered, *(group for actuator in case.actuator for group in actuator.groups)])
    walls = [entry for entry in case.boundary if entry.velocity or entry.control_modes]
    return [_velocity(entry, domain.dimension, case.parameters.count) for entry in walls]


def _velocity(entry: Boundary, dimension: int, count: int) -> Dirichlet:
    components = [axis for axis in range(dimension) if not entry.velocity or entry.velocity[axis] != FREE]

    def part(profile: Profile, k: int | None = None) -> Field:
        return field_of(tuple(profile[axis] for axis in components), k)

    modes = entry.parameter_mode
    return Dirichlet(
        entry.groups,
        value=part(entry.velocity) if entry.velocity else None,
        parameter_modes=[part(modes, k) for k in range(1, count + 1)] if modes else (),
        control_modes=[part(mode) for mode in entry.control_modes],
        components=components,
    )


def field_of(profile: Profile, k: int | None = None) -> Field:
    return lambda x: evaluate_profile(profile, x.T, k).T
