"""The sections of a case that steer a study: samples, basis, controllers, sensors and evaluation."""

from typing import Annotated, Any, Literal, get_args

from pydantic import Field, field_validator

from spod_fenicsx.case.fields import (
    Bounds,
    Count,
    Fraction,
    LoneValue,
    NonNegativeReal,
    PositiveCount,
    PositiveReal,
    Profile,
    Real,
    Section,
    choose,
)

ControllerName = Literal["lqr", "sdre", "lqr-reference", "sdre-reference", "tracking", "mpc", "tt"]


class Control(Section):
    lower: Bounds | None = None  # one number for all inputs, or one for each
    upper: Bounds | None = None


class Sampling(Section):
    count: PositiveCount = 20  # navier-stokes: 15
    seed: Count = 0
    method: Literal["random", "sobol", "greedy"] = "random"
    candidates: Annotated[PositiveCount, Field(le=10**5)] = 40  # random samples among which greedy chooses
    tolerance: Fraction | None = None  # the indicator at which greedy stops short of count
    table: str | None = None  # CSV file with one training mu a row; count then defaults to its rows
    control: Literal["optimal", "sdre", "none", "file"] = "optimal"  # what steers the snapshots
    controller: str | None = None  # the controller file; giving it makes control default to "file"
    warm_start: bool = True


class Basis(Section):
    size: PositiveCount | None = None  # if neither this nor tolerance is given: 20; navier-stokes: 70. Both: size caps
    tolerance: Fraction | None = None
    source: Literal["statistical", "controlled", "uncontrolled"] = "statistical"
    interpolation_points: PositiveCount | None = None  # DEIM points, for equations that are not quadratic


class TensorTrain(Section):
    teacher: Literal["auto", "lqr", "sdre", "lqr-reference", "sdre-reference", "tracking", "mpc"] = "auto"
    method: Literal["auto", "cross", "regression"] = "auto"
    modes: PositiveCount | None = None
    nodes: Annotated[int, Field(ge=2, lt=2**63)] = 6
    tolerance: Fraction = 1e-3
    samples: PositiveCount = 60  # closed loops that shape the box or feed the regression
    cover: Annotated[tuple[Profile, ...], LoneValue] = ()  # more initial states, in x and y, for the box to hold
    max_rank: PositiveCount = 30


class Feedback(Section):
    controllers: tuple[ControllerName, ...] = get_args(ControllerName)
    design: Literal["auto", "discrete", "continuous"] = "auto"
    discount: NonNegativeReal | None = None  # None: chosen on validation samples
    # Controllers are designed for this multiple of parameters.scale; a pair is for negative and positive mu.
    reach: Annotated[tuple[PositiveReal, ...], Field(min_length=1, max_length=2), LoneValue] = (1.0,)
    validation_count: Annotated[PositiveCount, Field(le=10**5)] = 4
    enrich: Annotated[Count, Field(le=10**5)] = 0  # closed loops that may join the basis; navier-stokes: 8
    tt: TensorTrain = TensorTrain()

    @field_validator("controllers", mode="before")
    @classmethod
    def _spell_controllers(cls, value: Any) -> tuple[str, ...]:
        names = value if isinstance(value, list | tuple) else str(value).split(",")
        return tuple(dict.fromkeys(choose(name, get_args(ControllerName)) for name in names))


class Sensors(Section):
    count: Count = 0  # placed from the basis
    points: tuple[tuple[Real, Real], ...] = ()  # or the user's own
    noise: PositiveReal = 0.01  # standard deviation, as a share of the state's typical root mean square


class Evaluation(Section):
    count: Annotated[PositiveCount, Field(le=10**5)] = 10
    spread: NonNegativeReal = 1.0  # test samples use this multiple of parameters.scale
    robustness: bool = True
