"""A linear system from a rig's readings to its command. Each of a rig's rivals is one, so a rig can be its rival.

exporters/templates/compensator.c.in does the same arithmetic in C.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.storage import StoredArrays


@dataclass(frozen=True)
class Compensator:
    """Each period, s becomes by_state s + by_readings (readings - levels) + by_command (the last command - held), and
    the command is held + to_command s. A run begins with s = `initial`.

    The last command is the one that was given, within the bounds and the rate limit, so nothing winds up.
    """

    by_state: Array
    by_readings: Array
    by_command: Array
    to_command: Array
    levels: Array
    held: Array
    initial: Array

    @classmethod
    def about(cls, levels: Array, held: Array, by_state: Array, **parts: Array) -> Self:
        """With zeros for the `parts` that are not given."""
        size, inputs = len(by_state), len(held)
        shapes = {"by_readings": (size, len(levels)), "by_command": (size, inputs), "to_command": (inputs, size)}
        zeros = {name: np.zeros(shape) for name, shape in shapes.items()} | {"initial": np.zeros(size)}
        return cls(by_state=by_state, levels=levels, held=held, **zeros | parts)

    def arrays(self, prefix: str) -> dict[str, Any]:
        return {prefix + name: value for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        return cls(*(stored[field.name] for field in fields(cls)))


class Compensation:
    """The state of one run. It is called once a period."""

    def __init__(self, law: Compensator) -> None:
        self._law = law
        self.forget()

    def forget(self) -> None:
        self._state = self._law.initial

    def __call__(self, readings: Array, last: Array) -> Array | None:
        """The command, or None if it is not finite. A missing reading counts as its level."""
        law = self._law
        errors = np.where(np.isfinite(readings), readings - law.levels, 0.0)
        self._state = law.by_state @ self._state + law.by_readings @ errors + law.by_command @ (last - law.held)
        u = law.held + law.to_command @ self._state
        return u if np.isfinite(u).all() else None
