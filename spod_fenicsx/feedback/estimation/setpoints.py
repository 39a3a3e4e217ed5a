"""Set-points for outputs: the law's target moves along the steady states, and an integrator removes what is left.

exporters/templates/setpoints.c.in does the same arithmetic in C.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.errors import InputError
from spod_fenicsx.storage import StoredArrays

# The integrator is this much slower than the loop, which leaves room for a plant that differs.
SLOWER = 4.0


@dataclass(frozen=True)
class SetPoints:
    """At the target, output i is natural[i] . [1, mu]. To raise the outputs by r, the steady state moves by
    shifts @ r and its control by pushes @ r, so the command is law(x - shifts r) + pushes r.

    r = wanted - natural + integral. In each period an output is expected to go the share `rate` of its way to what is
    wanted, and the integral takes up what it falls short of that. The output is reading `read[i]` or, where that is
    -1, the estimate w' forms[i] w / 2 with w = [1, x, u].
    Shapes: ranges (outputs, 2), shifts (len(x), outputs), pushes (inputs, outputs).
    """

    names: tuple[str, ...]
    ranges: Array
    natural: Array
    shifts: Array
    pushes: Array
    read: Array
    forms: Array
    rate: float

    def arrays(self, prefix: str) -> dict[str, Any]:
        return {prefix + name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        arrays: dict[str, Any] = {field.name: stored[field.name] for field in fields(cls)}
        arrays.update(names=tuple(map(str, stored["names"])), rate=float(stored["rate"]))
        return cls(**arrays)


class Holder:
    """One loop's set-points. `offsets` is r, which is zero for an output that is left free."""

    def __init__(self, points: SetPoints) -> None:
        self.points, count = points, len(points.names)
        self._wanted, self._expected = np.full((2, count), np.nan)
        self._integral, self.offsets = np.zeros((2, count))

    def want(self, values: Mapping[str, float | None]) -> None:
        """A set-point holds until it is changed, and None frees its output. After an error none has changed."""
        points, wanted = self.points, self._wanted.copy()
        for name, value in values.items():
            if name not in points.names:
                raise InputError(f"The rig has no set-point {name!r}. It was designed for {', '.join(points.names)}.")
            low, high = points.ranges[points.names.index(name)]
            if value is not None and not low <= value <= high:
                raise InputError(
                    f"The set-point {name} = {value} is outside its range, {low:g} to {high:g}. "
                    f"Keep within it, or design a rig with a wider setpoint.{name}."
                )
            wanted[points.names.index(name)] = np.nan if value is None else value
        self._wanted = wanted

    def update(self, x: Array, u: Array, readings: Array, *, acting: bool) -> None:
        """Once a period. The integral rests unless the loop is `acting`, and stays within the width of the range."""
        points, free, w = self.points, np.isnan(self._wanted), np.concatenate([[1.0], x, u])
        natural = points.natural @ w[: points.natural.shape[1]]
        expected = np.where(np.isnan(self._expected), natural, self._expected)
        self._expected = expected + points.rate * (self._wanted - expected)
        errors = expected - np.where(points.read >= 0, readings[points.read], points.forms @ w @ w / 2)
        self._integral += acting * points.rate / SLOWER * np.where(np.isfinite(errors), errors, 0.0)
        width = np.ptp(points.ranges, axis=1)
        self._integral = np.where(free, 0.0, np.clip(self._integral, -width, width))
        self.offsets = np.where(free, 0.0, self._wanted - natural + self._integral)
