"""Where a controller was validated, and what its loop does outside."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.optimal.model import Bounds
from spod_fenicsx.storage import StoredArrays

# The box is this many times as wide as what was seen.
_MARGIN = 1.6
# No side is shorter than this share of the longest: weak directions vary most between runs, and matter least.
_THINNEST = 0.15
# A loss of trust is a relapse if it comes within this many patiences of the last one's end. No wait is longer than
# the second number of periods, which fits any integer in C.
PROBATION, LONGEST_WAIT = 20, 10**8


@dataclass(frozen=True)
class Envelope:
    """The box |coordinates @ [1, mu, z]| <= 1. Trust returns after `patience` steps inside it, and each relapse
    multiplies that wait by `backoff`: a fault that shows only under control would otherwise do harm again and again.

    Without trust, the control is clipped to `fallback`. That is a single point, no control, if the plant stays
    bounded on its own. Otherwise letting go is the worst choice, and the law goes on within its validated range.
    """

    coordinates: Array
    fallback: Bounds
    patience: int
    backoff: int = 1

    @classmethod
    def around(cls, mu: Array, z: Array, influence: Array, fallback: Bounds, patience: int) -> Self:
        """About rows of mu (points, parameters) and z (points, modes). `influence` weighs the entries of mu."""
        centred = z - z.mean(axis=0)
        blocks = [(np.diag(influence), mu, 1), (np.linalg.eigh(centred.T @ centred)[1].T, z, 1 + mu.shape[1])]
        rows = []
        for directions, points, first in blocks:
            values = points @ directions.T
            middle, half = (values.max(axis=0) + values.min(axis=0)) / 2, np.ptp(values, axis=0) / 2
            half = _MARGIN * np.maximum(half, _THINNEST * half.max(initial=0.0) or 1e-9)
            block = np.zeros((len(directions), 1 + mu.shape[1] + z.shape[1]))
            block[:, 0], block[:, first : first + len(directions)] = -middle / half, directions / half[:, None]
            rows.append(block)
        return cls(np.vstack(rows), fallback, patience)

    def including(self, x: Array, margin: float = _MARGIN) -> Self:
        """Widened along those axes in which rows of x = [1, mu, z] lack the margin."""
        widths = np.maximum(1.0, margin * np.abs(x @ self.coordinates.T).max(axis=0))
        return replace(self, coordinates=self.coordinates / widths[:, None])

    def distance(self, x: Array) -> float:
        """Of x = [1, mu, z] from the middle, where the faces are at 1."""
        with np.errstate(all="ignore"):
            return float(np.abs(self.coordinates @ x).max()) if np.isfinite(x).all() else np.inf

    def arrays(self, prefix: str) -> dict[str, Any]:
        entries = {"coordinates": self.coordinates, "patience": self.patience, **vars(self.fallback)}
        entries |= {"backoff": self.backoff} if self.backoff != 1 else {}
        return {prefix + name: value for name, value in entries.items()}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        waits = int(stored["patience"]), int(stored.get("backoff", 1))
        return cls(stored["coordinates"], Bounds(stored["lower"], stored["upper"]), *waits)


class Trust:
    """One loop's trust. `reason` says why it was lost, and is empty while it holds."""

    def __init__(self, envelope: Envelope | None) -> None:
        self._envelope, self._wait, self.reason = envelope, 0, ""
        self._patience = self._probation = 0

    def judge(self, x: Array) -> None:
        """Begin a step at x = [1, mu, z]."""
        self._wait = max(0, self._wait - 1)
        if not self._wait:
            self.reason, self._probation = "", max(0, self._probation - 1)
        if self._envelope is not None and not self._envelope.distance(x) <= 1:
            self.lose("the state or mu is outside the validated range")

    def lose(self, reason: str) -> None:
        if (envelope := self._envelope) is None:
            return
        if not self._wait:
            self._patience = (
                min(envelope.backoff * self._patience, LONGEST_WAIT) if self._probation else envelope.patience
            )
        self._wait, self._probation, self.reason = self._patience, PROBATION * envelope.patience, reason

    @property
    def falls_back(self) -> bool:
        """Whether the action is now fixed, so that the law need not be asked."""
        envelope = self._envelope
        return bool(self.reason and envelope and np.array_equal(envelope.fallback.lower, envelope.fallback.upper))

    def action(self, u: Array) -> Array:
        return self._envelope.fallback.clip(u) if self.reason and self._envelope else u
