"""The one rule by which candidates are compared: their costs on the same scenarios."""

from collections.abc import Sequence

import numpy as np

from spod_fenicsx.arrays import Array

type Costs = Sequence[Sequence[float]]
"""(candidates, scenarios), infinite where a run diverged."""

# A cost's excess over its floor counts as no less than this share of the cost.
_RESOLUTION = 1e-3


def select(costs: Costs, floors: Sequence[float] | None = None, tie: float = 0.0) -> list[int]:
    """The candidates that the best has not beaten, in their order, with the best among them.

    The best diverges least often, and then has the least mean regret. It beats one that diverges more often, or whose
    mean regret is higher by `tie` and by the standard error of their paired differences.
    """
    failures, regrets = _regrets(costs, floors)
    best = best_of(costs, floors)
    behind = regrets - regrets[best]
    error = behind.std(axis=1) / np.sqrt(max(1, behind.shape[1] - 1))
    return np.flatnonzero((failures == failures[best]) & (behind.mean(axis=1) <= np.maximum(tie, error))).tolist()


def best_of(costs: Costs, floors: Sequence[float] | None = None) -> int:
    failures, regrets = _regrets(costs, floors)
    return int(np.lexsort((regrets.sum(axis=1), failures))[0])


def successor(costs: Costs, floors: Sequence[float] | None, tie: float) -> int:
    """The best, if it diverges less often than the first or leads it by `tie`, however unevenly. Else the first."""
    failures, regrets = _regrets(costs, floors)
    best = best_of(costs, floors)
    return best if failures[best] < failures[0] or np.mean(regrets[0] - regrets[best]) > tie else 0


def ranking(costs: Costs) -> list[int]:
    """The candidates, each the `best_of` those that are left."""
    left = list(range(len(costs)))
    return [left.pop(best_of([costs[row] for row in left]) if len(left) > 1 else 0) for _ in costs]


def _regrets(costs: Costs, floors: Sequence[float] | None) -> tuple[Array, Array]:
    """How often each diverged, and the logarithm of each cost over its scenario's lowest.

    So small and large states count alike. Costs count from the `floors`, which no control could remove.
    """
    table = np.array(costs, dtype=float)
    finite, lowest = np.isfinite(table), table.min(axis=0)
    with np.errstate(invalid="ignore"):
        excess = np.maximum(np.abs(lowest - np.asarray(floors or 0.0)), _RESOLUTION * np.abs(lowest) + 1e-300)
        return (~finite).sum(axis=1), np.where(finite, np.log1p((table - lowest) / excess), 0.0)
