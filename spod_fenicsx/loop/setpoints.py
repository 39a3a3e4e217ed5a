"""Set-points that change in time, and how well a rig holds them."""

from collections.abc import Callable, Mapping

import numpy as np

from spod_fenicsx.case.expression import Expression
from spod_fenicsx.errors import InputError
from spod_fenicsx.feedback import Controller

type Schedule = Callable[[float], Mapping[str, float | None]]
"""The set-points at a time."""


def schedule_of(controller: Controller | None, given: Mapping[str, float | str]) -> Schedule | None:
    """From numbers, or expressions in t."""
    if not given:
        return None
    if getattr(controller, "setpoints", None) is None:
        raise InputError("Only a rig that was designed with a [setpoint] section takes set-points. Design one.")
    signals = {name: Expression(str(value), ("t",)) for name, value in given.items()}
    return lambda t: {name: float(signal(t=t)) for name, signal in signals.items()}


def steps_through(ranges: Mapping[str, tuple[float, float]], first: float, each: float, *, rising: bool) -> Schedule:
    """Free until the time `first`, then at one end of each range for the time `each`, and then at the other."""

    def schedule(t: float) -> dict[str, float | None]:
        leg = int(np.clip((t - first) / each + 1 + 1e-9, 0, 2))
        return {name: ends[(leg == 2) == rising] if leg else None for name, ends in ranges.items()}

    return schedule
