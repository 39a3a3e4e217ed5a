"""The keys of a case, with their types and defaults. Rules that span keys are in `rules`."""

from typing import Annotated, Literal

from pydantic import Field

from spod_fenicsx.case.fields import (
    Count,
    Fraction,
    Group,
    LoneValue,
    ModeProfile,
    NonNegativeReal,
    NotBoolean,
    NotEmpty,
    OptionText,
    PositiveCount,
    PositiveReal,
    Profile,
    Real,
    Section,
)
from spod_fenicsx.case.settings import Basis, Budget, Control, Evaluation, Feedback, Sampling, Sensors
from spod_fenicsx.storage import FORMAT_VERSION

Groups = Annotated[tuple[Group, ...], NotEmpty, LoneValue]


class Mesh(Section):
    file: str  # absolute after loading, or "builtin:NAME" for a file in case/builtin
    surface: Groups | None = None  # the surface groups that are the domain
    size: PositiveReal | None = None  # element size, for .geo files
    order: Annotated[Literal[1, 2], NotBoolean] | None = None  # geometric order, for .geo files


class Time(Section):
    end: PositiveReal
    steps: PositiveCount
    scheme: Literal["implicit-euler", "bdf2"] = "implicit-euler"


class Parameters(Section):
    count: Count = 0
    distribution: Literal["uniform", "normal"] = "uniform"
    scale: NonNegativeReal = 1.0


class Initial(Section):
    start: Literal["stokes", "steady"] = "stokes"  # for an equation without Dirichlet data, "stokes" is zero
    mean: Profile | None = None  # added to the start; in x, y
    parameter_mode: ModeProfile | None = None  # added, times mu_k; in x, y, k
    develop: NonNegativeReal = 0.0  # time for which the result then evolves without control


class Cost(Section):
    state: Literal["kinetic-energy", "enstrophy", "steady-distance"] = "kinetic-energy"  # integral of |y|^2, ...
    control_weight: PositiveReal = 1.0


class Boundary(Section):
    group: Groups
    velocity: Profile | None = None
    parameter_mode: ModeProfile | None = None
    control_modes: Annotated[tuple[Profile, ...], LoneValue] = ()  # Dirichlet profiles; Burgers: fluxes
    outflow: bool = False


class Solver(Section):
    tolerance: Fraction = 1e-10  # relative, on the optimal cost; navier-stokes: 5e-7
    max_iterations: PositiveCount = 300
    memory: NonNegativeReal = 0.4  # GB a rank for kept LU factors
    petsc: dict[str, OptionText] = Field(
        default_factory=dict
    )  # PETSc options; numbers and booleans are turned into text


class Output(Section):
    fields: Literal["none", "vtx", "xdmf"] = "none"


class Case(Section):
    format_version: PositiveCount = FORMAT_VERSION
    equation: Literal["burgers", "navier-stokes", "custom"]  # "custom": UFL forms from the user's script
    viscosity: PositiveReal | None = None  # required unless custom
    growth: Real = 0.0  # Burgers' alpha
    mesh: Mesh
    time: Time
    parameters: Parameters = Parameters()
    initial: Initial = Initial()
    cost: Cost = Cost()
    control: Control = Control()
    boundary: Annotated[tuple[Boundary, ...], LoneValue] = ()
    sampling: Sampling = Sampling()
    basis: Basis = Basis()
    feedback: Feedback = Feedback()
    sensors: Sensors = Sensors()
    budget: Budget = Budget()
    evaluation: Evaluation = Evaluation()
    solver: Solver = Solver()
    output: Output = Output()
