"""What the design of a rig may ask of the full model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.case.settings import Sensors
from spod_fenicsx.feedback.interface import Controller
from spod_fenicsx.feedback.timing import Timing


@dataclass(frozen=True)
class Recording:
    """A run of the full model: x = [mu, z] (steps + 1, n), the controls (steps, inputs), and what each of the
    bench's candidates and then its outputs read without noise (steps + 1, count). Step `kick` began with one."""

    x: Array
    u: Array
    readings: Array
    kick: int | None = None

    def calm(self, parameters: int) -> Array:
        """(steps,): no kick or jump of mu in a step or the one before. Those are no errors of a model."""
        jumps = np.diff(self.x[:, :parameters], axis=0).any(axis=1)
        shocks = jumps | (np.arange(len(jumps)) == self.kick)
        return ~(shocks | np.insert(shocks[:-1], 0, False))


@dataclass(frozen=True)
class Scores:
    """A controller's `long_run_score` in each run, and the largest strain that its loop met.

    `residual` is the largest share of a run's first excess over the steady state's cost that remains at its end.
    `estimates` are a rig's along each run that finished with the stated actuator.
    """

    scores: list[float]
    strain: float
    residual: float
    estimates: list[Array] = field(default_factory=list, repr=False)


class Bench(Protocol):
    settings: Sensors
    timing: Timing
    setpoints: Mapping[str, tuple[float, float]]
    overreaches: bool  # whether the long trials lie beyond the case's own range of mu

    @property
    def candidates(self) -> Array:
        """The entries of the state where a sensor may sit, or those that the case has chosen."""

    @property
    def recordings(self) -> list[Recording]:
        """The runs that the study already has."""

    def record(self, controller: Controller, dither: float, number: int) -> tuple[list[Recording], Scores]:
        """Batch `number` of new runs under the controller. `dither` is a share of the control's usual size."""

    def record_setpoints(self, rig: Controller) -> list[Recording]:
        """Runs in which the rig steps between the ends of its set-points' ranges."""

    def trials(self, rigs: Mapping[str, Controller], label: str) -> dict[str, Scores]:
        """Runs that nothing learns from. In the last, the actuator is a step later than the rig was told."""
