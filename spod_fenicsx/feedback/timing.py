"""When commands are given and when they act: the control period, the delay, the rate limit, the lag and the gain."""

from collections import deque
from copy import copy
from dataclasses import dataclass
from math import ceil, exp
from typing import TYPE_CHECKING, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.optimal.model import Bounds

if TYPE_CHECKING:  # a stored controller loads without pydantic
    from spod_fenicsx.case.settings import Control


@dataclass(frozen=True)
class Timing:
    """A command every `hold` steps, which acts `delay` steps later and differs from the last by at most `slew`.

    The actuator then follows lag du/dt = gain command - u, with its time constant `lag` in steps.
    """

    hold: int
    delay: float
    slew: Array
    lag: float = 0.0
    gain: float = 1.0

    @property
    def decay(self) -> float:
        """The share of the gap to its command that the actuator has left after one step."""
        return exp(-1 / self.lag) if self.lag else 0.0

    @classmethod
    def of(cls, control: "Control", dt: float, inputs: int) -> Self:
        if control.rate is not None and len(control.rate) not in (1, inputs):
            raise InputError(f"control.rate has {len(control.rate)} numbers. Give one for all inputs, or {inputs}.")
        hold = round((control.period or dt) / dt)
        slew = hold * dt * np.full(inputs, control.rate or np.inf, dtype=float)
        return cls(hold, round(control.delay / dt), slew, control.lag / dt, control.gain)


class Actuator:
    """The commands of one run on their way to the plant. It starts at rest.

    `slope` is dt du/dt at the end of the last step. It is zero without a lag, since a jump is then long over.
    """

    def __init__(self, timing: Timing, bounds: Bounds) -> None:
        self._timing, self._bounds = timing, bounds
        self.command = bounds.clip(np.zeros(bounds.inputs))
        self.pending = deque([self.command] * ceil(timing.delay))
        self.level, self.slope = timing.gain * self.command, np.zeros(bounds.inputs)

    def give(self, u: Array) -> Array:
        """Take a new command, and return it within the bounds and the rate limit."""
        slew = self._timing.slew
        self.command = self._bounds.clip(np.minimum(np.maximum(u, self.command - slew), self.command + slew))
        return self.command

    def act(self) -> Array:
        """The control of the next time step: the exact mean of what the actuator delivers in it."""
        timing = self._timing
        self.pending.append(self.command)
        aim = self.pending.popleft()
        if part := timing.delay % 1:
            aim = part * aim + (1 - part) * self.pending[0]
        aim = timing.gain * aim
        if not timing.lag:
            return aim
        gap, decay = self.level - aim, timing.decay
        self.level, self.slope = aim + decay * gap, -decay * gap / timing.lag
        return aim + timing.lag * (1 - decay) * gap

    def under_way(self) -> list[Array]:
        """The controls of the next steps, which no new command can change."""
        twin = copy(self)
        twin.pending = self.pending.copy()
        return [twin.act() for _ in self.pending]
