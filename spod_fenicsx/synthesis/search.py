"""Tune a family of controllers by runs alone: a grid, and then a compass search that halves its strides."""

from collections.abc import Callable, Sequence

import numpy as np

from spod_fenicsx.arrays import Array

_ROUNDS = 2


def search(costs: Callable[[Sequence[Array]], Sequence[float]], grid: Array, strides: Array) -> Array:
    """The points that were tried, cheapest first. `costs` gets many points at once, so that ranks can share them.

    Source: Kolda, Lewis and Torczon, Optimization by direct search, SIAM Review 45 (2003).
    """
    known: dict[tuple[float, ...], float] = {}

    def best_with(points: Array) -> Array:
        new = [point for point in dict.fromkeys(map(tuple, points.round(9).tolist())) if point not in known]
        known.update(zip(new, costs([np.array(point) for point in new]), strict=True))
        return np.array(min(known, key=known.__getitem__))

    best = best_with(grid)
    for _ in range(_ROUNDS if strides.any() else 0):
        moved = best_with(best + np.vstack([np.diag(strides), -np.diag(strides)]))
        best, strides = moved, strides / 2 if np.array_equal(moved, best) else strides
    return np.array(sorted(known, key=known.__getitem__))
