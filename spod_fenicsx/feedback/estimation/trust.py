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


@dataclass(frozen=True)
class Envelope:
    """The box |coordinates @ [1, mu, z]| <= 1. Trust returns after `patience` steps inside it.

    Without trust, the control is clipped to `fallback`. That is a single point, no control, if the plant stays
    bounded on its own. Otherwise letting go is the worst choice, and the law goes on within its validated range.
    """

    coordinates: Array
    fallback: Bounds
    patience: int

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

    def including(self, x: Array) -> Self:
        """Widened along those axes in which rows of x = [1, mu, z] lack the usual margin."""
        widths = np.maximum(1.0, _MARGIN * np.abs(x @ self.coordinates.T).max(axis=0))
        return replace(self, coordinates=self.coordinates / widths[:, None])

    def distance(self, x: Array) -> float:
        """Of x = [1, mu, z] from the middle, where the faces are at 1."""
        with np.errstate(all="ignore"):
            return float(np.abs(self.coordinates @ x).max()) if np.isfinite(x).all() else np.inf

    def arrays(self, prefix: str) -> dict[str, Any]:
        entries = {"coordinates": self.coordinates, "patience": self.patience, **vars(self.fallback)}
        return {prefix + name: value for name, value in entries.items()}

    @classmethod
    def from_arrays(cls, stored: StoredArrays) -> Self:
        return cls(stored["coordinates"], Bounds(stored["lower"], stored["upper"]), int(stored["patience"]))


class Trust:
    """One loop's trust. `reason` says why it was lost, and is empty while it holds."""

    def __init__(self, envelope: Envelope | None) -> None:
        self._envelope, self._wait, self.reason = envelope, 0, ""

    def judge(self, x: Array) -> None:
        """Begin a step at x = [1, mu, z]."""
        self._wait = max(0, self._wait - 1)
        self.reason = self.reason if self._wait else ""
        if self._envelope is not None and not self._envelope.distance(x) <= 1:
            self.lose("the state or mu is outside the validated range")

    def lose(self, reason: str) -> None:
        if self._envelope is not None:
            self._wait, self.reason = self._envelope.patience, reason

    @property
    def falls_back(self) -> bool:
        """Whether the action is now fixed, so that the law need not be asked."""
        envelope = self._envelope
        return bool(self.reason and envelope and np.array_equal(envelope.fallback.lower, envelope.fallback.upper))

    def action(self, u: Array) -> Array:
        return self._envelope.fallback.clip(u) if self.reason and self._envelope else u
