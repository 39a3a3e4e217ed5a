"""What a case adds to any equation: slip, periodic sides, loads, actuators, outputs, a cost's region."""

from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from spod_fenicsx.case.affine import affine_term, parameters_in
from spod_fenicsx.case.expression import evaluate_profile
from spod_fenicsx.case.physics import Actuator, Quantity
from spod_fenicsx.case.schema import Case
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.equations.boussinesq import velocity
from spod_fenicsx.fem.equations.forms import element_of
from spod_fenicsx.fem.equations.geometry import function_of, integral, jets, rigid_rotation, vector_of
from spod_fenicsx.fem.equations.interface import Dirichlet, Equation, Field, Form, Output
from spod_fenicsx.fem.equations.navier_stokes import field_of, flow_measure
from spod_fenicsx.fem.mesh import Domain

type _Linear = Callable[[Any], Form]


def with_additions(equation: Equation, domain: Domain, case: Case) -> Equation:
    """The case's inputs follow the equation's own of the same kind: forces its `controls`, walls its `dirichlet`."""
    shape = tuple(element_of(equation.element, domain).reference_value_shape)
    width = int(np.prod(shape))

    def body_force(field: Field, components: int, key: str) -> _Linear:
        if components != width:
            raise InputError(f"{key} has {components} component(s). Give {width}, as the state has.")
        function = function_of(domain, field, shape)
        return lambda v: ufl.inner(function, v) * flow_measure(domain)

    def load(k: int) -> _Linear | None:
        if not case.load or (k and k not in parameters_in(*case.load)):
            return None
        texts = case.load
        return body_force(lambda x: [affine_term(text, k, x.T) for text in texts], len(texts), "load")

    forces = [body_force(field_of(each.force), len(each.force), "A force") for each in case.actuator if each.force]
    loads = map(load, range(1, 1 + max(parameters_in(*(case.load or ())), default=0)))
    periodic = [(entry.groups, entry.periodic) for entry in case.boundary if entry.periodic is not None]
    walls = [_moving_wall(domain, each) for each in case.actuator if not each.force]
    walls += [Dirichlet(entry.groups, components="normal") for entry in case.boundary if entry.slip]
    return replace(
        equation,
        source=_sum(equation.source, load(0)),
        loads=[_sum(*pair) for pair in zip_longest(equation.loads, loads)],
        controls=[*equation.controls, *forces],
        dirichlet=[*equation.dirichlet, *walls],
        periodic=[*equation.periodic, *periodic],
        outputs=[*equation.outputs, *(_output(domain, case, entry, width) for entry in case.outputs)],
        cost=equation.cost if case.cost.where is None else _within(domain, case.cost.where, equation.cost),
    )


def _sum(first: _Linear | None, second: _Linear | None) -> _Linear | None:
    return (lambda v: first(v) + second(v)) if first and second else first or second


def _moving_wall(domain: Domain, actuator: Actuator) -> Dirichlet:
    if actuator.jets is not None:
        mode = jets(domain, actuator.groups, actuator.jets.centre)
    else:
        mode = rigid_rotation(domain, actuator.groups, actuator.rotation.centre if actuator.rotation else None)
    return Dirichlet(actuator.groups, control_modes=[mode], components=range(domain.dimension))


def _within(domain: Domain, condition: str, cost: Callable[[Any, Any], Form]) -> Callable[[Any, Any], Form]:
    inside = function_of(domain, lambda x: evaluate_profile([condition], x.T).T != 0, (), degree=0)
    if not domain.comm.allreduce(inside.x.array.sum()):
        raise InputError(f"cost.where = {condition!r} holds at the midpoint of no cell. Widen it.")
    return lambda y, v: ufl.Form([term.reconstruct(inside * term.integrand()) for term in cost(y, v).integrals()])


def _output(domain: Domain, case: Case, entry: Quantity, width: int) -> Output:
    blank, what = Output(entry.name, scale=entry.scale), f"The direction of the output {entry.name!r}"

    def on_wall(groups: Any, motion: Field) -> Output:
        """The work of the fluid on the wall, in a motion of the wall."""
        if width < domain.dimension:
            raise InputError(f"The output {entry.name!r} needs a state that begins with a velocity. Use flux.")
        return replace(blank, reaction=(groups, lambda x: -np.eye(width, domain.dimension) @ np.asarray(motion(x))))

    if entry.force:
        direction = vector_of(domain, entry.force.direction, what)
        return on_wall(entry.force.group, lambda x: direction[:, None])
    if entry.moment:
        return on_wall(entry.moment.group, rigid_rotation(domain, entry.moment.group, entry.moment.centre))
    if entry.flux and case.equation == "navier-stokes":
        normal, ds = ufl.FacetNormal(domain.mesh), domain.ds(*entry.flux.group)
        return replace(blank, functional=lambda y: -ufl.dot(y, normal) * ds)
    if entry.flux:
        component = width - 1 if entry.flux.component is None else entry.flux.component
        return replace(blank, reaction=(entry.flux.group, lambda x: np.arange(width)[:, None] == component))
    if entry.heat_transport:
        dx, kappa = flow_measure(domain), fem.Constant(domain.mesh, case.diffusivity)
        along = fem.Constant(domain.mesh, vector_of(domain, entry.heat_transport, what) / integral(domain, 1 * dx))
        last = domain.dimension
        return replace(
            blank, functional=lambda y: ufl.dot(velocity(y) * y[last] - kappa * ufl.grad(y[last]), along) * dx
        )
    if entry.value:
        return replace(blank, value=(entry.value.point, entry.value.component))
    return replace(blank, multiplier=entry.pressure)
