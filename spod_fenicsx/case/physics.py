"""The sections of a case that state its physics: boundaries, actuators, outputs and the cost."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from spod_fenicsx.case.expression import Expression
from spod_fenicsx.case.fields import (
    Count,
    Formula,
    Group,
    Groups,
    LoneValue,
    ModeProfile,
    Name,
    NonNegativeReal,
    PartialProfile,
    PositiveReal,
    Profile,
    Real,
    Section,
    Vector,
)

Slots = Annotated[tuple[Group, ...], Field(min_length=1, max_length=2), LoneValue]


class Boundary(Section):
    group: Groups = ()
    where: Formula | None = None  # in place of group: the facets at whose midpoints this is not zero
    name: Name | None = None  # makes a group of those facets
    velocity: PartialProfile | None = None  # a component may be "free"
    parameter_mode: ModeProfile | None = None
    control_modes: Annotated[tuple[Profile, ...], LoneValue] = ()  # Dirichlet profiles; Burgers: fluxes
    outflow: bool = False
    slip: bool = False
    periodic: Group | None = None  # the opposite side
    temperature: Formula | None = None  # boussinesq; insulated without it
    heaters: Annotated[tuple[Formula, ...], LoneValue] = ()  # each is added to the temperature, times one input

    @property
    def groups(self) -> tuple[str | int, ...]:
        """The mesh groups of this entry. `where` makes one, under its name or else its text."""
        return self.group if self.where is None else (self.name or self.where,)

    @property
    def conditions(self) -> list[str]:
        return [
            kind
            for kind in ("velocity", "control_modes", "outflow", "slip", "periodic")
            if getattr(self, kind) not in (None, ()) and getattr(self, kind) is not False
        ]


class Rotation(Section):
    """The input is the angular velocity, anticlockwise."""

    group: Groups
    centre: Vector | None = None  # the group's centroid by default


class Jets(Section):
    """The input is the flux that the first slot blows and the second, if any, sucks, each with a cosine profile."""

    groups: Slots
    centre: Vector | None = None  # the jets are radial from here; by default each follows its slot's mean normal


class Actuator(Section):
    force: Profile | None = None  # a body force, times one input
    rotation: Rotation | None = None
    jets: Jets | None = None

    @property
    def groups(self) -> tuple[str | int, ...]:
        return (self.rotation.group if self.rotation else ()) + (self.jets.groups if self.jets else ())


class Disturbance(Section):
    """A force, or a velocity that is added on a group, times a `signal` or a random process."""

    force: Profile | None = None
    velocity: Profile | None = None
    group: Groups = ()
    signal: Annotated[str, AfterValidator(lambda text: Expression(text, ("t",)).text)] | None = None
    deviation: PositiveReal | None = None
    correlation_time: NonNegativeReal = 0.0  # zero is white noise
    white: bool = False  # in space: the force is independent at every point


class Force(Section):
    group: Groups
    direction: Vector


class Moment(Section):
    group: Groups
    centre: Vector | None = None


class Flux(Section):
    group: Groups
    component: Count | None = None  # of a custom state; the last by default


class Value(Section):
    point: Vector
    component: Count = 0


class Quantity(Section):
    """One [[output]]: `scale` times exactly one of the other keys."""

    name: Name
    scale: Real = 1.0
    force: Force | None = None
    moment: Moment | None = None
    flux: Flux | None = None  # into the domain: volume for navier-stokes, heat for boussinesq
    pressure: Vector | None = None
    value: Value | None = None
    heat_transport: Vector | None = None  # the mean over the domain of the heat flux in this direction


class Cost(Section):
    state: Literal["kinetic-energy", "enstrophy", "steady-distance", "none"] = "kinetic-energy"  # of |y|^2, ...
    control_weight: PositiveReal = 1.0
    where: Formula | None = None  # the state counts only in the cells at whose midpoints this is not zero
    target: Profile | None = None  # the state counts by its distance from this field
    rate_weight: NonNegativeReal = 0.0  # of |du/dt|^2
    outputs: dict[str, Real] = Field(default_factory=dict)  # weights of outputs
    squares: dict[str, NonNegativeReal] = Field(default_factory=dict)  # and of their squares
