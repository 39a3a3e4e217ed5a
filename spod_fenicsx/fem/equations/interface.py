"""An equation as UFL forms: the interface of the built-in equations and of users' own."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array

type Form = Any
type Groups = str | int | Sequence[str | int]
type Field = Callable[[Array], ArrayLike]
"""Values at points x (dimension, n): shaped (n,) for a scalar state and (components, n) for a vector."""


def listed(groups: Groups) -> list[str | int]:
    return [groups] if isinstance(groups, str | int) else list(groups)


@dataclass(frozen=True)
class Dirichlet:
    """On the mesh groups, y = value + sum_k mu_k parameter_modes[k] + sum_i u_i control_modes[i].

    An entry without control modes fixes its nodes, also where it meets one that has some. Among such
    entries one that is zero throughout wins, and otherwise the later one. With `components` only those are
    set, and the fields return only those. "normal" is a slip wall: it takes no fields, and lies along the axes.
    With `equals`, the components take the value of that `uniform` component of the equation, and no fields.
    """

    groups: Groups
    value: Field | None = None
    parameter_modes: Sequence[Field] = ()
    control_modes: Sequence[Field] = ()
    components: Sequence[int] | Literal["normal"] | None = None
    equals: int | None = None


@dataclass(frozen=True)
class Constraint:
    """form(y, q) = 0 for all q in `element`. Its multiplier p adds form(v, p) to the dynamics."""

    element: Any
    form: Callable[[Any, Any], Form]


@dataclass(frozen=True)
class Output:
    """A named number: `scale` times exactly one of

    functional(y)  a form without a test function, at most quadratic in y;
    reaction       (groups, field): what the Dirichlet values on the groups feed into the domain, weighted by the
                   field. For a flow and the field e this is minus the force on the wall along e;
    value          (point, component) of the state;
    multiplier     a point, at which the constraint's multiplier is taken: the pressure of a flow.
    """

    name: str
    functional: Callable[[Any], Form] | None = None
    _: KW_ONLY
    reaction: tuple[Groups, Field] | None = None
    value: tuple[Sequence[float], int] | None = None
    multiplier: Sequence[float] | None = None
    scale: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Equation:
    """For all test functions v:

        mass(dy/dt, v) = dynamics(y, v) + convection(y, y, v) + source(v) + sum_i u_i controls[i](v)
                         + sum_k mu_k (loads[k](v) + parameter_terms[k](y, v))

    with the running cost cost(y, y) + control_weight |u|^2; `mass` and `cost` are bilinear and symmetric.
    A component that `mass` leaves out has no time derivative. Its equation must be linear, and determine it.
    A component in `uniform` is one number for the whole domain: the unknown of an ordinary differential equation.
    `convection(a, y, v)` is trilinear; SDRE laws freeze its first argument. `parameter_terms` are bilinear.
    An entry of `loads` or `parameter_terms` may be None. The inputs are `controls`, then the control modes of
    `dirichlet`, in order. Each pair in `periodic` names two sides, of which one is the other shifted.
    `initial(x, mu)` is added to the case's initial state.
    `element` is (family, degree), (family, degree, shape) or a Basix element with point-value dofs.
    """

    mass: Callable[[Any, Any], Form]
    dynamics: Callable[[Any, Any], Form]
    cost: Callable[[Any, Any], Form]
    element: Any = ("Lagrange", 1)
    convection: Callable[[Any, Any, Any], Form] | None = None
    source: Callable[[Any], Form] | None = None
    controls: Sequence[Callable[[Any], Form]] = ()
    loads: Sequence[Callable[[Any], Form] | None] = ()
    parameter_terms: Sequence[Callable[[Any, Any], Form] | None] = ()
    dirichlet: Sequence[Dirichlet] = ()
    periodic: Sequence[tuple[Groups, Groups]] = ()
    uniform: Sequence[int] = ()
    constraint: Constraint | None = None
    outputs: Sequence[Output] = ()
    initial: Callable[[Array, Array], ArrayLike] | None = None
