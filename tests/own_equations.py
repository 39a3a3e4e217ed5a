"""Small users' equations, and the comparison of a reduced model with DOLFINx's own assembly."""

import sys

import numpy as np
import ufl
from scipy import linalg
from ufl import grad, inner

from spod_fenicsx import Dirichlet, Equation, FullModel, load_case, project
from spod_fenicsx.stack import MPI


def small_case(cells=3, **sections):
    mesh = {"file": "builtin:square.geo", "size": 1 / cells}
    return load_case({"equation": "custom", "mesh": mesh, "time": {"end": 1.0, "steps": 10}} | sections)


def heat(domain, reaction=None, **changes):
    """Diffusion with a distributed input; reaction(y, v) is a form that is added to the dynamics."""
    dx = domain.dx
    forms = {
        "mass": lambda y, v: y * v * dx,
        "dynamics": lambda y, v: -0.1 * inner(grad(y), grad(v)) * dx + (reaction(y, v) if reaction else 0),
        "cost": lambda y, v: y * v * dx,
        "controls": [lambda v: v * dx],
    }
    return Equation(**forms | changes)


def cubic(domain):
    return heat(domain, lambda y, v: (y - y**3) * v * domain.dx)


def motley(domain):
    """Functions, kinks, gradients, data of all kinds, a radiating boundary, and every kind of input."""
    from dolfinx import fem  # only once spod_fenicsx has loaded the stack

    dx, x, normal = domain.dx, ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    field = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    field.interpolate(lambda x: 1 + x[0] * x[1])
    rate = fem.Constant(domain.mesh, 0.3)

    def reaction(y, v):
        smooth = rate * field * ufl.exp(y) + ufl.sin(y + x[0]) / (2 + y**2) + ufl.ln(4 + y) - ufl.sqrt(4 + y)
        inside = ufl.And(ufl.gt(y, 0.1), ufl.lt(x[1], 0.6))
        kinked = abs(y) + ufl.max_value(y, 0) + ufl.conditional(inside, (y - 0.1) ** 2, 0)
        return (
            (smooth - 0.2 * kinked) * v * dx(degree=3)
            - 0.1 * ufl.tanh(y) ** 2 * inner(grad(y), grad(v)) * dx(degree=2)
            - 0.1 * (1 + x[0] + x[1]) * ((1 + y) ** 4 - 1) * v * domain.ds("right", "top")
            + 0.01 * ufl.atan(inner(grad(y), normal)) * v * domain.ds("top")
        )

    return heat(
        domain,
        reaction,
        controls=[lambda v: x[0] * v * dx, lambda v: v * domain.ds("bottom")],
        loads=[lambda v: x[1] * v * dx],
        dirichlet=[Dirichlet("left", lambda x: 0.2 * x[1], [lambda x: x[1] ** 2], [lambda x: 1 - x[1]])],
    )


def two_species(domain):
    """FitzHugh-Nagumo on quadratic elements, with a diffusion that depends on the other species."""
    dx = domain.dx
    return Equation(
        element=("Lagrange", 2, (2,)),
        mass=lambda y, v: inner(y, v) * dx,
        dynamics=lambda y, v: (
            (inner(ufl.as_vector([y[0] - y[0] ** 3 - y[1], y[0] - y[1]]), v)) * dx
            - 0.1 * (1 + y[1] ** 2) * inner(grad(y), grad(v)) * dx
        ),
        controls=[lambda v: v[0] * domain.ds("left")],
        cost=lambda y, v: inner(y, v) * dx,
    )


def complete_basis(model):
    free = np.setdiff1d(np.arange(model.dofs), model.boundary.dofs)
    basis = np.zeros((model.dofs, len(free)))
    basis[free] = linalg.inv(linalg.cholesky(model.mass.toarray()[np.ix_(free, free)]))
    return basis


def galerkin_error(model, reduced, z, u, mu=None):
    """The relative errors of the reduced dynamics and of its derivative in z."""
    assembler, basis = model.assembler, reduced.basis
    x = model.layout.padded(reduced.reconstruct(z, u, mu))
    sources = model.sources @ np.concatenate([reduced.measurement.augmented(mu), u])
    value = basis.T @ (sources - assembler.residual(x, 0.0))[: model.dofs]
    slope = -basis.T @ assembler.state_matrix(assembler.jacobian_form) @ basis
    found, jacobian = reduced.at(mu).linearise(z, u)
    pairs = (found, value), (jacobian[:, : len(z)], slope)
    return [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]


if __name__ == "__main__":
    case = small_case(parameters={"count": 1}, basis={"interpolation_points": 25})
    with FullModel(case, MPI.COMM_WORLD, motley) as model:
        reduced = project(model, complete_basis(model), states=0.5 * np.sin(model.coordinates.T))
    if MPI.COMM_WORLD.rank == 0:
        reduced.save(sys.argv[1])
