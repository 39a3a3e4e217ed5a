"""Place sensors where they tell the control the most: for the least error of the steady Kalman filter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spod_fenicsx.arrays import Array

# Candidates whose filter is solved for each place; a one-step update picks them from all.
_SHORTLIST = 12
_DOUBLINGS = 8
# Fewer sensors are enough if the estimate's root mean square error grows by less than this factor.
_ENOUGH = 1.25


@dataclass(frozen=True)
class Regime:
    """x_next = transition x + noise of covariance `process`. Candidate i reads rows[i] . x with variances[i].

    The aim is the least trace(weight P), with P the covariance of x after 256 steps of filtering from nothing.
    """

    transition: Array
    process: Array
    weight: Array
    rows: Array
    variances: Array

    def error(self, sensors: list[int]) -> float:
        value = float(np.vdot(self.weight, self.covariance(sensors)))
        return value if np.isfinite(value) and value >= 0 else np.inf

    def shortlist(self, others: list[int]) -> list[int]:
        covariance = self.covariance(others) if others else self.covariance([], doublings=5)
        spreads = self.rows @ np.nan_to_num(covariance)
        seen = np.einsum("ij,ij->i", spreads, self.rows)
        benefit = np.einsum("ij,ij->i", spreads @ self.weight, spreads)
        shortlist = []
        # A faint signal counts for more when it is read in every step than one update shows.
        for repeats in (1, 30):
            gains = benefit / (seen + self.variances / repeats)
            gains[others] = -np.inf
            for _ in range(min(_SHORTLIST // 2, len(gains) - len(others))):
                best = int(np.argmax(gains))
                shortlist.append(best)
                likeness = (spreads @ self.rows[best]) ** 2 / (seen * seen[best] + 1e-300)
                gains = np.where(likeness > 0.9, gains * 0.7, gains)
                gains[best] = -np.inf
        return shortlist

    def covariance(self, sensors: list[int], doublings: int = _DOUBLINGS) -> Array:
        """By doubling the filter's Riccati recursion (Anderson and Moore, Optimal Filtering, 1979, section 6.7)."""
        rows, identity = self.rows[sensors], np.eye(len(self.process))
        information = rows.T @ (rows / self.variances[sensors, None])
        a, g, h = self.transition.T, information, self.process
        with np.errstate(all="ignore"):
            try:
                for _ in range(doublings):
                    damping = np.linalg.inv(identity + g @ h)
                    a, g, h = a @ damping @ a, g + a @ (damping @ g) @ a.T, h + a.T @ h @ (damping @ a)
                return np.linalg.solve(identity + h @ information, h)
            except np.linalg.LinAlgError:
                return h * np.nan


def place(regimes: Sequence[Regime], count: int, given: list[int]) -> list[int]:
    """`count` sensors and then the `given` ones: greedily, and each once more in the light of all the others."""

    def best_beside(others: list[int], known: list[int]) -> int:
        candidates = dict.fromkeys([*known, *(index for regime in regimes for index in regime.shortlist(others))])
        return min(candidates, key=lambda index: _error(regimes, [*others, index]))

    chosen: list[int] = []
    for _ in range(min(count, len(regimes[0].rows) - len(given))):
        chosen.append(best_beside([*chosen, *given], []))
    for _ in range(len(chosen) if len(chosen) > 1 else 0):
        chosen = [*chosen[1:], best_beside([*chosen[1:], *given], chosen[:1])]
    return [*chosen, *given]


def fewest(regimes: Sequence[Regime], sensors: list[int]) -> list[int]:
    """Of these sensors, greedily, until the others would add little."""
    chosen: list[int] = []
    allowed = _ENOUGH**2 * _error(regimes, sensors)
    while len(chosen) < len(sensors) and not (chosen and _error(regimes, chosen) <= allowed):
        left = [index for index in sensors if index not in chosen]
        chosen.append(min(left, key=lambda index: _error(regimes, [*chosen, index])))
    return chosen


def _error(regimes: Sequence[Regime], sensors: list[int]) -> float:
    """The geometric mean over the regimes."""
    return float(np.prod([regime.error(sensors) for regime in regimes]) ** (1 / len(regimes)))
