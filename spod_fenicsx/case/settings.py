"""The sections of a case that steer a study: samples, basis, controllers, sensors and evaluation."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator

from spod_fenicsx.case.expression import COORDINATES, Expression
from spod_fenicsx.case.fields import (
    Bounds,
    Count,
    Fraction,
    Group,
    LoneValue,
    NonNegativeReal,
    NotEmpty,
    PositiveCount,
    PositiveReal,
    Profile,
    Real,
    Section,
    Vector,
    choose,
)
from spod_fenicsx.feedback.registry import names

Condition = Annotated[str, AfterValidator(lambda text: Expression(text, COORDINATES).text)]
Share = Annotated[NonNegativeReal, Field(lt=1)]

# The registry names the controllers, so that a new one needs no change here.
CONTROLLER_NAMES = names("state")
TEACHER_NAMES = ("auto", *(name for name in CONTROLLER_NAMES if name != "tt"))


class Control(Section):
    lower: Bounds | None = None  # one number for all inputs, or one for each
    upper: Bounds | None = None
    period: PositiveReal | None = None  # time between two commands; one time step by default
    delay: NonNegativeReal = 0.0  # from a measurement until its command acts
    rate: Annotated[tuple[PositiveReal, ...], NotEmpty, LoneValue] | None = None  # the largest |du/dt|
    lag: NonNegativeReal = 0.0  # the time constant of a first-order actuator
    gain: PositiveReal = 1.0  # the share of a command that it delivers


class Sampling(Section):
    count: PositiveCount = 20  # to begin with; flows: 4
    seed: Count = 0
    method: Literal["random", "sobol", "greedy"] = "random"
    candidates: Annotated[PositiveCount, Field(le=10**5)] = 40  # random samples among which greedy chooses
    tolerance: Fraction | None = None  # the indicator at which greedy stops short of count
    table: str | None = None  # CSV file with one training mu a row; count then defaults to its rows
    control: Literal["optimal", "sdre", "none", "file"] = "optimal"  # what steers the snapshots
    controller: str | None = None  # the controller file; giving it makes control default to "file"
    warm_start: bool = True
    accuracy: Fraction | None = None  # of the training optima, as a share of the gain; flows: 0.01


class Basis(Section):
    size: PositiveCount | None = None  # if neither this nor tolerance is given: 20; flows: 60. Both: size caps
    tolerance: Fraction | None = None
    source: Literal["statistical", "controlled", "uncontrolled"] = "statistical"
    interpolation_points: PositiveCount | None = None  # DEIM points, for equations that are not quadratic


class TensorTrain(Section):
    teacher: str = "auto"
    method: Literal["auto", "cross", "regression"] = "auto"
    modes: PositiveCount | None = None
    nodes: Annotated[int, Field(ge=2, lt=2**63)] = 6
    tolerance: Fraction = 1e-3
    samples: PositiveCount = 60  # closed loops that shape the box or feed the regression
    cover: Annotated[tuple[Profile, ...], LoneValue] = ()  # more initial states, in x and y, for the box to hold
    max_rank: PositiveCount = 30

    @field_validator("teacher", mode="before")
    @classmethod
    def _spell_teacher(cls, value: Any) -> str:
        return choose(value, TEACHER_NAMES)


class Feedback(Section):
    controllers: tuple[str, ...] = CONTROLLER_NAMES
    design: Literal["auto", "discrete", "continuous"] = "auto"
    discount: NonNegativeReal | None = None  # None: chosen on validation samples
    # Controllers are designed for this multiple of parameters.scale; a pair is for negative and positive mu.
    reach: Annotated[tuple[PositiveReal, ...], Field(min_length=1, max_length=2), LoneValue] = (1.0,)
    validation_count: Annotated[PositiveCount, Field(le=10**5)] = 4
    enrich: Annotated[Count, Field(le=10**5)] = 8  # the most closed loops that may join the basis
    tt: TensorTrain = TensorTrain()

    @field_validator("controllers", mode="before")
    @classmethod
    def _spell_controllers(cls, value: Any) -> tuple[str, ...]:
        listed = value if isinstance(value, list | tuple) else str(value).split(",")
        return tuple(dict.fromkeys(choose(name, CONTROLLER_NAMES) for name in listed))


class Sensors(Section):
    count: Count | None = None  # placed by the study: 10 by default, and 0 for no rig; none beside outputs
    points: tuple[Annotated[tuple[Real, ...], Field(min_length=1, max_length=3)], ...] = ()  # or the user's own
    outputs: Annotated[tuple[str, ...], LoneValue] = ()  # named outputs that are read, beside either of those
    among: Annotated[tuple[str, ...], LoneValue] = ()  # the sensors that are placed are some of these outputs
    where: Condition | None = None  # in x, y, z: sensors are placed only where this is not zero
    wall: Annotated[tuple[Group, ...], LoneValue] = ()  # and only on these boundary groups
    noise: PositiveReal = 0.01  # standard deviation, as a share of the state's typical root mean square
    # In each reading's own units, one number for all sensors or one for each:
    deviation: Annotated[tuple[PositiveReal, ...], NotEmpty, LoneValue] | None = None  # of the noise, in its place
    bias: Vector | None = None
    drift: Vector | None = None  # per unit of time
    law: Literal["auto", "train", "predictive"] = "auto"  # what the rig does with its estimate

    @property
    def to_place(self) -> int:
        if self.count is not None:
            return self.count
        return 0 if self.points or self.outputs else 10

    @property
    def read_outputs(self) -> tuple[str, ...]:
        """All that the design of a rig records."""
        return *self.among, *self.outputs

    @property
    def exist(self) -> bool:
        return bool(self.to_place or self.points or self.outputs)


class Mismatch(Section):
    """How far the real plant may be from the case. The rig is designed for it, and `spod challenge` tries it."""

    gain: Share = 0.2  # of the actuator, either way
    bias: NonNegativeReal = 3.0  # of every sensor, in deviations of its noise
    delay: NonNegativeReal | None = None  # beyond control.delay; half a control period by default
    lag: NonNegativeReal | None = None  # beyond control.lag; likewise
    viscosity: Share = 0.1  # either way; for the challenge alone
    mesh: bool = True  # the design also runs on a finer mesh with half the time step


class Budget(Section):
    """How far a study may go beyond sampling.count, basis.size and feedback.tt.samples."""

    samples: Annotated[PositiveCount, Field(le=10**5)] | None = None
    modes: Annotated[PositiveCount, Field(le=1000)] | None = None
    tt_samples: Annotated[PositiveCount, Field(le=10**5)] | None = None
    rounds: Annotated[PositiveCount, Field(le=1000)] = 10  # of trials in the design of the rig


class Evaluation(Section):
    thorough: bool = False  # raises the defaults of count, long_count and accuracy
    count: Annotated[PositiveCount, Field(le=10**5)] = 10  # flows: 4, unless thorough
    long_count: Annotated[Count, Field(le=10**5)] = 2  # test samples that also run for five horizons
    accuracy: Fraction | None = None  # of the test optima, as a share of the gain; flows: 1e-3, unless thorough
    spread: NonNegativeReal = 1.0  # test samples use this multiple of parameters.scale
    robustness: bool = True
    verdict: bool = True  # the convergence check before a study, and the rig's runs on the refined plant
