"""When commands are given and when they act: the control period, the delay and the rate limit."""

from collections import deque
from dataclasses import dataclass
from typing import Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.optimal.model import Bounds


@dataclass(frozen=True)
class Timing:
    """A command every `hold` steps, which acts `delay` steps later and differs from the last by at most `slew`."""

    hold: int
    delay: int
    slew: Array

    @classmethod
    def of(cls, period: float | None, delay: float, rate: tuple[float, ...] | None, dt: float, inputs: int) -> Self:
        if rate is not None and len(rate) not in (1, inputs):
            raise InputError(f"control.rate has {len(rate)} numbers. Give one for all inputs, or {inputs}.")
        hold = round((period or dt) / dt)
        return cls(hold, round(delay / dt), hold * dt * np.full(inputs, rate or np.inf, dtype=float))


class Actuator:
    """The commands of one run on their way to the plant. It starts at rest."""

    def __init__(self, timing: Timing, bounds: Bounds) -> None:
        self._timing, self._bounds = timing, bounds
        self.command = bounds.clip(np.zeros(bounds.inputs))
        self.pending = deque([self.command] * timing.delay)

    def give(self, u: Array) -> Array:
        """Take a new command, and return it within the bounds and the rate limit."""
        slew = self._timing.slew
        self.command = self._bounds.clip(np.minimum(np.maximum(u, self.command - slew), self.command + slew))
        return self.command

    def act(self) -> Array:
        """The control of the next time step."""
        self.pending.append(self.command)
        return self.pending.popleft()
