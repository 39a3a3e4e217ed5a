"""What the design of a rig may ask of the full model."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.settings import Sensors
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.timing import Timing
from spod_fenicsx.reduced import ReducedModel

# So many scenarios in a row span the family of plants, and each lasts so many horizons.
SCENARIOS, HORIZONS = 4, 3
# A rig is meant to run for long, so its late cost counts for this many horizons beside the first.
LATE_HORIZONS = 40


@dataclass(frozen=True)
class Remainder:
    """What the study's basis lacks of a run's states: amplitudes (steps + 1, rank) @ shapes (dofs, rank).T."""

    amplitudes: Array = field(default_factory=lambda: np.zeros((0, 0)))
    shapes: Array = field(default_factory=lambda: np.zeros((0, 0)))


@dataclass(frozen=True)
class Recording:
    """A run of the full model: x = [mu, z] (steps + 1, n), the controls (steps, inputs), and what each of the
    bench's candidates and then its outputs read without noise (steps + 1, count).
    A `finer` run had the design's second mesh and time step. `d` (steps, count) has the bench's disturbances,
    and `costs` (steps,) the running cost after each step."""

    x: Array
    u: Array
    readings: Array
    finer: bool = False
    d: Array | None = None
    costs: Array = field(default_factory=lambda: np.zeros(0))
    remainder: Remainder = field(default_factory=Remainder)

    @property
    def controls_at_states(self) -> Array:
        """(steps + 1, inputs): that of the step which ended in each state. The first has the second's."""
        return np.vstack([self.u[:1], self.u])

    def calm(self, parameters: int) -> Array:
        """(steps,): no jump of mu in a step or the one before. That is no error of a model."""
        jumps = np.diff(self.x[:, :parameters], axis=0).any(axis=1)
        return ~(jumps | np.insert(jumps[:-1], 0, False))


@dataclass(frozen=True)
class TrialResult:
    """A run's `long_run_score`, and the `floor` of that: the score of resting at the best steady state.

    `residual` is the share of the first excess over that state's cost that is left at the end, and is negative on a
    cheaper orbit. `strain` is the largest that the loop met, and `estimates` are a rig's. A run that diverged has none.
    """

    score: float = np.inf
    floor: float = 0.0
    residual: float = np.inf
    strain: float = 0.0
    estimates: Array = field(default_factory=lambda: np.zeros((0, 0)), repr=False)
    recordings: Sequence[Recording] = field(default=(), repr=False)


@dataclass(frozen=True)
class SlowDisturbance:
    """One that lasts for long enough to be estimated. `column` is its place among those that are not white."""

    column: int
    deviation: float
    correlation_time: float


class Bench(Protocol):
    settings: Sensors
    timing: Timing
    setpoints: Mapping[str, tuple[float, float]]
    disturbances: Sequence[SlowDisturbance]
    bias: float  # that a sensor may have, in deviations of its noise
    gain: float  # the share by which the actuator may be weaker or stronger
    delay: float  # the most steps by which it may be late, its lag included
    rounds: int  # of trials, at most

    @property
    def candidates(self) -> Array:
        """The entries of the state where a sensor may sit, or those that the case has chosen."""

    @property
    def recordings(self) -> list[Recording]:
        """The runs that the study already has."""

    def plants(self) -> AbstractContextManager[None]:
        """The methods below need this context, which keeps the finer plant open."""

    def explore(self, controller: Controller, number: int) -> list[Recording]:
        """The runs of this round with a random signal added to the control."""

    def followed(self, runs: Sequence[Recording], target: Array) -> tuple[ReducedModel, list[Recording]]:
        """The model with further modes for these runs, and the runs in those too. z rests at target @ [1, mu]."""

    def record_setpoints(self, rig: Controller) -> list[Recording]:
        """Runs in which the rig steps between the ends of its set-points' ranges."""

    def trials(self, rigs: Sequence[Controller], numbers: Sequence[int]) -> list[list[TrialResult]]:
        """For each rig, its runs in the scenarios with these numbers."""
