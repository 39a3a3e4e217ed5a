"""Two signs that a rig is not working, which its filter cannot give: a stuck sensor, and a flow that does not settle.

exporters/templates/rig.c.in does the same arithmetic in C.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import numpy as np

from spod_fenicsx.arrays import Array

# A sensor is stuck once it has repeated its reading exactly so often.
REPEATS = 12
# Readings without noise come to rest by changes below this share of a noise deviation, and are not stuck.
FAINT = 1e-3
# The state is away from rest beyond this share of the mean square that the design's runs had.
AWAY = 0.1


class StuckSensors:
    """`stuck(readings, distance)` marks those that have stopped dead. `distance` is the estimate's from rest."""

    def __init__(self, deviations: Array) -> None:
        self._faint, self._last = FAINT * deviations, np.full(len(deviations), np.nan)
        self._repeats = np.zeros(len(deviations), dtype=int)
        self._change = np.zeros(len(deviations))  # the last one; zero if there has been none

    def __call__(self, readings: Array, distance: float) -> Array:
        change = np.abs(readings - self._last)
        self._change = np.where(change > 0, change, self._change)
        if distance > AWAY:  # a sensor that has never moved should have by now
            self._change[(self._change == 0) & (self._repeats >= REPEATS)] = np.inf
        self._repeats = np.where(change == 0, self._repeats + 1, np.where(change > 0, 0, self._repeats))
        self._last = np.where(np.isfinite(readings), readings, self._last)
        return (self._repeats >= REPEATS) & (self._change > self._faint)


@dataclass(frozen=True)
class Settling:
    """A rig that settles is overdue once its estimate's distance from rest has been above `calm` for more than
    `periods` control periods, less those that it has since been below."""

    calm: float = np.inf
    periods: int = 0

    @classmethod
    def seen_in(cls, distances: Sequence[Array]) -> Self:
        """With room to spare, from the distances along runs that all settled."""
        first = max(np.median(run[: 1 + len(run) // 20]) for run in distances)
        late = max(run[-1 - len(run) // 5 :].mean() for run in distances)
        unbounded = cls(float(max(4 * late, AWAY * max(first, 1.0))), max(map(len, distances)))
        longest = max(max(accumulate(run, unbounded.count, initial=0)) for run in distances)
        return cls(unbounded.calm, 2 * max(longest, unbounded.periods // 3))

    def count(self, so_far: int, distance: float) -> int:
        """It stops a little beyond `periods`, so that trust returns soon after the flow has settled."""
        return min(so_far + 1, self.periods + 1 + self.periods // 8) if distance > self.calm else max(so_far - 1, 0)
