"""The keys of a case, with their types and defaults."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

# One expression for a scalar state, or one for each component. Validation turns a lone one into a 1-tuple.
type Profile = tuple[str, ...]
type Group = str | int
type ControllerName = Literal["lqr", "sdre", "lqr-reference", "sdre-reference", "tracking", "mpc", "tt"]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Mesh(Section):
    file: str  # absolute after loading, or "builtin:NAME" for a file in case/builtin
    surface: tuple[Group, ...] | None = None  # the surface groups that are the domain
    size: float | None = None  # element size, for .geo files
    order: Literal[1, 2] | None = None  # geometric order, for .geo files


class Time(Section):
    end: float
    steps: int
    scheme: Literal["implicit-euler", "bdf2"] = "implicit-euler"


class Parameters(Section):
    count: int = 0
    distribution: Literal["uniform", "normal"] = "uniform"
    scale: float = 1.0


class Initial(Section):
    start: Literal["stokes", "steady"] = "stokes"  # for an equation without Dirichlet data, "stokes" is zero
    mean: Profile | None = None  # added to the start; in x, y
    parameter_mode: Profile | None = None  # added, times mu_k; in x, y, k
    develop: float = 0.0  # time for which the result then evolves without control


class Cost(Section):
    state: Literal["kinetic-energy", "enstrophy", "steady-distance"] = "kinetic-energy"  # integral of |y|^2, ...
    control_weight: float = 1.0


class Control(Section):
    lower: tuple[float, ...] | None = None  # one number for all inputs, or one for each
    upper: tuple[float, ...] | None = None


class Boundary(Section):
    group: tuple[Group, ...]
    velocity: Profile | None = None
    parameter_mode: Profile | None = None
    control_modes: tuple[Profile, ...] = ()  # Navier-Stokes: Dirichlet profiles. Burgers: fluxes, as ["1"]
    outflow: bool = False


class Sampling(Section):
    count: int = 20  # navier-stokes: 15
    seed: int = 0
    method: Literal["random", "sobol"] = "random"
    table: str | None = None  # CSV file with one training mu a row; count then defaults to its rows
    control: Literal["optimal", "sdre", "none", "file"] = "optimal"  # what steers the snapshots
    controller: str | None = None  # the controller file; giving it makes control default to "file"
    warm_start: bool = True


class Basis(Section):
    size: int | None = None  # if neither this nor tolerance is given: 20; navier-stokes: 70. Both: size caps
    tolerance: float | None = None
    source: Literal["statistical", "controlled", "uncontrolled"] = "statistical"
    interpolation_points: int | None = None  # DEIM points, for equations that are not quadratic


class TensorTrain(Section):
    teacher: Literal["auto", "lqr", "sdre", "lqr-reference", "sdre-reference", "tracking", "mpc"] = "auto"
    method: Literal["auto", "cross", "regression"] = "auto"
    modes: int | None = None
    nodes: int = 6
    tolerance: float = 1e-3
    max_rank: int = 30


class Feedback(Section):
    controllers: tuple[ControllerName, ...] = (
        "lqr",
        "sdre",
        "lqr-reference",
        "sdre-reference",
        "tracking",
        "mpc",
        "tt",
    )
    design: Literal["auto", "discrete", "continuous"] = "auto"
    discount: float | None = None  # None: chosen on validation samples
    reach: float = 1.0  # controllers are designed for mu up to this multiple of parameters.scale
    validation_count: int = 4
    enrich: int = 0  # closed-loop trajectories that may be added to the basis
    tt: TensorTrain = TensorTrain()


class Evaluation(Section):
    count: int = 10
    spread: float = 1.0  # test samples use this multiple of parameters.scale
    robustness: bool = True


class Solver(Section):
    tolerance: float = 1e-10  # relative, on the optimal cost; navier-stokes: 1e-7
    max_iterations: int = 300
    memory: float = 1.5  # GB a rank for kept LU factors
    petsc: dict[str, str] = {}  # PETSc options; numbers and booleans are turned into text


class Output(Section):
    fields: Literal["none", "vtx", "xdmf"] = "none"


class Case(Section):
    format_version: int = 1
    equation: Literal["burgers", "navier-stokes", "custom"]  # "custom": UFL forms from the user's script
    viscosity: float | None = None  # required unless custom
    growth: float = 0.0  # Burgers' alpha
    mesh: Mesh
    time: Time
    parameters: Parameters = Parameters()
    initial: Initial = Initial()
    cost: Cost = Cost()
    control: Control = Control()
    boundary: tuple[Boundary, ...] = ()
    sampling: Sampling = Sampling()
    basis: Basis = Basis()
    feedback: Feedback = Feedback()
    evaluation: Evaluation = Evaluation()
    solver: Solver = Solver()
    output: Output = Output()
