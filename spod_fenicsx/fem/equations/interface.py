"""An equation as UFL forms: the interface of the built-in equations and of users' own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from spod_fenicsx.arrays import Array

type Form = Any
type Field = Callable[[Array], ArrayLike]
"""Values at points x (2, n): shaped (n,) for a scalar state and (components, n) for a vector."""


@dataclass(frozen=True)
class Dirichlet:
    """On the mesh groups, y = value + sum_k mu_k parameter_modes[k] + sum_i u_i control_modes[i].

    An entry without control modes fixes its nodes, also where it meets one that has some. Among such
    entries one that is zero throughout wins, and otherwise the later one.
    """

    groups: str | int | Sequence[str | int]
    value: Field | None = None
    parameter_modes: Sequence[Field] = ()
    control_modes: Sequence[Field] = ()


@dataclass(frozen=True)
class Constraint:
    """form(y, q) = 0 for all q in `element`. Its multiplier p adds form(v, p) to the dynamics."""

    element: Any
    form: Callable[[Any, Any], Form]


@dataclass(frozen=True, kw_only=True)
class Equation:
    """For all test functions v:

        mass(dy/dt, v) = dynamics(y, v) + convection(y, y, v) + sum_i u_i controls[i](v) + sum_k mu_k loads[k](v)

    with the running cost cost(y, y) + control_weight |u|^2; `mass` and `cost` are bilinear and symmetric.
    `convection(a, y, v)` is trilinear; SDRE laws freeze its first argument. The inputs are `controls`,
    then the control modes of `dirichlet`, in order. `initial(x, mu)` is added to the case's initial state.
    `element` is (family, degree), (family, degree, shape) or a Basix element with point-value dofs.
    """

    mass: Callable[[Any, Any], Form]
    dynamics: Callable[[Any, Any], Form]
    cost: Callable[[Any, Any], Form]
    element: Any = ("Lagrange", 1)
    convection: Callable[[Any, Any, Any], Form] | None = None
    controls: Sequence[Callable[[Any], Form]] = ()
    loads: Sequence[Callable[[Any], Form]] = ()
    dirichlet: Sequence[Dirichlet] = ()
    constraint: Constraint | None = None
    initial: Callable[[Array, Array], ArrayLike] | None = None
