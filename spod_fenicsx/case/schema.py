"""The keys of a case, with their types and defaults. Rules that span keys are in `rules`."""

from typing import Annotated, Any, Literal, Self, cast

from pydantic import Field

from spod_fenicsx.case.affine import affine_term
from spod_fenicsx.case.fields import (
    AffineProfile,
    Coefficient,
    Count,
    Fraction,
    Groups,
    LoneValue,
    ModeProfile,
    NonNegativeReal,
    NotBoolean,
    OptionText,
    PositiveCount,
    PositiveReal,
    Profile,
    Real,
    Section,
    Vector,
)
from spod_fenicsx.case.physics import Actuator, Boundary, Cost, Disturbance, Quantity
from spod_fenicsx.case.settings import Basis, Budget, Control, Evaluation, Feedback, Mismatch, Sampling, Sensors
from spod_fenicsx.case.summary import Summarised
from spod_fenicsx.storage import FORMAT_VERSION


class Mesh(Section):
    file: str  # absolute after loading, or "builtin:NAME" for a file in case/builtin
    surface: Groups | None = None  # the groups of cells that are the domain; in 3D, volumes
    size: PositiveReal | None = None  # element size, for .geo files
    order: Annotated[Literal[1, 2], NotBoolean] | None = None  # geometric order, for .geo files
    refine: Annotated[Count, Field(le=10)] = 0  # how often every edge is then halved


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
    mean: Profile | None = None  # added to the start; in x, y, z
    parameter_mode: ModeProfile | None = None  # added, times mu_k; in x, y, z, k
    develop: NonNegativeReal = 0.0  # time for which the result then evolves without control


class Solver(Section):
    tolerance: Fraction = 1e-10  # relative, on the optimal cost; navier-stokes: 5e-7
    max_iterations: PositiveCount = 300
    memory: NonNegativeReal = 0.4  # GB a rank for kept LU factors
    petsc: dict[str, OptionText] = Field(
        default_factory=dict
    )  # PETSc options; numbers and booleans are turned into text


class Output(Section):
    fields: Literal["none", "vtx", "xdmf"] = "none"


class Case(Summarised, Section):
    format_version: PositiveCount = FORMAT_VERSION
    equation: Literal["burgers", "navier-stokes", "boussinesq", "custom"]  # "custom": UFL forms from the user's script
    viscosity: Coefficient | None = None  # required unless custom
    diffusivity: PositiveReal | None = None  # of heat, for boussinesq
    buoyancy: Vector | None = None  # the force on a unit of temperature, for boussinesq
    load: AffineProfile | None = None  # a body force or source, in x, y, z, mu1, mu2, ...
    growth: Real = 0.0  # Burgers' alpha
    convection: Literal["standard", "skew-symmetric"] = "standard"  # the second conserves a flow's energy on any mesh
    grad_div: NonNegativeReal = 0.0  # a viscosity that acts on the divergence alone
    mesh: Mesh
    time: Time
    parameters: Parameters = Parameters()
    initial: Initial = Initial()
    cost: Cost = Cost()
    control: Control = Control()
    boundary: Annotated[tuple[Boundary, ...], LoneValue] = ()
    actuator: Annotated[tuple[Actuator, ...], LoneValue] = ()
    outputs: Annotated[tuple[Quantity, ...], LoneValue] = ()  # also spelt [[output]]
    disturbance: Annotated[tuple[Disturbance, ...], LoneValue] = ()
    setpoint: dict[str, tuple[Real, Real]] = Field(default_factory=dict)  # the range of each output that is held
    sampling: Sampling = Sampling()
    basis: Basis = Basis()
    feedback: Feedback = Feedback()
    sensors: Sensors = Sensors()
    mismatch: Mismatch = Mismatch()
    budget: Budget = Budget()
    evaluation: Evaluation = Evaluation()
    solver: Solver = Solver()
    output: Output = Output()

    @property
    def is_random(self) -> bool:
        """Whether a disturbance is."""
        return any(entry.deviation for entry in self.disturbance)

    def viscosity_terms(self) -> list[float]:
        """The viscosity at mu = 0 and then, if it varies, the factor of each mu_k."""
        if not isinstance(text := cast("float | str | None", self.viscosity), str):
            return [] if text is None else [text]
        return [float(affine_term(text, k)) for k in range(1 + self.parameters.count)]

    def with_viscosity_times(self, factor: float) -> Self:
        """The same case with another viscosity, at every mu."""
        given: Any = self.viscosity
        scaled = f"{float(factor)!r} * ({given})" if isinstance(given, str) else given and factor * given
        return self.model_copy(update={"viscosity": scaled})
